"""A study as subsystems on a network: its equilibria, eigenvalues and time response."""
