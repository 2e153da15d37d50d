"""The solvers of the scenario SDP. `search/methods.py` lists them."""
