"""Scalar graphs: tracing a JAX function into one, and the linear algebra that is written in them."""
