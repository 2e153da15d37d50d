"""Matrices over cells, each an affine function of the cell's coordinates with a bounded remainder.

Every operation covers its own rounding, on the assumptions of `verify/rounding.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kras.verify.rounding import UNIT, gamma, upward
from kras_kernels.enclosure import Form, folded


@dataclass(frozen=True)
class Affine:
    """centre + Σ slopes[k]·ξ_k ± radius, entry by entry, where each ξ_k runs from -1 to 1 over a cell.

    The first axis of `centre` is that of the cells, and may have length 1. A constant has no slopes. With
    `quadratic_in`, the ξ after that many are products of those, as in a `Form`.
    """

    centre: np.ndarray
    slopes: np.ndarray
    radius: np.ndarray
    quadratic_in: int = 0

    @staticmethod
    def exact(array: np.ndarray) -> "Affine":
        """One matrix for all cells, or a stack with one for each."""
        stack = np.asarray(array, float)
        stack = stack[None] if stack.ndim == 2 else stack
        return Affine(stack, np.zeros((0, *stack.shape)), np.zeros(stack.shape))

    @staticmethod
    def of(forms: Sequence[Form], cells: int, coordinates: int) -> "Affine":
        """These scalars as a vector for each cell."""
        parts = np.empty((coordinates + 2, len(forms), cells))
        for k, form in enumerate(forms):
            parts[0, k], parts[1, k], parts[2:, k] = form.centre, form.error, form.slopes
        return Affine(
            parts[0].T, parts[2:].mT, parts[1].T, max((form.quadratic_in for form in forms), default=0)
        )

    @staticmethod
    def vectors(rows: np.ndarray) -> "Affine":
        """One exact vector for all cells, or a row for each."""
        return Affine.exact(np.atleast_2d(rows)[:, None])[:, 0]

    def forms(self) -> list[Form]:
        """The entries of a vector."""
        slopes = self.slopes if len(self.slopes) else np.zeros((1, *self.centre.shape))
        return [
            Form(*parts, self.quadratic_in)
            for parts in zip(self.centre.T, np.moveaxis(slopes, -1, 0), self.radius.T, strict=True)
        ]

    @property
    def swing(self) -> np.ndarray:
        """The most that the slopes add."""
        return (
            upward(np.abs(self.slopes).sum(axis=0), len(self.slopes)) if len(self.slopes) else 0 * self.centre
        )

    @property
    def reach(self) -> np.ndarray:
        """How far an entry may lie from its centre."""
        return upward(self.swing + self.radius)

    @property
    def magnitude(self) -> np.ndarray:
        """A bound on each entry's size."""
        return upward(np.abs(self.centre) + self.reach)

    @property
    def mT(self) -> "Affine":
        """Each matrix transposed."""
        return self.moved(np.matrix_transpose)

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Affine":
        """`move` only picks, repeats or rearranges entries along the last axes, or adds zeros."""
        return Affine(move(self.centre), move(self.slopes), move(self.radius), self.quadratic_in)

    def reshaped(self, *shape: int) -> "Affine":
        """With that shape in place of its own, the axis of the cells included."""
        centre = self.centre.reshape(shape)
        return Affine(
            centre,
            self.slopes.reshape(len(self.slopes), *centre.shape),
            self.radius.reshape(shape),
            self.quadratic_in,
        )

    def with_entries(self, places: Any, other: "Affine") -> "Affine":
        """A vector with those of `other` at these places."""
        size = self.centre.shape[-1]
        order = np.arange(size)
        order[places] = size + np.arange(other.centre.shape[-1])
        return joined([self, other], -1)[:, order]

    def widened(self, more: np.ndarray) -> "Affine":
        """With `more` added to its radius."""
        return replace(self, radius=upward(self.radius + more))

    def of_first_order(self) -> "Affine":
        """With the products of the coordinates taken into its radius."""
        if not (k := self.quadratic_in):
            return self
        return Affine(
            self.centre,
            self.slopes[:k],
            upward(self.radius + np.abs(self.slopes[k:]).sum(axis=0), len(self.slopes)),
        )

    def __len__(self) -> int:
        return len(self.centre)

    def __getitem__(self, index: Any) -> "Affine":
        """Arrays of indices must stand side by side."""
        index = index if isinstance(index, tuple) else (index,)
        return Affine(self.centre[index], self.slopes[:, *index], self.radius[index], self.quadratic_in)

    def in_cells(self, rows: np.ndarray) -> "Affine":
        """For these cells, unless it is the same for all."""
        return self if len(self) == 1 else self[rows]

    def __neg__(self) -> "Affine":
        return replace(self, centre=-self.centre, slopes=-self.slopes)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + -other

    def __add__(self, other: "Affine") -> "Affine":
        centre = self.centre + other.centre
        slopes = _sum([one.slopes for one in (self, other) if len(one.slopes)], centre.shape)
        rounding = 2 * UNIT * (np.abs(centre) + np.abs(slopes).sum(axis=0))
        return Affine(
            centre,
            slopes,
            upward(self.radius + other.radius + rounding, len(slopes)),
            self.quadratic_in or other.quadratic_in,
        )

    def __mul__(self, other: "Affine") -> "Affine":
        """Entry by entry."""
        return self._product(other, np.multiply, 1)

    def __matmul__(self, other: "Affine") -> "Affine":
        return self._product(other, np.matmul, self.centre.shape[-1])

    def _product(self, other: "Affine", times: Callable[..., np.ndarray], terms: int) -> "Affine":
        centre = times(self.centre, other.centre)
        parts = [times(self.slopes, other.centre)] if len(self.slopes) else []
        parts += [times(self.centre, other.slopes)] if len(other.slopes) else []
        swings = self.swing, other.swing
        left, right = np.abs(self.centre) + swings[0], np.abs(other.centre) + swings[1]
        radius = times(self.radius + gamma(terms + 3) * left, right + other.radius)
        if other.radius.any():
            radius += times(left, other.radius)
        slopes = _sum(parts, centre.shape)
        k = self.quadratic_in or other.quadratic_in
        if len(parts) == 2 and k:
            slopes = np.concatenate(
                [slopes[:k], slopes[k:] + folded(times(self.slopes[:k, None], other.slopes[:k]))]
            )
            higher = [np.abs(one.slopes[k:]).sum(axis=0) for one in (self, other)]
            radius += times(swings[0], higher[1]) + times(higher[0], swings[1])
        elif len(parts) == 2:
            radius += times(*swings)
        return Affine(centre, slopes, upward(radius, terms + 16 + len(slopes)), k)


