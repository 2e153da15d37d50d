"""The coupling cone K(X) = -Σ T_iᵀ X_i T_i ≻ 0, and its barrier's derivatives.

With G_ij = T_i K⁻¹ T_jᵀ, the barrier's Hessian between X_i and X_j takes E to G_ij E G_ijᵀ. So the
one large cone never reaches a general solver. The interior-point method and ADMM share this module.
"""

import numpy as np
from scipy import linalg, sparse

from kras.search.ports import NetworkPorts

_SMALLEST_FOR_SQUARES = 300


class Coupling:
    """The maps T_i in some coordinates of the network's free quantities: (subsystem, port entry, free)."""

    def __init__(self, maps: np.ndarray) -> None:
        self.maps = maps
        self.count, self.port, self.size = maps.shape
        self._rows = maps.reshape(-1, self.size)

    @classmethod
    def of(
        cls, ports: NetworkPorts, filters: int, *, orthonormal: bool = True, precision: type = np.float64
    ) -> "Coupling":
        maps = ports.maps.toarray() if sparse.issparse(ports.maps) else ports.maps
        if orthonormal:
            maps = _nearly_orthonormal(maps)
        return cls(np.kron(np.eye(filters + 1)[None], maps.reshape(*ports.units.shape, -1)).astype(precision))

    def transformed(self, change: np.ndarray) -> "Coupling":
        """The coordinates in which K is changeᵀ K change."""
        return Coupling((self._rows @ change.astype(self.maps.dtype, copy=False)).reshape(self.maps.shape))

    def whitened(self, X: np.ndarray) -> "Coupling":
        """The coordinates in which K(X) is I. It raises LinAlgError outside the cone."""
        factor = np.linalg.cholesky(self.matrix(X))
        rows = linalg.solve_triangular(factor, self._rows.T, lower=True, check_finite=False)
        return Coupling(rows.T.reshape(self.maps.shape))

    def matrix(self, X: np.ndarray) -> np.ndarray:
        if self.size < _SMALLEST_FOR_SQUARES:
            K = self._rows.T @ (-X / 2 @ self.maps).reshape(-1, self.size)
            return K + K.T
        # As a difference of two squares, it takes BLAS half the operations.
        values, vectors = np.linalg.eigh(X)
        roots = (vectors * np.sqrt(np.abs(values))[:, None]).mT.astype(self.maps.dtype) @ self.maps
        falling = roots[values < 0]
        rising = roots[values >= 0]
        K = falling.T @ falling
        K -= rising.T @ rising
        return K

    def adjoint(self, dual: np.ndarray | None = None) -> np.ndarray:
        """-T_i dual T_iᵀ for each subsystem. With no `dual`, it is I."""
        weighted = (
            self.maps
            if dual is None
            else (self._rows @ dual.astype(self.maps.dtype, copy=False)).reshape(self.maps.shape)
        )
        return -(weighted @ self.maps.mT)

    def gram(self, members: np.ndarray | slice = slice(None)) -> np.ndarray:
        """G among these subsystems, with the axes (entry of i, entry of j, i, j)."""
        rows = self.maps[members].transpose(1, 0, 2).reshape(-1, self.size).astype(float, copy=False)
        count = len(rows) // self.port
        return np.ascontiguousarray(
            (rows @ rows.T).reshape(self.port, count, self.port, count).transpose(0, 2, 1, 3)
        )

    def coefficients(self, members: np.ndarray) -> np.ndarray:
        """-K as a vector for each entry of their X, with the axes (subsystem, entry of X, entry of K)."""
        maps = self.maps[members]
        k, l = np.triu_indices(self.port)
        m, n = np.triu_indices(self.size)
        left, right = maps[:, :, m] * np.where(m == n, np.sqrt(0.5), 1.0), maps[:, :, n]
        products = left[:, k] * right[:, l] + left[:, l] * right[:, k]
        return products * np.where(k == l, np.sqrt(0.5), 1.0)[:, None]


def _nearly_orthonormal(columns: np.ndarray) -> np.ndarray:
    """With the same span. Cholesky's factor of their Gram matrix takes a fifth of the time of QR."""
    columns = columns / np.linalg.norm(columns, axis=0)
    factor = np.linalg.cholesky(columns.T @ columns + 1e-12 * np.eye(columns.shape[1]))
    return linalg.solve_triangular(factor, columns.T, lower=True, check_finite=False).T
