"""ADMM between separate programs, which share only a folder."""
