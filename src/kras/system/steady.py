"""Steady states with every set-point fixed, and following one step by step as something changes."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import sparse

from kras.newton import newton, sparse_solver
from kras.system.equations import Equations, Points
from kras.system.subsystem import Subsystem

_TOLERANCE = 1e-13  # of the size of an equation's terms
_SHORTEST_STEP = 1e-4
_LONGEST_MOVE = 5.0
State = TypeVar("State")


def follow(
    start: State, distance: float, attempt: Callable[[State, float], State | None], step: float
) -> State | None:
    """`attempt(state, share)` solves at that share of the way, from a state near it.

    None where the way ends.
    """
    state = start
    done = 0.0
    longest = step
    while done < distance:
        target = min(distance, done + step)
        if (reached := attempt(state, target / distance)) is not None:
            state = reached
            done = target
            step = min(1.5 * step, longest * max(1, done / 2))
        elif (step := (target - done) / 3) < _SHORTEST_STEP:
            return None
    return state


class SteadyStates:
    """While solving, a `balance` device is a fixed voltage. `with_balance` then gives it its set-points."""

    def __init__(self, equations: Equations, balance: Subsystem | None = None) -> None:
        self.equations = equations
        self._balance = balance
        self._held_rows = self._held = np.empty(0, int)
        if balance:
            voltage = equations.voltages[equations.network.position[balance.bus]]
            speeds = np.array(
                [island.speed for island in equations.islands if voltage[0] in island.pairs], int
            )
            self._held_rows = np.concatenate([speeds, equations.entries[balance]])
            self._held = np.concatenate([speeds, equations.entries[balance][:-2], voltage])
        rows, columns = equations.pattern
        self._kept = ~np.isin(rows, self._held_rows)
        self._pattern = (
            np.append(rows[self._kept], self._held_rows),
            np.append(columns[self._kept], self._held),
        )
        self._sizes = equations.sizes.copy()
        self._sizes[self._held_rows] = 1

    def near(self, anchor: Points, parameters: np.ndarray) -> tuple[Points, np.ndarray]:
        """One for each row of parameters, all with the anchor's factorised Jacobian, and which were found."""
        points = Points(anchor.repeated(len(parameters)).values, parameters)
        solve = sparse_solver(self._jacobian(anchor))
        return points, self._newton(points, lambda values, residual, rows: solve(residual), 60, 1.5)

    def from_start(self, start: Points) -> Points | None:
        """By full Newton steps, as long as they shrink fast enough to stay on the start's branch."""

        def step(values: np.ndarray, residual: np.ndarray, rows: np.ndarray) -> np.ndarray:
            move = sparse_solver(self._jacobian(Points(values, start.parameters)))(residual)
            return np.where(np.abs(move) < _LONGEST_MOVE * np.maximum(1, np.abs(values)), move, np.nan)

        point = start.repeated(1)
        return point if self._newton(point, step, 20, 0.7)[0] else None

    def with_balance(self, points: Points, changed: np.ndarray) -> np.ndarray:
        """Puts the balance device at rest in the changed rows. Returns the rows in which it cannot be."""
        balance = self._balance
        equations = self.equations
        rows = np.flatnonzero(changed)
        failed = np.zeros(len(points), bool)
        if balance and len(rows):
            entries = equations.entries[balance]
            parameters, z = equations.local(balance, points[rows])
            currents = -z[:, -2:]
            if balance.device.port == "voltage":  # what the bus lacks, and what the device gives already
                lacking = equations.residual(points[rows])[:, entries[-2:]]
                currents = lacking - balance.structure.evaluate(parameters, z)[:, -2:]
            voltages = np.full(len(rows), complex(*equations.nominal.values[0, self._held[-2:]]))
            device, states, found = balance.device.at_other_rests(voltages, currents @ [1, 1j])
            points.values[np.ix_(rows, entries[:-2])] = states
            points.parameters[np.ix_(rows, equations.slots[balance])] = balance.structure.parameter_rows(
                device, len(rows)
            )
            failed[rows] = ~found
        return failed

    def _newton(
        self, points: Points, step: Callable[..., np.ndarray], most_steps: int, contraction: float
    ) -> np.ndarray:
        def residual(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
            result = self.equations.residual(Points(values, points.parameters[rows]))
            result[:, self._held_rows] = values[:, self._held] - self.equations.nominal.values[0, self._held]
            return result

        return newton(
            points.values,
            residual,
            step,
            self._sizes,
            tolerance=_TOLERANCE,
            most_steps=most_steps,
            contraction=contraction,
        )

    def _jacobian(self, point: Points) -> sparse.csc_array:
        entries = np.append(self.equations.linearise(point)[1][0, self._kept], np.ones(len(self._held)))
        matrix = sparse.csc_array((entries, self._pattern), (self.equations.size,) * 2)
        matrix.eliminate_zeros()
        return matrix
