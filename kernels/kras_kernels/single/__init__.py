"""Single precision first: a test in float32 that leaves to float64 whatever rounding could decide."""
