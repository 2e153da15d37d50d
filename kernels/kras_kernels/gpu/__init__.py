"""The CUDA backend: a graph as CUDA C, compiled and launched by CuPy."""
