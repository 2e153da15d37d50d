"""Finds certificates: the choice of scenarios, and the solvers."""
