"""The scenario SDP in the solvers' coordinates, the way back from them, and what a solver must offer."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from kras.inequality.matrices import rates_and_port
from kras.inequality.port import Port
from kras.search.budget import Budget
from kras.search.checkpoint import Slot
from kras.search.ports import NetworkPorts
from kras.system.requirement import STABLE, Requirement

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
    """Symmetric matrices from their weights on `symmetric_basis`."""
    places, _, weights = _triangle(size)
    return (vectors * weights)[..., places]


def to_vectors(matrices: np.ndarray) -> np.ndarray:
    """The weights of their symmetric parts on `symmetric_basis`."""
    size = matrices.shape[-1]
    _, upper, weights = _triangle(size)
    return (matrices + matrices.mT).reshape(*matrices.shape[:-2], size * size)[..., upper] / (2 * weights)


def triangular(size: int) -> int:
    """The free entries of a symmetric matrix with that many rows."""
    return size * (size + 1) // 2


class Matrices(NamedTuple):
    """One subsystem's answer: a stack of the ends of P for each of its local problems, and one of X."""

    P: list[np.ndarray]
    X: np.ndarray


class RealForm(NamedTuple):
    """-L = padding + Σ (Wᵀ X W - Eᵀ P F - Fᵀ P E), over the parts. The axes begin (scenario, part).

    A complex inequality is a real one of twice the size, in two parts.
    """

    E: np.ndarray
    F: np.ndarray
    W: np.ndarray
    padding: np.ndarray  # 1 on the diagonal for a state that a scenario lacks

    @property
    def slack(self) -> np.ndarray:
        """The coefficient of t. The unknown is X + t I, so that t drops out of the coupling."""
        return -np.eye(self.W.shape[-1]) - (self.W.mT @ self.W).sum(axis=1)


@dataclass(frozen=True)
class LocalProblem:
    """F and W at the scenarios that share one storage matrix P, in the solver's coordinates.

    P at a scenario is a mix of one or two unknown matrices, the ends, with the weights in a row of `mix`.
    If it is `blended`, so is X. Of the rows of W, only those in `used` belong to the subsystem's own port.
    On the held side of a limit, P acts only on the states that are `present`.
    """

    F: np.ndarray
    W: np.ndarray
    mix: np.ndarray
    present: np.ndarray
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
        maps: np.ndarray | None = None,
        plain_units: np.ndarray | None = None,
        present: np.ndarray | None = None,
        requirement: Requirement = STABLE,
        scaled: bool = True,
        blended: bool = False,
    ) -> "LocalProblem":
        """`units` are those of the port's entries, and `plain_units` those of (u, y) where they differ.

        `maps` are those of a terminal port. The first scenario sets the units of the states.
        """
        port = Port(len(poles), turn is not None)
        plain = units if plain_units is None else plain_units
        own = _balanced_units(jacobians[0], plain) if scaled else np.ones(jacobians.shape[-1] - 2)
        states = np.concatenate([own, np.tile(units[: port.entries], len(poles))])
        every = np.tile(units, 1 + len(poles))
        used = np.flatnonzero(np.arange(len(every)) % len(units) < port.entries)
        F, own_rows = rates_and_port(jacobians, poles, np, turn, maps)
        kept = np.ones(F.shape[:2])
        if present is not None:
            kept[:, : len(own)] = present
        columns = np.concatenate([states, plain[:2], units[4 : port.entries]])
        W = np.zeros((len(F), len(every), len(columns)))
        W[:, used] = own_rows * columns / every[used, None]
        F = requirement.applied(F) * columns * (kept / states)[:, :, None]
        return cls(F, W, mix, kept, np.diag(1 / states), every, used, blended)

    def for_responses(self, responses: np.ndarray) -> "LocalProblem":
        """Asks only that the supply is positive on these responses of the port. That needs no P."""
        count, _, inputs = responses.shape
        no_states = np.zeros((count, 0, inputs)), responses, np.ones((count, 1)), np.ones((count, 0))
        return LocalProblem(*no_states, np.eye(0), self.port_units, self.used)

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

    @functools.cached_property
    def real_form(self) -> RealForm:
        E = self.present[:, :, None] * np.eye(*self.F.shape[1:])
        padding = np.eye(*self.F.shape[1:]).T @ (np.eye(*self.F.shape[1:]) - E)
        if np.isrealobj(self.F) and np.isrealobj(self.W):
            return RealForm(E[:, None], self.F[:, None], self.W[:, None], padding)
        E, F, W = (
            np.stack([np.block([rows.real, -rows.imag]), np.block([rows.imag, rows.real])], axis=1)
            for rows in (E, self.F, self.W)
        )
        return RealForm(E, F, W, np.kron(np.eye(2)[None], padding))

    def coefficients(self) -> np.ndarray:
        """-L at each scenario for each basis matrix of P, then of X: (scenarios, variables, size, size)."""
        E, F, W = (rows[:, :, None] for rows in self.real_form[:3])
        stored = (E.mT @ symmetric_basis(self.states) @ F).sum(axis=1)
        supplied = (W.mT @ symmetric_basis(W.shape[-2]) @ W).sum(axis=1)
        of_P = [-weights[:, None, None, None] * (stored + stored.mT) for weights in self.mix.T]
        return np.concatenate(
            [*of_P, *(weights[:, None, None, None] * supplied for weights in self.supply_mix.T)], axis=1
        )

    def shifted_coefficients(self) -> np.ndarray:
        """-L - t I for the unknowns P, X + t I and t."""
        return np.concatenate([self.coefficients(), self.real_form.slack[:, None]], axis=1)

    def storage_from(self, own: np.ndarray) -> np.ndarray:
        """The ends of P in the device's own units, from its unknowns."""
        ends = to_matrices(own.reshape(self.mix.shape[1], triangular(self.states)), self.states)
        P = self.to_solver.T @ ends @ self.to_solver
        return (P + P.mT) / 2

    def supply_from(self, X: np.ndarray) -> np.ndarray:
        """The ends of X in the port's own units, from the solver's X or its ends."""
        X = X.reshape(-1, *X.shape[-2:]) / np.outer(self.port_units, self.port_units)
        X = X[:, self.used[:, None], self.used]
        return (X + X.mT) / 2

    def supply_for_solver(self, X: np.ndarray) -> np.ndarray:
        """The way back, for one X."""
        padded = np.zeros((len(self.port_units),) * 2)
        padded[self.used[:, None], self.used] = X
        return padded * np.outer(self.port_units, self.port_units)


