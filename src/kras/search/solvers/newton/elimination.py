"""Takes each subsystem's P out of the Newton system, by a Cholesky factor of its own Hessian."""

import numpy as np
from scipy.linalg import blas, lapack

_LARGEST_BATCHED = 40  # unknowns. Above it one LAPACK call for each subsystem is faster, as it works in place


def cholesky_in_place(hessians: np.ndarray) -> np.ndarray:
    """From the lower triangles, to lower factors. It raises LinAlgError where one is not definite."""
    if hessians.shape[-1] <= _LARGEST_BATCHED:
        return np.linalg.cholesky(hessians)
    for hessian in hessians:
        if lapack.dpotrf(hessian.T, overwrite_a=1)[1]:
            raise np.linalg.LinAlgError("a Hessian is not positive definite")
    return hessians


class Elimination:
    """Of the first `own` unknowns of each member. `reduced` is the Hessian that is left for the others."""

    def __init__(self, factors: np.ndarray, own: int) -> None:
        corner = factors[:, own:, own:]
        self.reduced = corner @ corner.mT
        corner[:] = np.eye(corner.shape[-1])  # so that a solve passes the other unknowns through
        self._factors = factors
        self._inverses = np.linalg.inv(factors) if factors.shape[-1] <= _LARGEST_BATCHED else None

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """The entries after `own` become the right side of the reduced system."""
        if self._inverses is not None:
            return (self._inverses @ rows[..., None])[..., 0]
        return np.array([blas.dtrsv(L.T, row, trans=1) for L, row in zip(self._factors, rows, strict=True)])

    def back(self, rows: np.ndarray) -> np.ndarray:
        """From what `forward` gave, with the reduced system's solution after `own`, to the whole solution."""
        if self._inverses is not None:
            return (rows[:, None] @ self._inverses)[:, 0]
        return np.array([blas.dtrsv(L.T, row) for L, row in zip(self._factors, rows, strict=True)])
