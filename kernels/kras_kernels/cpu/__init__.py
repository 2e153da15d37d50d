"""The native backend: a graph as vector machine code, by LLVM."""
