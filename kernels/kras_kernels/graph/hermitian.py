"""A Hermitian matrix as a real one of twice the size, in which a + jb is the block [[a, -b], [b, a]].

That has the same eigenvalues, each twice. Its odd columns repeat the even ones, and go on doing so as pairs
of rows are eliminated. So they need not be computed, which halves the work.
"""

from collections.abc import Sequence

from kras_kernels.graph.nodes import Node

Rows = list[list[Node]]


def embedded(parts: Sequence[Rows]) -> Rows:
    """From the real and the imaginary part. A real part alone is left as it is."""
    if len(parts) == 1:
        return parts[0]
    rows = []
    for real, imaginary in zip(*parts, strict=True):
        rows.append([entry for a, b in zip(real, imaginary, strict=True) for entry in (a, -b)])
        rows.append([entry for a, b in zip(real, imaginary, strict=True) for entry in (b, a)])
    return rows


def embedded_triangle(parts: Sequence[Rows]) -> Rows:
    """The same for lower triangles."""
    return [row[: i + 1] for i, row in enumerate(embedded(parts))]


def from_even_columns(triangle: Rows) -> Rows:
    """The embedding that has those columns."""
    zero = triangle[0][0].graph.lift(0.0)
    real = [row[::2] for row in triangle[::2]]
    imaginary = [[*row[:-2:2], zero] for row in triangle[1::2]]
    return embedded_triangle([real, imaginary])


def is_embedding(triangle: Rows) -> bool:
    """By its nodes, and so at every point."""
    return len(triangle) % 2 == 0 and triangle == from_even_columns(triangle)
