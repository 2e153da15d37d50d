"""Eliminates the rows of a quadratic form that never change, once for all points.

The matrix is Kᵀ Θ K, where K stacks the identity on a block J. Few entries of J vary. With Δ for their change
from a centre point, what is left after the other columns are eliminated is C + NᵀΔ + ΔᵀN + ΔᵀMΔ. The host
computes C, N and M for each shift. Without the centre, those terms would be large and cancel.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from kras_kernels.graph.eigen import Triangle
from kras_kernels.graph.nodes import Node


class Table(NamedTuple):
    """The inputs for one shift, as nodes or as numbers. Diagonals are halved, as each is used twice."""

    half_C: np.ndarray
    N: np.ndarray
    half_M: np.ndarray  # its lower triangle
    definite: np.ndarray  # positive if the eliminated part is


class Reduction:
    """The smaller matrix as a graph, and the numbers that it takes from the host."""

    def __init__(self, block: np.ndarray) -> None:
        """`block` is J, as nodes."""
        self.block = block
        self._graph = block[0, 0].graph
        varying = np.array([[entry.varying for entry in row] for row in block])
        self.kept = np.flatnonzero(varying.any(axis=0))
        self.eliminated = np.flatnonzero(~varying.any(axis=0))
        # A row meets M's triangle once for each row after it, so the fullest go last.
        self._rows = np.array(
            sorted(np.flatnonzero(varying.any(axis=1)), key=lambda row: varying[row].sum()), int
        )
        self._places = np.ix_(self._rows, self.kept)
        self._centre = self._inputs("centre", len(self._rows), len(self.kept))
        self._changes = np.where(
            varying[self._places], block[self._places] - self._centre, self._graph.lift(0.0)
        )
        self._tables: dict[Node, Table] = {}

    @property
    def changes(self) -> list[Node]:
        """The entries of Δ that vary."""
        return [change for change in self._changes.flat if change.varying]

    @property
    def shifts(self) -> list[Node]:
        """Those for which `reduced` has been asked."""
        return list(self._tables)

    def _inputs(self, name: str, *shape: int) -> np.ndarray:
        nodes = [self._graph.input(f"{name} {index}", varying=False) for index in np.ndindex(shape)]
        return np.array(nodes, object).reshape(shape)

    def reduced(self, shift: Node) -> tuple[Triangle, Node]:
        """The matrix less `shift` is definite just if this one is, and the flag holds."""
        rows, size = self._changes.shape
        shapes = (size, size), (rows, size), (rows, rows), (1,)
        table = Table(
            *(
                self._inputs(f"{name} {shift.number}", *shape)
                for name, shape in zip(Table._fields, shapes, strict=True)
            )
        )
        self._tables[shift] = table
        change = self._changes
        T = np.array(
            [
                [
                    _accumulated(table.N[k, j], table.half_M[k, : k + 1], change[: k + 1, j])
                    for j in range(size)
                ]
                for k in range(rows)
            ]
        )

        def entry(i: int, j: int) -> Node:
            half = _accumulated(table.half_C[i, j], change[:, i], T[:, j])
            return half + half if i == j else _accumulated(half, change[:, j], T[:, i])

        return [[entry(i, j) for j in range(i + 1)] for i in range(size)], table.definite[0] > 0

    def inputs(self, weights: np.ndarray, block: np.ndarray, shifts: dict[Node, float]) -> dict[Node, float]:
        """The value of each input. `weights` is Θ, and `block` is J at the centre."""
        values = dict(zip(self._centre.flat, block[self._places].flat, strict=True))
        for shift, amount in shifts.items():
            for nodes, numbers in zip(self._tables[shift], self._table(weights, block, amount), strict=True):
                values.update(zip(nodes.flat, numbers.flat, strict=True))
        return values

    def _table(self, weights: np.ndarray, block: np.ndarray, shift: float) -> Table:
        size = block.shape[1]
        K = np.vstack([np.eye(size), block])
        rows = size + self._rows
        # The quadratic form in the columns, and in what the changed rows add.
        whole = np.block(
            [
                [K.T @ weights @ K - shift * np.eye(size), K.T @ weights[:, rows]],
                [weights[rows] @ K, weights[np.ix_(rows, rows)]],
            ]
        )
        rest = np.append(self.kept, size + np.arange(len(rows)))
        left = whole[np.ix_(rest, rest)]
        try:
            lower = np.linalg.cholesky(whole[np.ix_(self.eliminated, self.eliminated)])
            through = linalg.solve_triangular(lower, whole[np.ix_(self.eliminated, rest)], lower=True)
            left = left - through.T @ through
            definite = 1.0
        except (np.linalg.LinAlgError, ValueError):
            definite = 0.0
        halved = left - np.diag(np.diag(left)) / 2
        n = len(self.kept)
        return Table(halved[:n, :n], left[n:, :n], halved[n:, n:], np.array([definite]))


def _accumulated(start: Node, a: Sequence[Node] | np.ndarray, b: Sequence[Node] | np.ndarray) -> Node:
    """In the order in which each step is one fused multiply-add."""
    return functools.reduce(Node.__add__, map(Node.__mul__, a, b), start)
