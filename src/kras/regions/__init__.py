"""What the regions hold: sweeps, load ranges, screening and proofs."""
