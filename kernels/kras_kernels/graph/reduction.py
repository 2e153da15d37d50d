"""Eliminates the rows of a quadratic form that never change, once for all points.

The matrix is Kᵀ Θ K, where K stacks the identity on a block J. Few entries of J vary. With Δ for their change
from a centre point, what is left after the other columns are eliminated is C + NᵀΔ + ΔᵀN + ΔᵀMΔ. The host
computes C, N and M for each shift. Without the centre, those terms would be large and cancel.

Θ may be Hermitian. Each input then has a real and an imaginary part, along its first axis.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from kras_kernels.graph import hermitian
from kras_kernels.graph.bordered import Bordered
from kras_kernels.graph.eigen import Triangle
from kras_kernels.graph.nodes import Node


class Table(NamedTuple):
    """The inputs for one shift, as nodes or as numbers. Diagonals are halved, as each is used twice."""

    half_C: np.ndarray
    N: np.ndarray
    half_M: np.ndarray  # its lower triangle
    definite: np.ndarray  # positive if the eliminated part is


class Modes(NamedTuple):
    """The rows that never change, turned onto their eigenvectors. The border is B + GΔ."""

    eigenvalues: np.ndarray
    B: np.ndarray
    G: np.ndarray
    eigenvector: np.ndarray  # the whole matrix's at the centre, for its smallest eigenvalue


class Reduction:
    """The smaller matrix as a graph, and the numbers that it takes from the host."""

    def __init__(self, block: np.ndarray, parts: int) -> None:
        """`block` is J, as nodes. Θ has two `parts` if it is complex."""
        self.parts = parts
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
        self._centre = self._inputs("centre", len(self._rows), len(self.kept))[0]
        self._changes = np.where(
            varying[self._places], block[self._places] - self._centre, self._graph.lift(0.0)
        )
        self._tables: dict[Node, Table] = {}
        self._bordered: tuple[Modes, Table] | None = None

    @property
    def changes(self) -> list[Node]:
        """The entries of Δ that vary."""
        return [change for change in self._changes.flat if change.varying]

    @property
    def shifts(self) -> list[Node]:
        """Those for which `reduced` has been asked."""
        return list(self._tables)

    def _inputs(self, name: str, *shape: int) -> np.ndarray:
        shape = self.parts, *shape
        nodes = [self._graph.input(f"{name} {index}", varying=False) for index in np.ndindex(shape)]
        return np.array(nodes, object).reshape(shape)

    def reduced(self, shift: Node) -> tuple[Triangle, Node]:
        """The matrix less `shift` is definite just if this one is, and the flag holds."""
        table = self._tables[shift] = self._table_inputs(str(shift.number))
        return self._corner(table), table.definite[0, 0] > 0

    def bordered(self) -> Bordered:
        """A matrix with the eigenvalues of the whole one, which can be reduced for a shift that varies."""
        count = len(self.eliminated)
        rows, size = self._changes.shape
        shapes = (count,), (count, size), (count, rows), (count + size,)
        modes = Modes(
            *(self._inputs(name, *shape) for name, shape in zip(Modes._fields, shapes, strict=True))
        )
        table = self._table_inputs("whole")
        self._bordered = modes, table
        border = [
            [
                [_accumulated(B[j], G, self._changes[:, j]) for j in range(size)]
                for B, G in zip(*part, strict=True)
            ]
            for part in zip(modes.B, modes.G, strict=True)
        ]
        return Bordered(
            list(modes.eigenvalues[0].repeat(self.parts)),
            hermitian.embedded(border),
            self._corner(table),
            list(modes.eigenvector.T.flat),
            paired=self.parts == 2,
        )

    def _table_inputs(self, label: str) -> Table:
        rows, size = self._changes.shape
        shapes = (size, size), (rows, size), (rows, rows), (1,)
        return Table(
            *(
                self._inputs(f"{name} {label}", *shape)
                for name, shape in zip(Table._fields, shapes, strict=True)
            )
        )

    def _corner(self, table: Table) -> Triangle:
        parts = [Table(*part) for part in zip(*table, strict=True)]
        return hermitian.embedded_triangle(
            [self._part(*each) for each in zip(parts, (1.0, -1.0), strict=False)]
        )

    def _part(self, table: Table, symmetry: float) -> Triangle:
        rows, size = self._changes.shape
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
            return half * (1 + symmetry) if i == j else _accumulated(half, change[:, j], T[:, i] * symmetry)

        return [[entry(i, j) for j in range(i + 1)] for i in range(size)]

    def inputs(self, weights: np.ndarray, block: np.ndarray, shifts: dict[Node, float]) -> dict[Node, float]:
        """The value of each input. `weights` is Θ, and `block` is J at the centre."""
        pairs = [(self._centre[None], block[self._places])]
        form = self._form(weights, block)
        for shift, amount in shifts.items():
            pairs += zip(self._tables[shift], self._shifted_table(form, amount), strict=True)
        if self._bordered:
            modes, table = self._bordered
            count = len(self.eliminated)
            pairs += zip(modes, self._modes(form), strict=True)
            pairs += zip(table, self._table(form[count:, count:], definite=True), strict=True)
        return {
            node: number
            for nodes, numbers in pairs
            for own, part in zip(nodes, (numbers.real, numbers.imag), strict=False)
            for node, number in zip(own.flat, part.flat, strict=True)
        }

    def _form(self, weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The quadratic form in the eliminated columns, the kept ones, and what the changed rows add."""
        size = block.shape[1]
        K = np.vstack([np.eye(size), block])[:, np.append(self.eliminated, self.kept)]
        rows = size + self._rows
        return np.block(
            [[K.T @ weights @ K, K.T @ weights[:, rows]], [weights[rows] @ K, weights[np.ix_(rows, rows)]]]
        )

    def _shifted_table(self, form: np.ndarray, shift: float) -> Table:
        count = len(self.eliminated)
        shifted = form - np.diag(np.where(np.arange(len(form)) < count + len(self.kept), shift, 0.0))
        left = shifted[count:, count:]
        try:
            lower = np.linalg.cholesky(shifted[:count, :count])
            through = linalg.solve_triangular(lower, shifted[:count, count:], lower=True)
        except (np.linalg.LinAlgError, ValueError):
            return self._table(left, definite=False)
        return self._table(left - through.conj().T @ through, definite=True)

    def _table(self, left: np.ndarray, *, definite: bool) -> Table:
        halved = left - np.diag(np.diag(left)) / 2
        n = len(self.kept)
        return Table(halved[:n, :n], left[n:, :n], halved[n:, n:], np.array([float(definite)]))

    def _modes(self, form: np.ndarray) -> Modes:
        count = len(self.eliminated)
        size = count + len(self.kept)
        finite = np.nan_to_num(form[:size, :size], posinf=0, neginf=0)
        values, turn = np.linalg.eigh(finite[:count, :count])
        if not np.isfinite(form[:count, :count]).all():
            values[:] = np.nan
        lowest = np.linalg.eigh(finite)[1][:, 0]
        B, G = np.hsplit(turn.conj().T @ form[:count, count:], [len(self.kept)])
        return Modes(values, B, G, np.append(lowest[:count] @ turn.conj(), lowest[count:]))


def _accumulated(start: Node, a: Sequence[Node] | np.ndarray, b: Sequence[Node] | np.ndarray) -> Node:
    """In the order in which each step is one fused multiply-add."""
    return functools.reduce(Node.__add__, map(Node.__mul__, a, b), start)
