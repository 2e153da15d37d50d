"""ADMM: owners keep their models, and a coordinator keeps the network."""
