"""The sweep engine of kras: the smallest eigenvalue of a JAX matrix function at very many points.

This package is internal. Programs reach it through `kras.Region`.
"""
