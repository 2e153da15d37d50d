"""Many power flows at once, in each of which other generators may be at a limit.

All rows share one factorised Jacobian, in which every plant holds its voltage. A row's plants at a reactive
limit are a correction of low rank to it, so no row needs a factorisation of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kras.grid.flow_equations import TOLERANCE, FlowEquations, Polar
from kras.newton import newton, sparse_solver

# The fixed injections at each node, for a balance of each island, in the rows with these numbers.
Injections = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MOST_STEPS = 60
_MOST_SWITCHES = 12  # within one step
_BALANCE_PASSES = 2
_ON_THE_LIMIT = 1e-10
_LAST_RESERVE = 0.01  # p.u., and as much of what the plant gives


@dataclass(frozen=True)
class Plants:
    """The nodes that hold their voltage while their reactive power lies between `low` and `high`."""

    nodes: np.ndarray
    setpoint: np.ndarray
    low: np.ndarray
    high: np.ndarray


class LimitedFlow:
    """A row of unknowns has the magnitudes, the angles, each plant's reactive power, and each island's
    balance: the active power that it needs beyond its schedule.
    """

    def __init__(self, flow: FlowEquations, plants: Plants, references: np.ndarray) -> None:
        """`references` has a node for each island, whose angle stays."""
        self.flow = flow
        self.plants = plants
        self.references = references
        size = flow.network.size
        self.reactive = 2 * size + np.arange(len(plants.nodes))
        self.balance = 2 * size + len(plants.nodes) + np.arange(len(references))
        admittances = 1 + abs(flow.network.admittance).sum(axis=1)
        self._stiffness = admittances[plants.nodes]
        self._sizes = np.concatenate([admittances, admittances, self._stiffness])

    def packed(self, voltage: Polar) -> np.ndarray:
        """The unknowns of a solution that needs nothing beyond its schedule."""
        reactive = self.flow.generated(voltage).imag[self.plants.nodes]
        return np.concatenate([voltage.magnitude, voltage.angle, reactive, np.zeros(len(self.references))])

    def voltage(self, values: np.ndarray) -> Polar:
        """Of one row of unknowns, or of many."""
        size = self.flow.network.size
        return Polar(values[..., :size], values[..., size : 2 * size])

    def solve_near(
        self, anchor: np.ndarray, count: int, injections: Injections
    ) -> tuple[np.ndarray, np.ndarray]:
        """`count` rows of unknowns, by the Jacobian at the row `anchor`, and which were found."""
        values = np.tile(anchor, (count, 1))
        linearised = _Linearised(self, self.voltage(anchor))
        found = newton(
            values,
            lambda values, rows: self._mismatch(values, injections(values[:, self.balance], rows)),
            lambda values, residual, rows: linearised.step(values, residual, rows, injections),
            self._sizes,
            tolerance=TOLERANCE,
            most_steps=_MOST_STEPS,
            contraction=1.5,
        )
        return values, found

    def last_reserves(self, values: np.ndarray) -> np.ndarray:
        """At one solution: 1 for each plant whose upper limit is about to end the power flow, -1 if lower.

        That is so where a plant is just reaching its limit, and holding it there turns the sign of the
        Jacobian's determinant: its voltage would then have to move the wrong way.
        """
        plants = self.plants
        reactive = values[self.reactive]
        held = np.abs(values[plants.nodes] - plants.setpoint) > _ON_THE_LIMIT
        above, below = plants.high - reactive, reactive - plants.low
        reaching = ~held & (np.minimum(above, below) < _LAST_RESERVE * (1 + np.abs(reactive)))
        linearised = _Linearised(self, self.voltage(values))

        def sign(chosen: np.ndarray) -> float:
            return np.linalg.slogdet(linearised.slopes(np.flatnonzero(chosen))[:, chosen])[0]

        ends = reaching.any() and sign(held) * sign(held | reaching) <= 0
        return np.where(above < below, 1, -1) * (reaching & ends)

    def _mismatch(self, values: np.ndarray, injected: np.ndarray) -> np.ndarray:
        plants = self.plants
        reactive = values[:, self.reactive]
        excess = self.flow.generated(self.voltage(values)) - injected
        excess[:, plants.nodes] -= 1j * reactive
        # This is zero only where a plant holds its voltage, or is at a limit that keeps it from doing so.
        pull = self._stiffness * (plants.setpoint - values[:, plants.nodes])
        control = np.clip(pull, plants.low - reactive, plants.high - reactive)
        return np.hstack([excess.real, excess.imag, control])


class _Linearised:
    """The equations around one solution, in which the plants' voltages are inputs."""

    def __init__(self, limited: LimitedFlow, voltage: Polar) -> None:
        self._limited = limited
        self._size = size = limited.flow.network.size
        nodes = limited.plants.nodes
        by_angle, by_magnitude = limited.flow.derivatives(voltage)
        identity = sparse.eye_array(size, format="csr")
        whole = sparse.hstack(
            [by_magnitude, by_angle, -1j * identity[:, nodes], -identity[:, limited.references]], "csr"
        )
        whole = sparse.vstack([whole.real, whole.imag], "csc")
        self._free = np.setdiff1d(np.arange(whole.shape[1]), np.append(nodes, size + limited.references))
        self._by_plant = whole[:, nodes]
        self._solve = sparse_solver(whole[:, self._free])
        islands = len(limited.references)
        self._reactive = slice(2 * size - islands - len(nodes), 2 * size - islands)
        picks = np.eye(islands, 2 * size, 2 * size - islands)
        self._to_balance = sparse_solver(whole[:, self._free].T)(picks).T
        # How the free unknowns move with a plant's voltage. Only plants that reach a limit need theirs.
        self._responses = np.empty((0, 2 * size))
        self._response_row = np.full(len(nodes), -1)

    def step(
        self, values: np.ndarray, residual: np.ndarray, rows: np.ndarray, injections: Injections
    ) -> np.ndarray:
        limited = self._limited
        plants = limited.plants
        size = self._size
        off_setpoint = values[:, plants.nodes] - plants.setpoint
        mismatch = residual[:, : 2 * size].copy()
        # The Jacobian has the balance at the reference, and units elsewhere may be the ones to supply it.
        balance = values[:, limited.balance]
        injected = injections(balance, rows).real
        for _ in range(_BALANCE_PASSES):
            balance = balance - mismatch @ self._to_balance
            before, injected = injected, injections(balance, rows).real
            mismatch[:, :size] -= injected - before
        moves = self._solve(mismatch - (self._by_plant @ off_setpoint.T).T)
        reactive = values[:, limited.reactive]
        side = ((reactive > plants.high - _ON_THE_LIMIT) & (off_setpoint < 0)).astype(np.int8)
        side -= (reactive < plants.low + _ON_THE_LIMIT) & (off_setpoint > 0)
        deviations = self._deviations(reactive - moves[:, self._reactive], side)
        known = np.flatnonzero(self._response_row >= 0)
        moves -= deviations[:, known] @ self._responses[self._response_row[known]]
        steps = np.zeros_like(values)
        steps[:, self._free] = moves
        steps[:, plants.nodes] = off_setpoint - deviations
        steps[:, limited.balance] += values[:, limited.balance] - balance
        return steps

    def slopes(self, chosen: np.ndarray) -> np.ndarray:
        """A row for each chosen plant: how every plant's reactive power changes with its voltage."""
        if len(new := chosen[self._response_row[chosen] < 0]):
            self._response_row[new] = len(self._responses) + np.arange(len(new))
            self._responses = np.vstack([self._responses, -self._solve(self._by_plant[:, new].T.toarray())])
        return self._responses[self._response_row[chosen], self._reactive]

    def _deviations(self, wanted: np.ndarray, side: np.ndarray) -> np.ndarray:
        """How far each plant's voltage leaves its set-point, if holding them all takes the power `wanted`.

        `side` is a first guess: 1 for a plant at its upper limit, -1 at its lower one, and else 0.
        """
        plants = self._limited.plants
        deviations = np.zeros_like(wanted)
        rows = np.arange(len(wanted))
        for _ in range(_MOST_SWITCHES):
            sides = side[rows]
            lacking = np.where(sides > 0, plants.high, plants.low) - wanted[rows]
            deviations[rows], change = self._held(sides != 0, lacking)
            reactive = wanted[rows] + change
            reached = (reactive > plants.high).astype(np.int8) - (reactive < plants.low)
            side[rows] = np.where(sides == 0, reached, sides * (sides * deviations[rows] <= 0))
            rows = rows[np.any(side[rows] != sides, axis=1)]
            if not len(rows):
                break
        return deviations

    def _held(self, held: np.ndarray, lacking: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The deviations that give the held plants what they lack, and the change in every plant's power."""
        deviations = np.zeros_like(lacking)
        ever = np.flatnonzero(held.any(axis=0))
        if not len(ever):
            return deviations, deviations
        slopes = self.slopes(ever)
        among = slopes[:, ever].T
        counts = held.sum(axis=1)
        for count in np.unique(counts[counts > 0]).tolist():
            alike = np.flatnonzero(counts == count)
            for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * count**2 // 4_000_000)):
                chosen = np.nonzero(held[np.ix_(rows, ever)])[1].reshape(len(rows), count)
                places = rows[:, None], ever[chosen]
                try:
                    matrices = among[chosen[:, :, None], chosen[:, None, :]]
                    deviations[places] = np.linalg.solve(matrices, lacking[places][..., None])[..., 0]
                except np.linalg.LinAlgError:
                    deviations[places] = np.nan
        return deviations, deviations[:, ever] @ slopes
