"""Follows the steady state from the power flow as the loads change."""

import functools
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from kras import limits
from kras.errors import InputError, notify, quoted, some
from kras.grid.network import BranchName
from kras.system.absence import Absence, Cause, Way
from kras.system.conditions import Conditions
from kras.system.dispatch import UnlimitedDispatch, following_generation
from kras.system.equations import Points
from kras.system.fixed_setpoints import FixedSetpoints
from kras.system.limited_dispatch import LimitedDispatch
from kras.system.load_rule import LoadRule, Transfer
from kras.system.study import Study
from kras.system.transfers import transfer_factors
from kras.system.unit_limits import UnitLimits, generating, unit_limits

_ANCHOR_SPACING = 0.1  # of load scale; a longer step might land on another branch


def check_scale(scale: float, what: str = "a load scale") -> None:
    """Refuses a scale that is negative, absurd or no number."""
    if not 0 <= scale <= limits.LOAD_SCALE:
        raise InputError(f"{what} must lie between 0 and {limits.LOAD_SCALE:g}, not {scale:g}")


def load_interval(loads: Any) -> tuple[float, float]:
    """A user's range of load scales, checked."""
    try:
        low, high = map(float, () if isinstance(loads, str) else loads)
    except (TypeError, ValueError):
        raise InputError(f"loads must be two load scales, such as (0.8, 1.2), and not {loads!r}") from None
    check_scale(low)
    check_scale(high)
    if low > high:
        raise InputError(f"the load range {low:g} to {high:g} must have its lower end first")
    return low, high


class _Solver(Protocol):
    """Solves for states of its own, at rows of factors. `Dispatch` says what each method does."""

    start: Points

    def near(self, anchor: Points, factors: np.ndarray) -> tuple[Points, np.ndarray]: ...

    def step(self, start: Points, factors: np.ndarray) -> Points | None: ...

    def finished(self, states: Points, changed: np.ndarray) -> tuple[Points, np.ndarray]: ...

    def obstacle(self, state: Points, *, reached: bool) -> Absence | None: ...


