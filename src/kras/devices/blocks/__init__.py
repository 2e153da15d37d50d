"""The parts of a generating unit: machines, exciters and governors, one to a file.

Each follows its published block diagram, on the unit's own MVA base. Parameters are declared in the
order of the model's record in a PSS/E dyr file.
"""
