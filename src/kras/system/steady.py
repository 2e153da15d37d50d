"""Steady states with every set-point fixed, and following one step by step as something changes."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import sparse

from kras.newton import Step, newton, sparse_solver
from kras.system.equations import Equations, Points
from kras.system.subsystem import Subsystem
from kras.system.switching import switching_grid

_TOLERANCE = 1e-13  # of the size of an equation's terms
_SHORTEST_STEP = 1e-4
_LONGEST_MOVE = 5.0
_HARMLESS_MOVE = 2e-3  # so short a step may be longer than the one before, as at the corner of a curve
_MOST_SWITCHINGS = 40
_LEAK = 1e-10  # 1/s, in the Jacobian alone: an integrator that nothing drives stays where it is
_DRIFT = 10.0  # a longer step means that some integrator runs on until a limit or an edge stops it
State = TypeVar("State")
Solve = Callable[[np.ndarray], np.ndarray]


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
    """While solving, a `balance` device is a fixed voltage. `with_balance` then gives it its set-points.

    Held limiters come free, and dead bands are left, where the steady state asks for that. The parameters of
    a steady state hold their outputs, and the states that a subsystem's own model leaves out.
    """

    def __init__(self, equations: Equations, balance: Subsystem | None = None) -> None:
        self.equations = equations
        self._balance = balance
        self._switching = switching_grid(equations)
        self._solved = equations
        self._sizes = equations.sizes.copy()
        self._own_entries = np.arange(equations.size)
        leaking = np.empty(0, int)
        if self._switching:
            self._solved = self._switching.equations.on(equations.network)
            self._sizes = self._switching.sizes.copy()
            self._own_entries = self._switching.own_entries
            leaking = self._switching.leaking
        self._held_rows = self._held = np.empty(0, int)
        if balance:
            solved = self._solved
            entries = next(own for subsystem, own in solved.entries.items() if subsystem.name == balance.name)
            voltage = solved.voltages[solved.network.position[balance.bus]]
            speeds = np.array([island.speed for island in solved.islands if voltage[0] in island.pairs], int)
            self._held_rows = np.concatenate([speeds, entries])
            self._held = np.concatenate([speeds, entries[:-2], voltage])
        rows, columns = self._solved.pattern
        self._kept = ~np.isin(rows, self._held_rows)
        self._pattern = (
            np.concatenate([rows[self._kept], self._held_rows, leaking]),
            np.concatenate([columns[self._kept], self._held, leaking]),
        )
        self._fixed_entries = np.append(np.ones(len(self._held)), np.full(len(leaking), -_LEAK))
        self._sizes[self._held_rows] = 1

    def near(self, anchor: Points, parameters: np.ndarray) -> tuple[Points, np.ndarray]:
        """One for each row of parameters, all with the anchor's factorised Jacobian, and which were found."""
        points = Points(anchor.repeated(len(parameters)).values, parameters)
        return self._search(
            points,
            anchor,
            lambda points, solve: self._newton(
                points, lambda values, residual, rows: solve(residual), 60, 1.5
            ),
        )

    def from_start(self, start: Points) -> Points | None:
        """By full Newton steps, as long as they shrink fast enough to stay on the start's branch."""

        def converge(point: Points, first: Solve) -> np.ndarray:
            solvers = [first]

            def step(values: np.ndarray, residual: np.ndarray, rows: np.ndarray) -> np.ndarray:
                solve = (
                    solvers.pop()
                    if solvers
                    else sparse_solver(self._jacobian(Points(values, point.parameters)))
                )
                move = solve(residual)
                short = np.abs(move) < _LONGEST_MOVE * np.maximum(1, np.abs(values))
                return move if short[:, self._own_entries].all() else np.full_like(move, np.nan)

            return self._newton(point, step, 20, 0.7, _HARMLESS_MOVE)

        point, found = self._search(start.repeated(1), start, converge)
        return point if found[0] else None

    def _search(
        self, points: Points, anchor: Points, converge: Callable[[Points, Solve], np.ndarray]
    ) -> tuple[Points, np.ndarray]:
        """Solves with each switch kept on one piece, then moves those that lie elsewhere, and repeats."""
        switching = self._switching
        if switching is None:
            return points, converge(points, sparse_solver(self._jacobian(anchor)))
        found = np.zeros(len(points), bool)
        rows = np.arange(len(points))
        whole = switching.expanded(points)
        with np.errstate(all="ignore"):
            for turn in range(_MOST_SWITCHINGS):
                switched = np.zeros(len(points), bool)
                for alike in switching.on_the_same_pieces(whole, rows):
                    part = whole[alike]
                    at = part[[len(alike) // 2]] if turn or len(points) == 1 else switching.expanded(anchor)
                    solve = sparse_solver(self._jacobian(at))
                    switched[alike] = drifted = self._drift(part, solve)
                    whole[alike] = part
                    if len(alike := alike[~drifted]):
                        part = whole[alike]
                        converged = converge(part, solve)
                        switched[alike] = converged & switching.move_on(part)
                        found[alike] = converged & ~switched[alike]
                        whole[alike] = part
                if not len(rows := np.flatnonzero(switched)):
                    break
            points = Points(points.values, points.parameters.copy())
            points[found] = switching.reduced(whole[found], points[found])
        return points, found

    def _drift(self, points: Points, solve: Solve) -> np.ndarray:
        """In rows with no steady state on their pieces, goes on until a switch moves. Returns those."""
        assert self._switching
        steps = solve(self._residual(points.values, points.parameters))
        lengths = np.max(np.abs(steps) / np.maximum(1, np.abs(points.values)), axis=1)
        drifted = np.zeros(len(points), bool)
        for length in np.geomspace(1e-4, 1e5, 10):
            if not len(rows := np.flatnonzero(~drifted & (lengths > max(_DRIFT, length)))):
                break
            trial = points[rows]
            trial.values[:] -= steps[rows] * (length / lengths[rows, None])
            drifted[rows] = moved = self._switching.move_on(trial)
            points[rows[moved]] = trial[moved]
        return drifted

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
            voltages = np.full(len(rows), complex(*self._solved.nominal.values[0, self._held[-2:]]))
            device, states, found = balance.device.at_other_rests(voltages, currents @ [1, 1j])
            points.values[np.ix_(rows, entries[:-2])] = states
            points.parameters[np.ix_(rows, equations.slots[balance])] = balance.structure.parameter_rows(
                device, len(rows)
            )
            failed[rows] = ~found
        return failed

    def _residual(self, values: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        result = self._solved.residual(Points(values, parameters))
        result[:, self._held_rows] = values[:, self._held] - self._solved.nominal.values[0, self._held]
        if self._switching:  # rounding must not drive an integrator
            result[np.abs(result) < _TOLERANCE / 100 * self._sizes] = 0
        return result

    def _newton(
        self, points: Points, step: Step, most_steps: int, contraction: float, harmless: float = 0.0
    ) -> np.ndarray:
        return newton(
            points.values,
            lambda values, rows: self._residual(values, points.parameters[rows]),
            step,
            self._sizes,
            tolerance=_TOLERANCE,
            most_steps=most_steps,
            contraction=contraction,
            harmless=harmless,
        )

    def _jacobian(self, point: Points) -> sparse.csc_array:
        entries = np.append(self._solved.linearise(point)[1][0, self._kept], self._fixed_entries)
        matrix = sparse.csc_array((entries, self._pattern), (self._solved.size,) * 2)
        matrix.eliminate_zeros()
        return matrix


def completed(equations: Equations, values: np.ndarray) -> Points:
    """These vectors of the system, with the parameters that hold the states which their models leave out.

    A vector that is no steady state of the true models keeps the parameters of the power flow.
    """
    points = equations.at(values)
    if switching_grid(equations):
        steady = SteadyStates(equations)
        for row in range(len(points)):
            if reached := steady.from_start(points[[row]]):
                reached = equations.centred(reached)
                if np.allclose(reached.values, points.values[row], rtol=0, atol=1e-7):
                    points.parameters[row] = reached.parameters
    return points