def answer(problems: Sequence[LocalProblem], storages: Sequence[np.ndarray], X: np.ndarray) -> Matrices:
    """From the unknowns of each local problem of one subsystem, and the X that they share."""
    ends = [problem.storage_from(own) for problem, own in zip(problems, storages, strict=True)]
    return Matrices(ends, problems[0].supply_from(X))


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
    """Each of `subsystems` has one X, and a P for each of its local problems.

    The coupling inequality is asked of each of `networks`, with the mix of the ends of X in a row of `mix`.
    """

    subsystems: list[list[LocalProblem]]
    networks: list[NetworkPorts]
    mix: np.ndarray
    port: Port
    quick: bool = False  # any slack will do, as only one operating point is wanted
    wide: bool = True  # whether the regions are to reach beyond what is asked, which takes all the slack


class SolverStatus(Enum):
    """How one solve ended."""

    SOLVED = auto()
    INFEASIBLE = auto()  # the solver showed that there is no solution
    GAVE_UP = auto()


@dataclass(frozen=True)
class Solution:
    """A solver's word, which only the recheck can confirm."""

    status: SolverStatus
    iterations: int
    matrices: list[Matrices] = field(default_factory=list)
    blame: np.ndarray | None = None  # each subsystem's share in a failure
    trouble: str = ""  # why it gave up
    history: list[tuple[float, float, float]] = field(default_factory=list)  # ADMM's r, s and least t


class Solver(Protocol):
    """A method for the scenario SDP. It need not be trusted."""

    name: str
    scaled: bool  # whether it wants ports and states in units that suit it

    def keeps_every_bus(self, subsystems: int, port: Port) -> bool:
        """Whether to leave the network sparse, with every bus a subsystem while it solves."""

    def bytes_needed(self, subsystems: int, buses: int, port: Port, ends: int) -> float: ...

    def solve(self, problem: Problem, slot: Slot, budget: Budget) -> Solution: ...
