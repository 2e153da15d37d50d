"""Solves with the coupling barriers' Hessian plus a block of each subsystem's own: directly, or iteratively.

A subsystem's unknowns are a row: each end of its X as a vector. Cone c sees the ends mixed by row c of `mix`.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg
from scipy.cluster import hierarchy
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import squareform

from kras.search.problem import to_matrices, to_vectors, triangular
from kras.search.solvers.coupling import Coupling, barrier_hessian

Solve = Callable[[np.ndarray], np.ndarray]

# Unknowns. Filters tie distant machines together, so there the iterative solve pays later.
LARGEST_DENSE, LARGEST_DENSE_WITH_FILTERS = 2_500, 10_000
_CLUSTER, _CLUSTER_WITH_FILTERS = 600, 4_000
_TOLERANCE = 1e-3  # of the residual, in the preconditioner's norm
_MOST_STEPS = 150
_ENTRIES_IN_CACHE = 150_000
_LARGEST_PLAIN_PORT = 5


def is_dense(subsystems: int, port: int, ends: int) -> bool:
    most = LARGEST_DENSE if port <= _LARGEST_PLAIN_PORT else LARGEST_DENSE_WITH_FILTERS
    return subsystems * ends * triangular(port) <= most


def bytes_for_system(subsystems: int, port: int, ends: int) -> float:
    unknowns = subsystems * ends * triangular(port)
    if is_dense(subsystems, port, ends):
        return 16.0 * unknowns**2
    return 16.0 * (subsystems * port) ** 2 + 8.0 * unknowns * (
        _CLUSTER if port <= _LARGEST_PLAIN_PORT else _CLUSTER_WITH_FILTERS
    )


def newton_system(cones: Sequence[Coupling], mix: np.ndarray, own: np.ndarray) -> Solve:
    if is_dense(cones[0].count, cones[0].port, mix.shape[1]):
        return _Dense([cone.gram() for cone in cones], mix, own).solve
    return _Iterative(cones, mix, own).solve


class _Dense:
    def __init__(self, grams: Sequence[np.ndarray], mix: np.ndarray, own: np.ndarray) -> None:
        count = grams[0].shape[-1]
        ends = mix.shape[1]
        if len(grams) == ends == 1:
            hessian = barrier_hessian(grams[0])
        else:
            size = count * triangular(len(grams[0]))
            hessian = np.zeros((ends, size, ends, size))
            for G, weights in zip(grams, mix, strict=True):
                part = barrier_hessian(G)
                for e, f in itertools.combinations_with_replacement(np.flatnonzero(weights), 2):
                    hessian[e, :, f] += weights[e] * weights[f] * part
            if ends == 2:  # the block between the ends lies wholly above the diagonal
                hessian[0, :, 1] = np.triu(hessian[0, :, 1]) + np.triu(hessian[0, :, 1], 1).T
            hessian = hessian.reshape(ends * size, ends * size)
        each = np.arange(count)
        hessian.reshape(own.shape[-1], count, own.shape[-1], count)[:, each, :, each] += own
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-13
        self.factor = linalg.cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)[0]

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self.half_solve(self.half_solve(rows), back=True)

    def half_solve(self, rows: np.ndarray, *, back: bool = False) -> np.ndarray:
        solved = linalg.solve_triangular(
            self.factor, rows.T.ravel(), lower=True, trans=int(back), check_finite=False
        )
        return solved.reshape(rows.T.shape).T


class _Iterative:
    """Conjugate gradients.

    G falls off with electrical distance, so clusters of neighbours precondition well.
    """

    def __init__(self, cones: Sequence[Coupling], mix: np.ndarray, own: np.ndarray) -> None:
        self._mix = mix
        self._port = port = cones[0].port
        count = cones[0].count
        self._own = np.broadcast_to(own, (count, *own.shape[-2:]))
        self._grams: list[np.ndarray] = []  # with the axes (i, entry of i, entry of j, j)
        for cone in cones:
            by_entry = cone.maps.transpose(1, 0, 2).reshape(-1, cone.size)
            G = (by_entry @ by_entry.T).reshape(port, count, port, count)
            self._grams.append(np.ascontiguousarray(G.transpose(1, 0, 2, 3)))
        most = (_CLUSTER if port <= _LARGEST_PLAIN_PORT else _CLUSTER_WITH_FILTERS) // own.shape[-1]
        self._clusters = [
            (members, _Dense([cone.gram(members) for cone in cones], mix, self._own[members]))
            for members in _clusters(self._grams[0], max(1, most))
        ]

    def solve(self, rows: np.ndarray) -> np.ndarray:
        def preconditioned(vector: np.ndarray) -> np.ndarray:
            return self._half_solve(
                self._product(self._half_solve(vector.reshape(rows.shape), back=True))
            ).ravel()

        operator = LinearOperator((rows.size, rows.size), preconditioned, dtype=float)
        # An inexact step still keeps every cone, and the next one takes up what this one leaves.
        solved, _ = cg(operator, self._half_solve(rows).ravel(), rtol=_TOLERANCE, maxiter=_MOST_STEPS)
        return self._half_solve(solved.reshape(rows.shape), back=True)

    def _half_solve(self, rows: np.ndarray, *, back: bool = False) -> np.ndarray:
        result = np.empty(rows.shape)
        for members, system in self._clusters:
            result[members] = system.half_solve(rows[members], back=back)
        return result

    def _product(self, rows: np.ndarray) -> np.ndarray:
        """Σ_j G_ij E_j G_ijᵀ, a few subsystems i at a time."""
        port = self._port
        count = len(rows)
        ends = to_matrices(rows.reshape(count, self._mix.shape[1], -1), port)
        product = np.zeros(ends.shape)
        step = max(1, _ENTRIES_IN_CACHE // (count * port**2))
        for G, weights in zip(self._grams, self._mix, strict=True):
            E = np.ascontiguousarray(np.einsum("jeab,e->abj", ends, weights), G.dtype)
            for start in range(0, count, step):
                part = G[start : start + step]
                weighted = np.einsum("iabj,bcj->iacj", part, E).reshape(len(part), port, -1)
                block = weighted @ part.reshape(len(part), port, -1).mT
                product[start : start + step] += weights[:, None, None] * block[:, None]
        return to_vectors(product).reshape(rows.shape) + (self._own @ rows[..., None])[..., 0]


def _clusters(G: np.ndarray, most: int) -> list[np.ndarray]:
    """By average linkage on how strongly two subsystems are tied.

    Neighbours in the tree fill each cluster.
    """
    ties = np.sqrt(np.einsum("iabj,iabj->ij", G, G), dtype=float)
    own = np.sqrt(ties.diagonal())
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


def nearest_inside(coupling: Coupling, target: np.ndarray, start: np.ndarray, weight: float) -> np.ndarray:
    """Minimises ‖X - target‖² / 2 - weight · log det K(X), by damped Newton steps from a `start` inside."""
    X = start
    own = np.eye(triangular(coupling.port)) / weight
    for _ in range(100):
        white = coupling.whitened(X)
        descent = to_vectors((target - X) / weight + white.adjoint())
        solved = newton_system([white], np.ones((1, 1)), own)(descent)
        step = to_matrices(solved, coupling.port)
        changes = np.linalg.eigvalsh(white.matrix(step))
        # Along the step the objective is known in closed form, so the best of many lengths costs little.
        lengths = min(1.5, -0.98 / min(changes[0], -1e-9)) * np.linspace(0.02, 1, 50)
        squares = lengths * np.vdot(step, X - target) + lengths**2 * np.vdot(step, step) / 2
        X = X + step * lengths[np.argmin(squares / weight - np.log1p(lengths[:, None] * changes).sum(axis=1))]
        if np.vdot(solved, descent) < 0.5:  # Newton's decrement
            break
    return X
