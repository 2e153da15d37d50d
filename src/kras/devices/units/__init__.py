"""Generating units and converter plants, put together from parts that follow published block diagrams.

Each part is one file in one of the folders here, on the unit's own MVA base. Its parameters stand in the
order of its record in a PSS/E dyr file.
"""
