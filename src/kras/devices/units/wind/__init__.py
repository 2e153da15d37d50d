"""The parts of a wind turbine, which act on the electrical control of a plant."""
