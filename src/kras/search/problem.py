"""The scenario SDP in the solvers' coordinates, the way back from them, and what a solver must offer."""

import functools
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from kras.inequality.matrices import rates_and_port
from kras.inequality.port import Port
from kras.search.budget import Budget
from kras.search.checkpoint import Slot
from kras.search.ports import Ports

# (P, X) may be multiplied by any positive number, so the solvers bound them: |X| ⪯ I and P ⪯ this.
# So the bound loses no certificate. A looser one lets P grow until the slack is lost in its rounding.
LARGEST_P = 10.0
P_FLOOR = 1e-3  # P ⪰ this times the slack
LEAST_SLACK = 1e-9  # anything less would not pass the recheck


@functools.cache
def symmetric_basis(size: int) -> np.ndarray:
    """Orthonormal, in the order of `np.triu_indices`."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = np.where(rows == columns, 0.5, np.sqrt(0.5))
    return basis + basis.mT


@functools.cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each entry of a matrix stands in its vector, the flat places of the upper triangle, and their
    weights.
    """
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places, rows * size + columns, np.where(rows == columns, 1.0, np.sqrt(0.5))


def to_matrices(vectors: np.ndarray, size: int) -> np.ndarray:
    places, _, weights = _triangle(size)
    return (vectors * weights)[..., places]


def to_vectors(matrices: np.ndarray) -> np.ndarray:
    size = matrices.shape[-1]
    _, upper, weights = _triangle(size)
    return (matrices + matrices.mT).reshape(*matrices.shape[:-2], size * size)[..., upper] / (2 * weights)


def triangular(size: int) -> int:
    return size * (size + 1) // 2


class Matrices(NamedTuple):
    """One subsystem's answer: a stack of the ends of P, and one of the ends of X."""

    P: np.ndarray
    X: np.ndarray


@dataclass(frozen=True)
class LocalProblem:
    """One subsystem's F and W at each of its scenarios, in the solver's coordinates.

    P at a scenario is a mix of one or two unknown matrices, the ends, with the weights in a row of `mix`.
    If it is `blended`, so is X. Of the rows of W, only those in `used` belong to the subsystem's own port.
    """

    F: np.ndarray
    W: np.ndarray
    mix: np.ndarray
    to_solver: np.ndarray  # takes the states to the solver's
    port_units: np.ndarray
    used: np.ndarray
    blended: bool = False

    @classmethod
    def at(
        cls,
        jacobians: np.ndarray,
        mix: np.ndarray,
        poles: tuple[float, ...],
        units: np.ndarray,
        *,
        turn: np.ndarray | None = None,
        scaled: bool = True,
        blended: bool = False,
    ) -> "LocalProblem":
        """`units` are those of the port's entries. The first scenario sets the units of the states."""
        port = Port(len(poles), turn is not None)
        own = _balanced_units(jacobians[0], units) if scaled else np.ones(jacobians.shape[-1] - 2)
        states = np.concatenate([own, np.tile(units[: port.entries], len(poles))])
        every = np.tile(units, 1 + len(poles))
        used = np.flatnonzero(np.arange(len(every)) % len(units) < port.entries)
        F, own_rows = rates_and_port(jacobians, poles, np, turn)
        columns = np.concatenate([states, units[:2], units[4 : port.entries]])
        W = np.zeros((len(F), len(every), len(columns)))
        W[:, used] = own_rows * columns / every[used, None]
        return cls(F * columns / states[:, None], W, mix, np.diag(1 / states), every, used, blended)

    @property
    def states(self) -> int:
        return self.F.shape[1]

    @property
    def supply_mix(self) -> np.ndarray:
        return self.mix if self.blended else np.ones((len(self.mix), 1))

    @property
    def ends(self) -> list[slice]:
        """Where each end of P stands among the unknowns. A subsystem with no states has none."""
        size = triangular(self.states)
        return [slice(k * size, (k + 1) * size) for k in range(self.mix.shape[1]) if size]

    @property
    def own(self) -> int:
        """The number of unknowns in P."""
        return self.mix.shape[1] * triangular(self.states)

    def coefficients(self) -> np.ndarray:
        """-L at each scenario for each basis matrix of P, then of X: (scenarios, variables, size, size)."""
        count, states, size = self.F.shape
        W = self.W[:, None]
        stored = np.zeros((count, triangular(states), size, size))
        stored[:, :, :states] = symmetric_basis(states) @ self.F[:, None]
        supplied = W.mT @ symmetric_basis(W.shape[2]) @ W
        of_P = [-weights[:, None, None, None] * (stored + stored.mT) for weights in self.mix.T]
        return np.concatenate(
            [*of_P, *(weights[:, None, None, None] * supplied for weights in self.supply_mix.T)], axis=1
        )

    def shifted_coefficients(self) -> np.ndarray:
        """-L - t I for the unknowns P, X + t I and t. With X shifted so, t drops out of the coupling."""
        slack = -np.eye(self.F.shape[2]) - self.W.mT @ self.W
        return np.concatenate([self.coefficients(), slack[:, None]], axis=1)

    def unscaled(self, own: np.ndarray, X: np.ndarray) -> Matrices:
        """From the unknowns of P, and X or its ends."""
        P = (
            self.to_solver.T
            @ to_matrices(own.reshape(self.mix.shape[1], triangular(self.states)), self.states)
            @ self.to_solver
        )
        X = (X.reshape(-1, *X.shape[-2:]) / np.outer(self.port_units, self.port_units))[
            :, self.used[:, None], self.used
        ]
        return Matrices((P + P.mT) / 2, (X + X.mT) / 2)


def _balanced_units(jacobian: np.ndarray, port: np.ndarray) -> np.ndarray:
    """Osborne's balancing: each state drives the others about as strongly as they drive it."""
    n = len(jacobian) - 2
    links = (jacobian * np.append(np.ones(n), port[:2]) / np.append(np.ones(n), port[2:4])[:, None]) ** 2
    np.fill_diagonal(links, 0)
    squares = np.ones(n + 2)
    for _ in range(8):
        for k in range(n):
            driven = links[k] @ squares
            driving = links[:, k] @ (1 / squares)
            if driven > 0 and driving > 0:
                squares[k] = np.clip(np.sqrt(driven / driving), 1e-12, 1e12)
    return np.sqrt(squares[:n])


@dataclass(frozen=True)
class Problem:
    """The coupling inequality is asked of each of `networks`, with the mix of the ends of X in a row of
    `mix`.
    """

    locals: list[LocalProblem]
    networks: list[Ports]
    mix: np.ndarray
    port: Port
    quick: bool = False  # any slack will do, as only one operating point is wanted
    is_piece: bool = False  # part of the slack will do, as no region need be wide


class Outcome(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()  # the solver showed that there is no solution
    GAVE_UP = auto()


@dataclass(frozen=True)
class Solution:
    """A solver's word, which only the recheck can confirm."""

    outcome: Outcome
    iterations: int
    matrices: list[Matrices] = field(default_factory=list)
    blame: np.ndarray | None = None  # each subsystem's share in a failure
    trouble: str = ""  # why it gave up
    history: list[tuple[float, float, float]] = field(default_factory=list)  # ADMM's r, s and least t


class Solver(Protocol):
    name: str
    scaled: bool  # whether it wants ports and states in units that suit it

    def keeps_every_bus(self, subsystems: int, port: Port) -> bool:
        """Whether to leave the network sparse, with every bus a subsystem while it solves."""

    def bytes_needed(self, subsystems: int, buses: int, port: Port, ends: int) -> float: ...

    def solve(self, problem: Problem, slot: Slot, budget: Budget) -> Solution: ...
