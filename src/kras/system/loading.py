"""Follows the steady state from the power flow as the loads change."""

import functools
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from kras import limits
from kras.errors import InputError, some
from kras.system.conditions import Conditions
from kras.system.dispatch import Dispatch, following_generation, generating
from kras.system.equations import Points
from kras.system.steady import SteadyStates, follow
from kras.system.study import LoadRule, Study

_ANCHOR_SPACING = 0.1  # of load scale; a longer step might land on another branch


def check_scale(scale: float, what: str = "a load scale") -> None:
    if not 0 <= scale <= limits.LOAD_SCALE:
        raise InputError(f"{what} must lie between 0 and {limits.LOAD_SCALE:g}, not {scale:g}")


class _Solver(Protocol):
    """Solves for rows of unknowns of its own, at rows of factors."""

    start: np.ndarray

    def near(
        self, anchor: np.ndarray, anchor_factors: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def step(self, start: np.ndarray, factors: np.ndarray) -> np.ndarray | None: ...

    def finished(
        self, values: np.ndarray, factors: np.ndarray, changed: np.ndarray
    ) -> tuple[Points, np.ndarray]: ...


class _FixedSetpoints:
    """The governors, the droops or the balance device take up the change."""

    def __init__(self, study: Study) -> None:
        self._equations = study.equations
        self._steady = SteadyStates(study.equations, study.balance)
        self.start = study.equations.nominal.values

    def near(
        self, anchor: np.ndarray, anchor_factors: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        points, found = self._steady.near(
            Points(anchor, self._parameters(anchor_factors[None])), self._parameters(factors)
        )
        return points.values, found

    def step(self, start: np.ndarray, factors: np.ndarray) -> np.ndarray | None:
        point = self._steady.from_start(Points(start, self._parameters(factors[None])))
        return None if point is None else point.values

    def finished(
        self, values: np.ndarray, factors: np.ndarray, changed: np.ndarray
    ) -> tuple[Points, np.ndarray]:
        points = Points(values, self._parameters(factors))
        return points, self._steady.with_balance(points, changed)

    def _parameters(self, factors: np.ndarray) -> np.ndarray:
        parameters = np.repeat(self._equations.nominal.parameters, len(factors), axis=0)
        parameters[:, self._equations.load_slots] = factors
        return parameters


class Loading:
    """Each method returns steady states, and for each whether it was found."""

    def __init__(self, study: Study, rule: LoadRule | None = None) -> None:
        self.study = study
        self.rule = rule or LoadRule()
        self.scaled = scaled_loads(study, self.rule)
        self._anchors: dict[int, np.ndarray | None] = {}
        self._reach = [0.0, np.inf]  # no steady state was found beyond these scales

    @functools.cached_property
    def _dispatch(self) -> _Solver:
        return Dispatch(self.study)

    @functools.cached_property
    def _solver(self) -> _Solver:
        return self._dispatch if self.rule.dispatch else _FixedSetpoints(self.study)

    def at_scale(self, scale: float) -> Points | None:
        check_scale(scale)
        points, found = self.at_scales(np.array([scale]))
        return points if found[0] else None

    def at_scales(self, scales: np.ndarray) -> tuple[Points, np.ndarray]:
        factors = self._factors_at(scales)
        values = np.repeat(self._solver.start, len(scales), axis=0)
        found = scales == 1
        steps = np.trunc((scales - 1) / _ANCHOR_SPACING).astype(int)
        for step in np.unique(steps[~found]).tolist():
            rows = np.flatnonzero((steps == step) & (scales != 1))
            if (anchor := self._anchor(step)) is None:
                continue
            origin = self._anchor_factors(step)
            values[rows], found[rows] = self._solver.near(anchor, origin, factors[rows])
            for row in sorted(rows[~found[rows]], key=lambda row: abs(scales[row] - 1)):
                if self._reach[0] <= scales[row] <= self._reach[1]:
                    if (reached := _follow(self._solver, anchor, origin, factors[row])) is None:
                        self._reach[int(scales[row] > 1)] = scales[row]
                    else:
                        values[row] = reached
                        found[row] = True
                        anchor = reached
                        origin = factors[row]
        return self._finished(self._solver, values, factors, found)

    def in_conditions(self, conditions: Conditions, rows: slice = slice(None)) -> tuple[Points, np.ndarray]:
        generation = conditions.for_generation(self.study, rows)
        return self.at_factors(conditions.for_loads(self.study, rows), generation)

    def at_factors(
        self, factors: np.ndarray, generation: np.ndarray | None = None
    ) -> tuple[Points, np.ndarray]:
        """`factors` has a column for each load. `generation` has one for each generating device, or NaN."""
        solver = self._solver if generation is None else self._dispatch
        factors = self._with_generation(factors, generation)
        ones = np.ones(factors.shape[1])
        values, found = solver.near(solver.start, ones, factors)
        for row in np.flatnonzero(~found):
            if (reached := _follow(solver, solver.start, ones, factors[row])) is not None:
                values[row] = reached
                found[row] = True
        return self._finished(solver, values, factors, found)

    def _factors_at(self, scales: np.ndarray) -> np.ndarray:
        return self._with_generation(np.where(self.scaled, scales[:, None], 1.0), None)

    def _with_generation(self, factors: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        if given is None and not self.rule.dispatch:
            return factors
        generation = np.ones((len(factors), len(generating(self.study))))
        if self.rule.dispatch:
            generation = following_generation(self.study, factors)
        return np.hstack(
            [factors, generation if given is None else np.where(np.isnan(given), generation, given)]
        )

    def _anchor_factors(self, step: int) -> np.ndarray:
        return self._factors_at(np.array([1 + step * _ANCHOR_SPACING]))[0]

    def _anchor(self, step: int) -> np.ndarray | None:
        direction = 1 if step > 0 else -1
        self._anchors[0] = self._solver.start
        for k in range(direction, step + direction, direction):
            if k not in self._anchors:
                before = self._anchors[k - direction]
                ends = self._anchor_factors(k - direction), self._anchor_factors(k)
                self._anchors[k] = None if before is None else _follow(self._solver, before, *ends)
        return self._anchors[step]

    def _finished(
        self, solver: _Solver, values: np.ndarray, factors: np.ndarray, found: np.ndarray
    ) -> tuple[Points, np.ndarray]:
        equations = self.study.equations
        values[~found] = solver.start
        changed = found & np.any(factors != 1, axis=1)
        points, failed = solver.finished(values, factors, changed)
        points[changed] = equations.centred(points[changed])
        return points, found & ~failed & equations.physical(points.values)


def _follow(solver: _Solver, start: np.ndarray, origin: np.ndarray, factors: np.ndarray) -> np.ndarray | None:
    """Along the straight line from `origin` to `factors`."""

    def attempt(values: np.ndarray, share: float) -> np.ndarray | None:
        return solver.step(values, factors if share == 1 else origin + share * (factors - origin))

    return follow(start, np.max(np.abs(factors - origin), initial=1e-12), attempt, 2 * _ANCHOR_SPACING)


def load_rule(
    study: Study, dispatch: bool, buses: Sequence[int] | None, areas: Sequence[int] | None
) -> LoadRule:
    if buses is None and areas is None:
        return LoadRule(bool(dispatch))
    try:
        chosen = {int(bus) for bus in (() if buses is None else buses)}
        wanted = [int(area) for area in (() if areas is None else areas)]
    except (TypeError, ValueError):
        raise InputError("buses and areas are lists of numbers") from None
    grid = study.network.buses
    if unknown := [area for area in wanted if area not in grid.area]:
        raise InputError(
            f"{study.name} has no area {some(unknown)}; its areas are {some(np.unique(grid.area).tolist())}"
        )
    chosen |= {load.bus for load in study.loads if grid.area[study.network.row[load.bus]] in wanted}
    rule = LoadRule(bool(dispatch), tuple(sorted(chosen)))
    scaled_loads(study, rule)
    return rule


def scaled_loads(study: Study, rule: LoadRule) -> np.ndarray:
    """Which of the study's loads a load scale changes."""
    buses = [load.bus for load in study.loads]
    if rule.buses is None:
        return np.ones(len(buses), bool)
    if unknown := [bus for bus in rule.buses if bus not in study.network.row]:
        raise InputError(f"{study.name} has no bus {some(unknown)} at which to scale the load")
    if not set(buses) & set(rule.buses):
        raise InputError(f"{study.name} has no load to scale at bus {some(rule.buses)}")
    return np.isin(buses, rule.buses)


def load_in_mw(study: Study, rule: LoadRule) -> tuple[float, float]:
    """The load that a scale changes, and the rest: at other buses, or taken over by devices."""
    drawn = [((load.generation or 0) - load.power).real for load in study.loads]
    scaled = float(np.sum(drawn, where=scaled_loads(study, rule)))
    base = study.network.base_mva
    return base * scaled, base * (float(study.flow.load.real.sum()) - scaled)
