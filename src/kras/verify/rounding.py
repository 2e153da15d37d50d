"""Matrix arithmetic with bounds on every rounding error.

It assumes IEEE float64 that rounds to nearest, and matrix products that sum their terms in some order,
with or without fused multiply-add. Then a sum of n products errs by at most γ_n times the sum of their
magnitudes (Higham, Accuracy and Stability of Numerical Algorithms, 2002, section 3.1).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

UNIT = 2.0**-53
TINY = 1e-150  # more than any underflow loses, and its square is still a normal number


def gamma(terms: int) -> float:
    """Bounds the relative error of a sum of that many products."""
    return 1.01 * (terms + 4) * UNIT


def upward(bound: Any, terms: int = 0) -> Any:
    """Covers the rounding in computing a bound from values that are not negative."""
    return bound * (1 + 2 * gamma(terms)) + TINY


@dataclass(frozen=True)
class Ball:
    """Every array whose entries lie within `radius` of those of `centre`."""

    centre: np.ndarray
    radius: np.ndarray

    @staticmethod
    def exact(array: np.ndarray) -> "Ball":
        return Ball(array, np.zeros(array.shape))

    @property
    def mT(self) -> "Ball":
        return Ball(self.centre.mT, self.radius.mT)

    @property
    def magnitude(self) -> np.ndarray:
        return upward(np.abs(self.centre) + self.radius)

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.centre[index], self.radius[index])

    def __neg__(self) -> "Ball":
        return Ball(-self.centre, self.radius)

    def __add__(self, other: "Ball") -> "Ball":
        total = self.centre + other.centre
        return Ball(total, upward(self.radius + other.radius + 2 * UNIT * np.abs(total)))

    def __matmul__(self, other: "Ball") -> "Ball":
        terms = self.centre.shape[-1]
        size = np.abs(other.centre)
        if not other.radius.any():
            radius = (self.radius + gamma(terms) * np.abs(self.centre)) @ size
        else:
            radius = np.abs(self.centre) @ (other.radius + gamma(terms) * size)
            if self.radius.any():
                radius = radius + self.radius @ (size + other.radius)
        return Ball(self.centre @ other.centre, upward(radius, terms))


def positive_definite(matrices: Ball) -> np.ndarray:
    """True only where every symmetric matrix in the ball is positive definite. Leading axes are a batch.

    If Cholesky's method runs to its end on A, then A + E is positive semidefinite for an E of norm at
    most γ_{n+1} / (1 - γ_{n+1}) · trace(A) (Rump, Verification of positive definiteness, BIT 46, 2006).
    """
    size = matrices.centre.shape[-1]
    with np.errstate(all="ignore"):
        exponents = np.frexp(np.diagonal(matrices.centre, 0, -2, -1))[1] // 2
        scale = np.ldexp(1.0, -np.clip(exponents, -200, 200))  # powers of two round nothing
        scales = scale[..., :, None] * scale[..., None, :]
        centre = matrices.centre * scales
        radius = np.maximum(matrices.radius, matrices.radius.mT) * scales
        trace = np.abs(np.diagonal(centre, 0, -2, -1)).sum(axis=-1)
        shift = upward(radius.sum(axis=-1).max(axis=-1, initial=0) + 2 * gamma(size) * trace, size)
        return _factorises(centre - shift[..., None, None] * np.eye(size))


def _factorises(matrices: np.ndarray) -> np.ndarray:
    """Reads the lower triangles."""
    good = np.all(np.isfinite(matrices), axis=(-2, -1))
    if matrices.ndim == 2:
        try:
            return good & np.all(np.isfinite(np.linalg.cholesky(matrices)))
        except np.linalg.LinAlgError:
            return np.array(False)
    rest = np.moveaxis(matrices, (-2, -1), (0, 1)).copy()  # LAPACK would stop the batch at one failure
    for k in range(len(rest)):
        good &= rest[k, k] > 0
        column = rest[k + 1 :, k] / np.sqrt(rest[k, k])
        for i in range(len(column)):
            rest[k + 1 + i, k + 1 : k + 2 + i] -= column[i] * column[: i + 1]
    return good
