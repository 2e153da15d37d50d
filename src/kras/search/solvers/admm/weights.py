"""The p-check: weights p_i under which the offered X_i pass the coupling inequality."""

import contextlib
import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg

from kras.search.solvers import primal_dual
from kras.search.solvers.coupling import Coupling

_FLOOR = 1e-2  # the certificate's epsilon shrinks with the smallest weight
_MAX_STEPS = 40


class _Program:
    """Maximises t subject to K(p X) ⪰ t I, p ≥ the floor, and a mean p of 1."""

    def __init__(self, coupling: Coupling, X: np.ndarray) -> None:
        self.coupling, self.X = coupling, X
        self.identity = np.eye(coupling.size)
        self.floors = np.ones(len(X))

    def transform(self, changes: list[np.ndarray]) -> None:
        self.coupling = self.coupling.transformed(changes[0])
        self.identity = changes[0].T @ self.identity @ changes[0]
        self.floors = self.floors * changes[1].ravel() ** 2

    def apply(self, step: np.ndarray) -> list[np.ndarray]:
        K = self.coupling.matrix(step[:-1, None, None] * self.X)
        return [K - step[-1] * self.identity, (self.floors * step[:-1])[:, None, None]]

    def adjoint(self, duals: list[np.ndarray]) -> np.ndarray:
        by_weight = (
            np.sum(self.coupling.adjoint(duals[0]) * self.X, axis=(1, 2)) + self.floors * duals[1].ravel()
        )
        return np.append(by_weight, -np.vdot(self.identity, duals[0]))

    def factorise(self) -> Callable[[np.ndarray], np.ndarray]:
        G = self.coupling.gram()
        hessian = np.zeros((len(self.X) + 1,) * 2)
        weighted = np.einsum("iab,bcij->acij", self.X, G, optimize=True)
        hessian[:-1, :-1] = np.einsum("acij,caji->ij", weighted, weighted) + np.diag(self.floors**2)
        hessian[-1] = hessian[:, -1] = self.adjoint([-self.identity, np.zeros(len(self.X))])
        factor = linalg.cho_factor(hessian)
        mean = np.append(np.ones(len(self.X)), 0.0)
        along = linalg.cho_solve(factor, mean)

        def solve(right: np.ndarray) -> np.ndarray:
            step = linalg.cho_solve(factor, right)
            return step - along * (mean @ step) / (mean @ along)

        return solve


def passing_weights(coupling: Coupling, X: np.ndarray, epsilon: float) -> np.ndarray | None:
    """Weights under which the coupling inequality holds with more slack than `epsilon`, if any were found."""
    program = _Program(coupling, X)
    ones = np.ones(len(X))
    K = coupling.matrix(X)
    lowest = np.linalg.eigvalsh(K)[0]
    if lowest > epsilon:
        return ones
    room = epsilon + abs(lowest)
    slacks = [K - (lowest - room) * np.eye(len(K)), (ones - _FLOOR)[:, None, None]]
    with contextlib.suppress(np.linalg.LinAlgError):
        for found in itertools.islice(
            primal_dual.iterates(program, np.append(ones, lowest - room), slacks, 10 * room), _MAX_STEPS
        ):
            if found.value > epsilon:
                return found.unknowns[:-1]
            if found.infeasibility < 0.05 and found.value + 2 * found.gap < epsilon:
                break
    return None
