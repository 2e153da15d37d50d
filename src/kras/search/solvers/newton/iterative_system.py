"""The same Newton system by conjugate gradients, with no stored Hessian.

G_ij has two parts. One falls off with electrical distance, and clusters of neighbours take it up. The other
spans the grid, as the frame's speed and the inter-area swings do. It lies in a few directions of the cone,
and the preconditioner has it exactly, by Woodbury's identity.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from kras.search.problem import to_matrices, to_vectors, triangular
from kras.search.solvers.coupling import Coupling
from kras.search.solvers.newton.dense_system import DenseSystem

_TOLERANCE = (
    1e-2  # of the error, in the Hessian's norm. The Newton steps are then as few as with exact solves
)
_MOST_DIRECTIONS = 300
_LARGEST_CLUSTER = 600  # unknowns
_MOST_CLUSTERS = 24
_FEWEST_COLUMNS, _MOST_COLUMNS = 300, 800  # of the correction, for all the cones together
_LIGHT_COLUMNS, _LIGHT_CLUSTER = 100, 150
_ROWS_AT_ONCE = 64  # subsystems


def bytes_for_iterating(subsystems: int, port: int, ends: int) -> float:
    """The memory that conjugate gradients and their preconditioner need."""
    cones = 2 * ends - 1
    unknowns = subsystems * ends * triangular(port)
    return 4.0 * (cones + 1) * (subsystems * port) ** 2 + 8.0 * unknowns * (
        _LARGEST_CLUSTER + 2 * _MOST_DIRECTIONS
    )


class IterativeSystem:
    """A `light` preconditioner is quick to build, and enough while the iterate is far from the edge."""

    def __init__(self, cones: Sequence[Coupling], mix: np.ndarray, own: np.ndarray, *, light: bool) -> None:
        first = cones[0]
        self._mix = mix
        self._port = first.port
        self._own = np.broadcast_to(own, (first.count, *own.shape[-2:]))
        self._hessians = [_BarrierHessian(cone) for cone in cones]

        columns = _LIGHT_COLUMNS if light else np.clip(first.size // 2, _FEWEST_COLUMNS, _MOST_COLUMNS)
        rank = min(first.size, max(1, int(np.sqrt(2 * columns / len(cones)))))
        self._shared = [
            Coupling(cone.maps @ hessian.shared_directions(rank))
            for cone, hessian in zip(cones, self._hessians, strict=True)
        ]
        unknowns = _LIGHT_CLUSTER if light else _LARGEST_CLUSTER
        largest = min(unknowns // own.shape[-1], first.count // _MOST_CLUSTERS)
        self._clusters = []
        capacitance = np.eye(len(cones) * triangular(rank))
        for members in _clusters(self._hessians[0].ties(), max(1, largest)):
            Z = np.concatenate(
                [
                    np.concatenate([weight * part for weight in weights], axis=1)
                    for part, weights in zip(
                        (s.coefficients(members) for s in self._shared), mix, strict=True
                    )
                ],
                axis=2,
            )
            system = DenseSystem([cone.gram(members) for cone in cones], mix, self._own[members], without=Z)
            capacitance += system.inverse_between(Z)
            self._clusters.append((members, system))
        self._capacitance = linalg.cho_factor(capacitance, check_finite=False)
        self._directions, self._products = np.empty((2, _MOST_DIRECTIONS, first.count * own.shape[-1]))
        self.steps = 0

    def solve(self, rows: np.ndarray) -> tuple[np.ndarray, bool]:
        """Also says whether it converged.

        Each direction is kept conjugate to all before it, those of earlier solves included, which SciPy's
        `cg` cannot do. A Newton step's second solve then needs far fewer.
        """
        weights = self._directions[: self.steps] @ rows.ravel()
        solved = weights @ self._directions[: self.steps]
        residual = rows.ravel() - weights @ self._products[: self.steps]
        energy = weights @ weights
        while True:
            direction = self._preconditioned(residual.reshape(rows.shape)).ravel()
            converged = abs(residual @ direction) <= _TOLERANCE**2 * energy
            if converged or self.steps == _MOST_DIRECTIONS:
                return solved.reshape(rows.shape), converged
            direction -= (self._products[: self.steps] @ direction) @ self._directions[: self.steps]
            product = self._product(direction.reshape(rows.shape)).ravel()
            if not (square := direction @ product) > 0:
                return solved.reshape(rows.shape), False
            self._directions[self.steps] = direction / np.sqrt(square)
            self._products[self.steps] = product / np.sqrt(square)
            self.steps += 1
            length = direction @ residual / square
            solved += length * direction
            residual -= length * product
            energy += length**2 * square

    def _product(self, rows: np.ndarray) -> np.ndarray:
        parts = [hessian.times(E) for hessian, E in zip(self._hessians, self._by_cone(rows), strict=True)]
        return self._by_end(parts) + (self._own @ rows[..., None])[..., 0]

    def _preconditioned(self, rows: np.ndarray) -> np.ndarray:
        local = self._by_clusters(rows)
        seen = np.array([cone.matrix(E) for cone, E in zip(self._shared, self._by_cone(local), strict=True)])
        vectors = linalg.cho_solve(self._capacitance, to_vectors(seen).ravel(), check_finite=False)
        duals = to_matrices(vectors.reshape(len(seen), -1), seen.shape[-1])
        back = [cone.adjoint(dual) for cone, dual in zip(self._shared, duals, strict=True)]
        return local - self._by_clusters(self._by_end(back))

    def _by_clusters(self, rows: np.ndarray) -> np.ndarray:
        result = np.empty(rows.shape)
        for members, system in self._clusters:
            result[members] = system.solve(rows[members])
        return result

    def _by_cone(self, rows: np.ndarray) -> np.ndarray:
        ends = rows.reshape(len(rows), self._mix.shape[1], -1)
        return to_matrices((self._mix @ ends).transpose(1, 0, 2), self._port)

    def _by_end(self, parts: list[np.ndarray]) -> np.ndarray:
        vectors = to_vectors(np.stack(parts, axis=1))
        return (self._mix.T @ vectors).reshape(len(vectors), -1)


class _BarrierHessian:
    """Of one cone. Each T_i is split as L_i Q_i, with orthonormal rows in Q_i.

    The Gram matrix of the Q_i has no entry above 1, so single precision is enough for it.
    """

    def __init__(self, cone: Coupling) -> None:
        values, vectors = np.linalg.eigh(-cone.adjoint().astype(float))
        floor = 10 * np.finfo(cone.maps.dtype).eps * values[:, -1:] + 1e-200
        roots = np.sqrt(np.maximum(values, floor))[:, None]
        self._L = vectors * roots
        whitening = (vectors / roots).mT.astype(cone.maps.dtype)
        self._Q = (whitening @ cone.maps).astype(np.float32, copy=False).reshape(-1, cone.size)
        self._G = (self._Q @ self._Q.T).reshape(cone.count, cone.port, -1)

    def times(self, E: np.ndarray) -> np.ndarray:
        """Σ_j G_ij E_j G_ijᵀ."""
        count, port, _ = self._G.shape
        E = self._L.mT @ E @ self._L
        scale = np.abs(E).max() or 1.0
        E = (E / scale).astype(np.float32)
        total = np.zeros(E.shape)
        for start in range(0, count, _ROWS_AT_ONCE):
            G = self._G[start : start + _ROWS_AT_ONCE]
            weighted = (E[start : start + _ROWS_AT_ONCE] @ G).reshape(-1, count, port)
            total += G.reshape(-1, count, port).transpose(1, 2, 0) @ weighted.transpose(1, 0, 2)
        return scale * self._L @ total @ self._L.mT

    def ties(self) -> np.ndarray:
        count, port, _ = self._G.shape
        squares = np.einsum("iaj,iaj->ij", self._G, self._G).reshape(count, count, port)
        return np.sqrt(squares.sum(axis=-1), dtype=float)

    def shared_directions(self, rank: int) -> np.ndarray:
        """Orthonormal directions of the cone that most subsystems see, roughly, by subspace iteration."""
        size = self._Q.shape[1]
        basis = np.random.default_rng(0).normal(size=(size, min(size, 2 * rank)))
        for _ in range(3):
            basis = np.linalg.qr((self._Q.T @ (self._Q @ basis.astype(np.float32))).astype(float))[0]
        seen = self._Q @ basis.astype(np.float32)
        return basis @ np.linalg.eigh((seen.T @ seen).astype(float))[1][:, -rank:]


def _clusters(ties: np.ndarray, most: int) -> list[np.ndarray]:
    """By average linkage on the subsystems' ties. Neighbours in the tree fill each cluster."""
    if most == 1:
        return list(np.arange(len(ties))[:, None])
    own = np.sqrt(ties.diagonal()) + 1e-30
    distances = np.maximum(-np.log(ties / np.outer(own, own) + 1e-12), 0)
    groups: list[list[int]] = [[]]
    waiting = [hierarchy.to_tree(hierarchy.linkage(squareform(distances, checks=False), "average"))]
    while waiting:
        node = waiting.pop()
        if node.count > most:
            waiting += [node.left, node.right]
        elif len(groups[-1]) + node.count <= most:
            groups[-1] += node.pre_order()
        else:
            groups.append(node.pre_order())
    return [np.array(group) for group in groups]