def _sum(slopes: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    if not slopes:
        return np.zeros((0, *shape))
    return np.broadcast_to(sum(slopes[1:], slopes[0]), (len(slopes[0]), *shape))


def joined(parts: Sequence[Affine], axis: int) -> Affine:
    """Side by side along an axis that is counted from the end."""
    cells = max(map(len, parts))
    coordinates = max(len(part.slopes) for part in parts)

    def every(array: np.ndarray, part: Affine, *leading: int) -> np.ndarray:
        return np.broadcast_to(array if array.size else 0.0, (*leading, cells, *part.centre.shape[1:]))

    return Affine(
        np.concatenate([every(part.centre, part) for part in parts], axis),
        np.concatenate([every(part.slopes, part, coordinates) for part in parts], axis),
        np.concatenate([every(part.radius, part) for part in parts], axis),
        max(part.quadratic_in for part in parts),
    )


def in_turn(parts: Sequence[Affine]) -> Affine:
    """The cells of each, one after the other."""
    return Affine(
        np.concatenate([part.centre for part in parts]),
        np.concatenate([part.slopes for part in parts], axis=1),
        np.concatenate([part.radius for part in parts]),
        parts[0].quadratic_in,
    )


def as_real(real: Affine, imaginary: Affine) -> Affine:
    """A complex matrix as a real one of twice its size, which is positive definite where that is."""
    return joined([joined([real, -imaginary], -1), joined([imaginary, real], -1)], -2)


def solved(matrix: Affine, right: Affine) -> Affine:
    """matrix⁻¹ right. It is not finite in a cell where the matrix may be singular."""
    inverse = Affine.exact(inverted(matrix.centre))
    guess = Affine.exact(inverse.centre @ right.centre)
    for _ in range(2):  # each gains an order
        left = right - matrix @ guess
        slopes = _sum(
            [one for one in (guess.slopes, inverse.centre @ left.slopes) if len(one)], guess.centre.shape
        )
        guess = replace(guess, slopes=slopes, quadratic_in=left.quadratic_in)
    # The error E is N (right - matrix guess) + (I - N matrix) E, for the approximate inverse N.
    first = (inverse @ (right - matrix @ guess)).magnitude
    size = matrix.centre.shape[-1]
    defect = upward(
        (Affine.exact(np.eye(size)) - inverse @ matrix).magnitude.sum(axis=-1, keepdims=True), size
    )
    worst = defect.max(axis=-2, keepdims=True)
    return guess.widened(
        np.where(worst < 0.5, upward(first + 2 * defect * first.max(axis=-2, keepdims=True)), np.nan)
    )


def inverted(matrices: np.ndarray) -> np.ndarray:
    """Approximately, and NaN for one that is singular."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([inverted(matrix[None]) for matrix in matrices])
