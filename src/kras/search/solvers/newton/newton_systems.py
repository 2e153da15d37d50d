"""Chooses between the direct and the iterative solve of a Newton system, by its size."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from kras.search.problem import to_matrices, to_vectors, triangular
from kras.search.solvers.coupling import Coupling
from kras.search.solvers.newton.dense_system import MANY_CONES, DenseSystem
from kras.search.solvers.newton.iterative_system import IterativeSystem, bytes_for_iterating

Solve = Callable[[np.ndarray], np.ndarray]

# Unknowns.
LARGEST_DENSE = 1_500
_LARGEST_DENSE_AFTER_A_STALL = 10_000

_MORE_WITH_MANY_CONES = 3
_MOST_STEPS_IF_LIGHT = 16


def is_dense(subsystems: int, port: int, ends: int, cones: int = 1) -> bool:
    """Whether the system is formed and factorised. Iterating costs more with each cone, and that does not."""
    largest = LARGEST_DENSE * (_MORE_WITH_MANY_CONES if cones >= MANY_CONES else 1)
    return subsystems * ends * triangular(port) <= largest


def bytes_for_system(subsystems: int, port: int, ends: int) -> float:
    """At most, whichever way it is solved."""
    unknowns = subsystems * ends * triangular(port)
    may_be_dense = unknowns <= max(LARGEST_DENSE, _LARGEST_DENSE_AFTER_A_STALL)
    return 16.0 * unknowns**2 * may_be_dense + bytes_for_iterating(subsystems, port, ends)


class NewtonSystems:
    """Those of one solve, in turn. They grow harder, so each one's effort sets the next preconditioner."""

    def __init__(self) -> None:
        self._light = True

    def factorise(self, cones: Sequence[Coupling], mix: np.ndarray, own: np.ndarray) -> Solve:
        @functools.cache
        def dense() -> DenseSystem:
            return DenseSystem([cone.gram() for cone in cones], mix, own)

        if is_dense(cones[0].count, cones[0].port, mix.shape[1], len(cones)):
            return dense().solve
        iterative = IterativeSystem(cones, mix, own, light=self._light)

        def solve(rows: np.ndarray) -> np.ndarray:
            if not dense.cache_info().currsize:
                solved, converged = iterative.solve(rows)
                self._light = self._light and iterative.steps <= _MOST_STEPS_IF_LIGHT
                # An inexact step still keeps every cone, and the next one takes up what this one leaves.
                if converged or rows.size > _LARGEST_DENSE_AFTER_A_STALL:
                    return solved
            return dense().solve(rows)

        return solve


def nearest_inside(coupling: Coupling, target: np.ndarray, start: np.ndarray, weight: float) -> np.ndarray:
    """Minimises ‖X - target‖² / 2 - weight · log det K(X), by damped Newton steps from a `start` inside."""
    X = start
    systems = NewtonSystems()
    own = np.eye(triangular(coupling.port)) / weight
    for _ in range(100):
        white = coupling.whitened(X)
        descent = to_vectors((target - X) / weight + white.adjoint())
        solved = systems.factorise([white], np.ones((1, 1)), own)(descent)
        step = to_matrices(solved, coupling.port)
        changes = np.linalg.eigvalsh(white.matrix(step))
        # Along the step the objective is known in closed form, so the best of many lengths costs little.
        lengths = min(1.5, -0.98 / min(changes[0], -1e-9)) * np.linspace(0.02, 1, 50)
        squares = lengths * np.vdot(step, X - target) + lengths**2 * np.vdot(step, step) / 2
        X = X + step * lengths[np.argmin(squares / weight - np.log1p(lengths[:, None] * changes).sum(axis=1))]
        if np.vdot(solved, descent) < 0.5:  # Newton's decrement
            break
    return X
