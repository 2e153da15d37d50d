"""The network, its readers and the power flow."""
