"""The solvers of the scenario SDP. `choice.py` lists them."""