class Loading:
    """The steady states of a study under a rule for the load.

    Methods for many of them also return for each whether it was found, and `absence_at` says why one was not.
    """

    def __init__(self, study: Study, rule: LoadRule | None = None) -> None:
        self.study = study
        self.rule = rule or LoadRule()
        self.network = study.network
        self.outage: BranchName | None = None
        self.scaled = scaled_loads(study, self.rule)
        self._dispatches: dict[bytes, _Solver] = {}
        self._anchors: dict[int, Points | None] = {}
        self._reach = [0.0, np.inf]  # no steady state was found beyond these scales

    @functools.cached_property
    def _solver(self) -> _Solver:
        if self.rule.dispatch:
            return self._dispatch(np.zeros(len(generating(self.study)), bool))
        return FixedSetpoints(self.study)

    def at_scale(self, scale: float) -> Points | None:
        """The steady state at one load scale, if it was found."""
        check_scale(scale)
        points, found = self.at_scales(np.array([scale]))
        return points if found[0] else None

    def at_scales(self, scales: np.ndarray) -> tuple[Points, np.ndarray]:
        """The steady state at each load scale."""
        solver = self._solver
        factors = self._factors_at(scales)
        states = solver.start.repeated(len(scales))
        found = scales == 1
        steps = np.trunc((scales - 1) / _ANCHOR_SPACING).astype(int)
        for step in np.unique(steps[~found]).tolist():
            rows = np.flatnonzero((steps == step) & (scales != 1))
            if (anchor := self._anchor(step)) is None:
                continue
            origin = self._anchor_factors(step)
            states[rows], found[rows] = solver.near(anchor, factors[rows])
            for row in sorted(rows[~found[rows]], key=lambda row: abs(scales[row] - 1)):
                if self._reach[0] <= scales[row] <= self._reach[1]:
                    if (reached := _way(solver, anchor, origin, factors[row]).end) is None:
                        self._reach[int(scales[row] > 1)] = scales[row]
                    else:
                        states[[row]] = anchor = reached
                        found[row] = True
                        origin = factors[row]
        return self._finished(solver, states, factors, found)

    def in_conditions(self, conditions: Conditions, rows: slice = slice(None)) -> tuple[Points, np.ndarray]:
        """The steady state in each of these rows."""
        generation = conditions.for_generation(self.study, rows)
        return self.at_factors(conditions.for_loads(self.study, rows), generation)

    def at_factors(
        self, factors: np.ndarray, generation: np.ndarray | None = None
    ) -> tuple[Points, np.ndarray]:
        """`factors` has a column for each load. `generation` has one for each generating device, or NaN."""
        solver = self._solver_for(generation)
        factors = self._with_generation(factors, generation)
        states, found = solver.near(solver.start, factors)
        for row in np.flatnonzero(~found).tolist():
            if (reached := _way(solver, solver.start, 1.0, factors[row]).end) is not None:
                states[[row]] = reached
                found[row] = True
        return self._finished(solver, states, factors, found)

    def absence_at(self, scale: float) -> Absence:
        """Why no steady state was found at that scale."""
        return _absence(self._solver, self._factors_at(np.array([float(scale)]))[0])

    def absence_in(self, conditions: Conditions, row: int) -> Absence:
        """Why no steady state was found in that row."""
        rows = slice(row, row + 1)
        generation = conditions.for_generation(self.study, rows)
        factors = self._with_generation(conditions.for_loads(self.study, rows), generation)
        return _absence(self._solver_for(generation), factors[0])

    def _solver_for(self, generation: np.ndarray | None) -> _Solver:
        return self._solver if generation is None else self._dispatch(~np.isnan(generation).all(axis=0))

    def _dispatch(self, given: np.ndarray) -> _Solver:
        """`given` marks the generating devices that keep their factors."""
        if (key := given.tobytes()) not in self._dispatches:
            self._dispatches[key] = _dispatch(self.study, self.rule, given)
        return self._dispatches[key]

    def _factors_at(self, scales: np.ndarray) -> np.ndarray:
        if transfer := self.rule.transfer:
            loads = np.ones((len(scales), len(self.scaled)))
            return np.hstack([loads, transfer_factors(self.study, transfer, scales)])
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

    def _anchor(self, step: int) -> Points | None:
        direction = 1 if step > 0 else -1
        self._anchors[0] = self._solver.start
        for k in range(direction, step + direction, direction):
            if k not in self._anchors:
                before = self._anchors[k - direction]
                ends = self._anchor_factors(k - direction), self._anchor_factors(k)
                self._anchors[k] = None if before is None else _way(self._solver, before, *ends).end
        return self._anchors[step]

    def _finished(
        self, solver: _Solver, states: Points, factors: np.ndarray, found: np.ndarray
    ) -> tuple[Points, np.ndarray]:
        equations = self.study.equations
        states[~found] = solver.start
        changed = found & np.any(factors != 1, axis=1)
        points, failed = solver.finished(states, changed)
        points[changed] = equations.centred(points[changed])
        return points, found & ~failed & equations.physical(points.values)


def _dispatch(study: Study, rule: LoadRule, given: np.ndarray) -> _Solver:
    devices = generating(study)
    if not rule.limits:
        unlimited = UnlimitedDispatch(study)
        if not np.any(given & unlimited.slack):
            return unlimited
    bounds = unit_limits(study) if rule.limits else UnitLimits.none(len(devices))
    dispatch = LimitedDispatch(study, bounds, given, rule.transfer)
    if dispatch.overruled.any():
        buses = some(dict.fromkeys(devices[k].bus for k in np.flatnonzero(dispatch.overruled)))
        notify(
            f"the conditions give the power of every unit, so that of the slack bus {buses} cannot be kept: "
            "it makes up the balance and the losses"
        )
    return dispatch


