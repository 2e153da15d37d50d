"""The scenario SDP in the solvers' coordinates, and the way back from them."""

import functools
from dataclasses import dataclass, field

import numpy as np

from kras.certificate.inequality import rates_and_port
from kras.search.ports import Ports

# (P, X) may be multiplied by any positive number, so the solvers bound them: |X| ⪯ I and P ⪯ this.
LARGEST_P = 1e4
P_FLOOR = 1e-3  # P ⪰ this times the slack
LEAST_SLACK = 1e-9  # anything less would not pass the recheck


@functools.cache
def symmetric_basis(size: int) -> np.ndarray:
    """Orthonormal, in the order of `np.triu_indices`."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = np.where(rows == columns, 0.5, np.sqrt(0.5))
    return basis + basis.mT


def to_matrices(vectors: np.ndarray, size: int) -> np.ndarray:
    return np.tensordot(vectors, symmetric_basis(size), 1)


def to_vectors(matrices: np.ndarray) -> np.ndarray:
    return np.tensordot(matrices, symmetric_basis(matrices.shape[-1]), ((-2, -1), (1, 2)))


@dataclass(frozen=True)
class LocalProblem:
    """One subsystem's F and W at each of its scenarios, with states and port measured in these units.

    P at a scenario is a mix of one or two unknown matrices, the ends, with the weights in a row of `mix`.
    """

    F: np.ndarray
    W: np.ndarray
    mix: np.ndarray
    state_units: np.ndarray
    port_units: np.ndarray

    @classmethod
    def at(
        cls,
        jacobians: np.ndarray,
        mix: np.ndarray,
        poles: tuple[float, ...],
        port: np.ndarray,
        *,
        balanced: bool = True,
    ) -> "LocalProblem":
        """The first scenario sets the units of the states."""
        own = _balanced_units(jacobians[0], port) if balanced else np.ones(jacobians.shape[-1] - 2)
        states, ports = np.concatenate([own, np.tile(port, len(poles))]), np.tile(port, 1 + len(poles))
        F, W = rates_and_port(jacobians, poles)
        columns = np.append(states, port[:2])
        return cls(F * columns / states[:, None], W * columns / ports[:, None], mix, states, ports)

    @property
    def states(self) -> int:
        return self.F.shape[1]

    @property
    def ends(self) -> list[slice]:
        """Where each end of P stands among the unknowns. A subsystem with no states has none."""
        size = len(symmetric_basis(self.states))
        return [slice(k * size, (k + 1) * size) for k in range(self.mix.shape[1]) if size]

    @property
    def own(self) -> int:
        """The number of unknowns in P."""
        return self.mix.shape[1] * len(symmetric_basis(self.states))

    def coefficients(self) -> np.ndarray:
        """-L at each scenario for each basis matrix of P, then of X: (scenarios, variables, size, size)."""
        (count, states, size), W = self.F.shape, self.W[:, None]
        stored = np.zeros((count, len(symmetric_basis(states)), size, size))
        stored[:, :, :states] = symmetric_basis(states) @ self.F[:, None]
        ends = [-weights[:, None, None, None] * (stored + stored.mT) for weights in self.mix.T]
        return np.concatenate([*ends, W.mT @ symmetric_basis(W.shape[2]) @ W], axis=1)

    def shifted_coefficients(self) -> np.ndarray:
        """-L - t I for the unknowns P, X + t I and t. With X shifted so, t drops out of the coupling."""
        slack = -np.eye(self.F.shape[2]) - self.W.mT @ self.W
        return np.concatenate([self.coefficients(), slack[:, None]], axis=1)

    def unscaled(self, own: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of P, from its unknowns, and X."""
        P = to_matrices(own.reshape(self.mix.shape[1], len(symmetric_basis(self.states))), self.states)
        P = P / np.outer(self.state_units, self.state_units)
        X = X / np.outer(self.port_units, self.port_units)
        return (P + P.mT) / 2, (X + X.T) / 2


def _balanced_units(jacobian: np.ndarray, port: np.ndarray) -> np.ndarray:
    """Osborne's balancing: each state drives the others about as strongly as they drive it."""
    n = len(jacobian) - 2
    links = (jacobian * np.append(np.ones(n), port[:2]) / np.append(np.ones(n), port[2:])[:, None]) ** 2
    np.fill_diagonal(links, 0)
    squares = np.ones(n + 2)
    for _ in range(8):
        for k in range(n):
            driven, driving = links[k] @ squares, links[:, k] @ (1 / squares)
            if driven > 0 and driving > 0:
                squares[k] = np.clip(np.sqrt(driven / driving), 1e-12, 1e12)
    return np.sqrt(squares[:n])


@dataclass(frozen=True)
class Problem:
    locals: list[LocalProblem]
    ports: Ports
    poles: int


@dataclass(frozen=True)
class Solution:
    """A solver's word, which only the recheck can confirm. With no `matrices`, it found none."""

    matrices: list[tuple[np.ndarray, np.ndarray]] | None  # the ends of P, and X, unscaled
    iterations: int
    blame: np.ndarray | None = None  # each subsystem's share in the failure
    trouble: str = ""  # why the solver stopped, where it did not show that there is no solution
    history: list[tuple[float, float, float]] = field(default_factory=list)  # ADMM's r, s and least t
