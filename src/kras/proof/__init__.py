"""Proofs over whole boxes and ranges of load, with every rounding error bounded."""