def _way(solver: _Solver, start: Points, origin: np.ndarray | float, factors: np.ndarray) -> Way:
    """Along the straight line from `origin` to `factors`."""

    def attempt(state: Points, share: float) -> Points | None:
        return solver.step(state, factors if share == 1 else origin + share * (factors - origin))

    return Way(start, np.max(np.abs(factors - origin), initial=1e-12), attempt, 2 * _ANCHOR_SPACING)


def _absence(solver: _Solver, factors: np.ndarray) -> Absence:
    way = _way(solver, solver.start, 1.0, factors)
    if obstacle := solver.obstacle(way.last, reached=way.end is not None):
        return obstacle
    return Absence(Cause.FOLD if way.ends_at_fold() else Cause.NOT_FOUND)


def default_dispatch(study: Study) -> bool:
    """Whether generation follows the load unless a user says: where nothing else can take up a change."""
    return bool(study.symmetry.free_islands) and not study.balance


def load_rule(
    study: Study,
    dispatch: bool | None,
    buses: Sequence[int] | None = None,
    areas: Sequence[int] | None = None,
    dispatch_limits: bool | str = "on",
    *,
    transfer: Transfer | None = None,
    conditions: Conditions | None = None,
) -> LoadRule:
    """The rule for a user's options. With None for `dispatch`, the study's default holds.

    The rule has limits only where something is dispatched: also for `conditions` that give generation.
    """
    if dispatch_limits not in (True, False, "on", "off"):
        raise InputError(f"dispatch limits (--dispatch-limits) are on or off, not {quoted(dispatch_limits)}")
    limited = dispatch_limits in (True, "on")
    if transfer:
        if buses is not None or areas is not None or conditions is not None:
            raise InputError(
                "a transfer leaves the loads as they are, so it takes no buses, areas or conditions"
            )
        return LoadRule(True, None, limited, transfer)
    dispatch = default_dispatch(study) if dispatch is None else bool(dispatch)
    limited &= dispatch or bool(conditions and conditions.generators)
    rule = LoadRule(dispatch, _chosen_buses(study, buses, areas), limited)
    scaled_loads(study, rule)
    return rule


def _chosen_buses(
    study: Study, buses: Sequence[int] | None, areas: Sequence[int] | None
) -> tuple[int, ...] | None:
    if buses is None and areas is None:
        return None
    try:
        chosen = {int(bus) for bus in (() if buses is None else buses)}
        wanted = [int(area) for area in (() if areas is None else areas)]
    except (TypeError, ValueError):
        raise InputError("buses and areas are lists of numbers") from None
    grid = study.network.buses
    if unknown := [area for area in dict.fromkeys(wanted) if area not in grid.area]:
        raise InputError(
            f"{study.name} has no area {some(unknown)}; its areas are {some(np.unique(grid.area).tolist())}"
        )
    chosen |= {load.bus for load in study.loads if grid.area[study.network.row[load.bus]] in wanted}
    return tuple(sorted(chosen))


def scaled_loads(study: Study, rule: LoadRule) -> np.ndarray:
    """Which of the study's loads a load scale changes. A transfer changes the voltage at which each draws."""
    buses = [load.bus for load in study.loads]
    if rule.buses is None:
        return np.ones(len(buses), bool)
    if unknown := [bus for bus in rule.buses if bus not in study.network.row]:
        raise InputError(f"{study.name} has no bus {some(unknown)} at which to scale the load")
    if not set(buses) & set(rule.buses):
        raise InputError(f"{study.name} has no load to scale at bus {some(rule.buses)}")
    return np.isin(buses, rule.buses)


def load_in_mw(study: Study, rule: LoadRule) -> tuple[float, float]:
    """The load that a scale changes, and the rest: at other buses, or taken over by devices.

    So the whole is the scale times the first, plus the second. For a transfer, that gives the transfer's MW.
    """
    if rule.transfer:
        return rule.transfer.mw_per_scale, -rule.transfer.mw_per_scale
    drawn = [((load.generation or 0) - load.power).real for load in study.loads]
    scaled = float(np.sum(drawn, where=scaled_loads(study, rule)))
    base = study.network.base_mva
    return base * scaled, base * (float(study.flow.load.real.sum()) - scaled)
