"""The subsystems' own cones in the Newton search: their scenarios, and the bounds on P and X.

Each is a sum of terms leftᵀ M right in the unknown matrices M. So the Hessian is a sum of Kronecker
products, which is far cheaper than multiplying out a coefficient matrix for each unknown.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kras.search.problem import (
    LARGEST_P,
    P_FLOOR,
    LocalProblem,
    symmetric_basis,
    to_matrices,
    to_vectors,
    triangular,
)
from kras.search.solvers.newton.elimination import cholesky_in_place

_ENTRIES_IN_CACHE = 60_000


class _Term(NamedTuple):
    """The symmetric part of leftᵀ M right. Arrays have the axes (member, cone, row, column)."""

    matrix: int  # which M: an end of P, or after those an end of X
    left: np.ndarray
    right: np.ndarray


@dataclass
class _Family:
    """Cones of one size."""

    terms: list[_Term]
    slack: np.ndarray  # the coefficient of t
    constant: np.ndarray | float = 0.0


class LocalCones:
    """Of local problems of one size. A member's unknowns are the ends of P, those of X + t I, then t."""

    def __init__(self, problems: list[LocalProblem]) -> None:
        first = problems[0]
        count = max(len(problem.F) for problem in problems)
        arrays = [(*own.real_form, own.real_form.slack, own.mix, own.supply_mix) for own in problems]
        E, F, W, padding, slack, mix, supply_mix = (
            np.array([array[np.arange(count) % len(array)] for array in alike])
            for alike in zip(*arrays, strict=True)
        )
        parts, states = F.shape[2:4]
        port = W.shape[3]
        ends = len(first.ends)
        supplies = range(ends, ends + supply_mix.shape[2])
        self._sizes = [states] * ends + [port] * len(supplies)
        edges = np.cumsum([0, *map(triangular, self._sizes)]).tolist()
        self._spans = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._shape = len(problems), edges[-1] + 1

        def bounds(matrix: int, lowest: float, highest: float, floor: float) -> _Family:
            identity = np.eye(self._sizes[matrix]) * np.ones((len(problems), 2, 1, 1))
            signs, constant, slack = np.array([[1, -1], [-lowest, highest], [-floor, 0]])[:, :, None, None]
            return _Family([_Term(matrix, signs * identity, identity)], slack * identity, constant * identity)

        stored = [
            _Term(k, -2 * mix[:, :, k, None, None] * E[:, :, part], F[:, :, part])
            for k, part in itertools.product(range(ends), range(parts))
        ]
        supplied = [
            _Term(k, supply_mix[:, :, k - ends, None, None] * W[:, :, part], W[:, :, part])
            for k, part in itertools.product(supplies, range(parts))
        ]
        self.families = [
            _Family([*stored, *supplied], slack, padding),
            *(bounds(k, -1, 1, 0) for k in supplies),
            *(bounds(k, 0, LARGEST_P, P_FLOOR) for k in range(ends)),
        ]

    def transform(self, changes: list[np.ndarray]) -> None:
        for family, change in zip(self.families, changes, strict=True):
            family.terms = [_Term(k, left @ change, right @ change) for k, left, right in family.terms]
            family.slack = change.mT @ family.slack @ change

    def apply(self, rows: np.ndarray) -> list[np.ndarray]:
        unknown = [
            to_matrices(rows[:, None, span], n) for span, n in zip(self._spans, self._sizes, strict=True)
        ]
        parts = []
        for family in self.families:
            total = family.slack * rows[:, -1, None, None, None]
            for k, left, right in family.terms:
                total += left.mT @ unknown[k] @ right
            parts.append((total + total.mT) / 2)
        return parts

    def adjoint(self, duals: list[np.ndarray]) -> np.ndarray:
        rows = np.zeros(self._shape)
        for family, dual in zip(self.families, duals, strict=True):
            dual = (dual + dual.mT) / 2
            rows[:, -1] += np.sum(family.slack * dual, axis=(1, 2, 3))
            for k, left, right in family.terms:
                rows[:, self._spans[k]] += to_vectors((left @ dual @ right.mT).sum(axis=1))
        return rows

    def triangular_factor(self) -> np.ndarray:
        """L, where L Lᵀ is each member's Hessian."""
        try:
            return cholesky_in_place(self._hessian())
        except np.linalg.LinAlgError:  # forming the products lost too many digits; QR is much slower
            tall = np.concatenate([self._coefficients(family) for family in self.families], axis=1)
            return np.ascontiguousarray(np.asarray(np.linalg.qr(tall, mode="r")).mT)

    def _hessian(self) -> np.ndarray:
        """Its lower triangle."""
        hessian = np.zeros((*self._shape, self._shape[1]))
        hessian[:, -1] = self.adjoint([family.slack for family in self.families])
        for low, high in itertools.combinations_with_replacement(range(len(self._sizes)), 2):
            pairs = [
                (a, b)
                for family in self.families
                for a, b in itertools.product(family.terms, repeat=2)
                if (a.matrix, b.matrix) == (high, low)
            ]
            _fill_block(hessian[:, self._spans[high], self._spans[low]], pairs)
        return hessian

    def _coefficients(self, family: _Family) -> np.ndarray:
        """A row for each entry of each cone, and a column for each unknown."""
        members, cones, size, _ = family.slack.shape
        full = np.zeros((members, cones, self._shape[1], size, size))
        full[:, :, -1] = family.slack
        for k, left, right in family.terms:
            full[:, :, self._spans[k]] += (
                left.mT[:, :, None] @ symmetric_basis(self._sizes[k]) @ right[:, :, None]
            )
        rows, columns = np.triu_indices(size)
        upper = (full[..., rows, columns] + full[..., columns, rows]) * np.where(
            rows == columns, 0.5, np.sqrt(0.5)
        )
        return upper.mT.reshape(members, -1, self._shape[1])


def _fill_block(block: np.ndarray, pairs: list[tuple[_Term, _Term]]) -> None:
    """The Hessian between two unknown matrices, summed over the cones in which both stand."""
    grams = np.concatenate(
        [
            np.stack(
                [a.left @ b.left.mT, a.left @ b.right.mT, a.right @ b.left.mT, a.right @ b.right.mT], axis=2
            )
            for a, b in pairs
        ],
        axis=1,
    )
    members, _, _, n, m = grams.shape
    left = grams.reshape(members, -1, n * m).mT
    right = grams[:, :, ::-1].reshape(members, -1, n * m)
    straight, crossed, weights = _symmetric_entries(n, m)
    at_once = max(1, _ENTRIES_IN_CACHE // (n * m) ** 2)
    for start in range(0, members, at_once):
        some = slice(start, start + at_once)
        products = (left[some] @ right[some]).reshape(-1, (n * m) ** 2)
        total = products.take(straight, axis=1)
        total += products.take(crossed, axis=1)
        np.multiply(total, weights, out=block[some])


@functools.cache
def _symmetric_entries(n: int, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where a Kronecker product of n by m matrices holds the two parts of each entry, and their weight."""
    (i, j) = (index[:, None] for index in np.triu_indices(n))
    (k, l) = np.triu_indices(m)
    straight, crossed = (np.ravel_multi_index((i, a, j, b), (n, m, n, m)) for a, b in ((k, l), (l, k)))
    return straight, crossed, np.where(i == j, 0.5, np.sqrt(0.5)) * np.where(k == l, 0.5, np.sqrt(0.5)) / 2
