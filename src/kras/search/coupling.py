"""The coupling cone K(X) = -Σ T_iᵀ X_i T_i ≻ 0: its barrier's derivatives and Newton steps.

With G_ij = T_i K⁻¹ T_jᵀ, the barrier's Hessian between X_i and X_j takes E to G_ij E G_ijᵀ. So the
one large cone never reaches a general solver. The Newton search and ADMM share this module.
"""

import numpy as np
from scipy import linalg

from kras.search.ports import Ports
from kras.search.problem import symmetric_basis, to_matrices, to_vectors


class Coupling:
    """The maps T_i in some coordinates of the network's free quantities: (port entry, subsystem, free)."""

    def __init__(self, maps: np.ndarray) -> None:
        self.maps = maps
        self.port, self.count, self.size = maps.shape
        self._rows = maps.reshape(-1, self.size)

    @classmethod
    def of(cls, ports: Ports, poles: int, *, orthonormal: bool = True) -> "Coupling":
        maps = ports.maps.toarray()
        if orthonormal:
            maps = np.linalg.qr(maps / np.linalg.norm(maps, axis=0))[0]
        by_entry = maps.reshape(-1, 4, maps.shape[1]).transpose(1, 0, 2)
        return cls(np.kron(np.eye(poles + 1)[:, None, :], by_entry))

    def transformed(self, change: np.ndarray) -> "Coupling":
        """The coordinates in which K is changeᵀ K change."""
        return Coupling((self._rows @ change).reshape(self.maps.shape))

    def whitened(self, X: np.ndarray) -> "Coupling":
        """The coordinates in which K(X) is I. It raises LinAlgError outside the cone."""
        rows = linalg.solve_triangular(
            np.linalg.cholesky(self.matrix(X)), self._rows.T, lower=True, check_finite=False
        )
        return Coupling(rows.T.reshape(self.maps.shape))

    def matrix(self, X: np.ndarray) -> np.ndarray:
        supplied = np.empty_like(self.maps)
        np.matmul(-X, self.maps.transpose(1, 0, 2), out=supplied.transpose(1, 0, 2))
        K = self._rows.T @ supplied.reshape(-1, self.size)
        return (K + K.T) / 2

    def adjoint(self, dual: np.ndarray | None = None) -> np.ndarray:
        """-T_i dual T_iᵀ for each subsystem. With no `dual`, it is I."""
        weighted = self.maps if dual is None else (self._rows @ dual).reshape(self.maps.shape)
        return -weighted.transpose(1, 0, 2) @ self.maps.transpose(1, 2, 0)

    def gram(self) -> np.ndarray:
        """G, with the axes (entry of i, entry of j, i, j)."""
        G = (self._rows @ self._rows.T).reshape(self.port, self.count, self.port, self.count)
        return np.ascontiguousarray(G.transpose(0, 2, 1, 3))

    def hessian(self) -> np.ndarray:
        """Its upper triangle, where K is I. Unknown k of subsystem i is number k·count + i."""
        G, (rows, columns), count = self.gram(), np.triu_indices(self.port), self.count
        weights = np.where(rows == columns, np.sqrt(0.5), 1.0)
        hessian = np.zeros((len(rows), count, len(rows), count))
        for a, (k, l) in enumerate(zip(rows, columns, strict=True)):
            step = len(rows) if count < 100 else 1  # large blocks go one by one, to stay in the cache
            for b in range(a, len(rows), step):
                m, n = (
                    (rows[b:], columns[b:]) if step > 1 else (slice(i, i + 1) for i in (rows[b], columns[b]))
                )
                blocks = G[k][m] * G[l][n]
                blocks += G[k][n] * G[l][m]
                blocks *= weights[a] * weights[b : b + step, None, None]
                hessian[a, :, b : b + step] = blocks.transpose(1, 0, 2)
        return hessian.reshape(len(rows) * count, -1)


class NewtonSystem:
    """Solves with the barrier's Hessian plus a block of each subsystem's own, for rows of unknowns."""

    def __init__(self, coupling: Coupling, own: np.ndarray) -> None:
        hessian, count, unknowns = coupling.hessian(), coupling.count, len(symmetric_basis(coupling.port))
        each = np.arange(count)
        hessian.reshape(unknowns, count, unknowns, count)[:, each, :, each] += own
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-13
        self._factor = linalg.cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return linalg.cho_solve(self._factor, rows.T.ravel(), check_finite=False).reshape(rows.T.shape).T


def nearest_inside(coupling: Coupling, target: np.ndarray, start: np.ndarray, weight: float) -> np.ndarray:
    """Minimises ‖X - target‖² / 2 - weight · log det K(X), by damped Newton steps from a `start` inside."""
    X, own = start, np.eye(len(symmetric_basis(coupling.port))) / weight
    for _ in range(100):
        white = coupling.whitened(X)
        descent = to_vectors((target - X) / weight + white.adjoint())
        solved = NewtonSystem(white, own).solve(descent)
        step, decrement = to_matrices(solved, coupling.port), np.vdot(solved, descent)
        changes = np.linalg.eigvalsh(white.matrix(step))
        # Along the step the objective is known in closed form, so the best of many lengths costs little.
        lengths = min(1.5, -0.98 / min(changes[0], -1e-9)) * np.linspace(0.02, 1, 50)
        squares = lengths * np.vdot(step, X - target) + lengths**2 * np.vdot(step, step) / 2
        X = X + step * lengths[np.argmin(squares / weight - np.log1p(lengths[:, None] * changes).sum(axis=1))]
        if decrement < 0.5:
            break
    return X
