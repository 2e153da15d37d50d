"""The least change of some parameters that gives every mode the required damping, by eigenvalues.

The unknowns are the logarithms of the parameters' factors, and the sum of their squares is made least.
Only the cases that have been found to limit the damping take part in a solve; the others are checked after
it. The answer is a local optimum.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from kras import progress
from kras.errors import InputError
from kras.grid.network import Network
from kras.system.cases import after_outage
from kras.system.equations import Points
from kras.system.linear_model import LinearModel, linear_models
from kras.system.loading import Loading
from kras.system.requirement import Requirement
from kras.system.retuning import Nudged, Parameter, parameter_values, retuned, retuned_device
from kras.system.spectrum import Spectrum, damping_ratio, worst_side
from kras.system.study import Case, Study
from kras.system.subsystem import Subsystem

_MODES_OF_A_CASE = 8  # that the solver watches
_SLOW = 0.1  # 1/s; keeps a mode's margin smooth as it passes zero
_STEP = 1e-5  # of a logarithm
_PER_CENT = 100.0  # the solver's unit of margin
_PRICE = 300.0  # of a per cent of missing damping, against the sum of squares
_MUCH_MISSING = 3.0  # per cent
_MOST_STEPS, _MOST_ROUNDS = 60, 8
_TOLERANCE = 2e-5  # of a damping ratio
_DIGITS = 4
_LEAST_CHANGE = 1e-3


class Weakest(NamedTuple):
    """The `mode` that has the least `margin` over a requirement, and its `case`.

    Without a steady state there, `mode` is None.
    """

    margin: float
    case: Case
    mode: complex | None

    @property
    def damping(self) -> float | None:
        """The mode's damping ratio."""
        return None if self.mode is None else float(damping_ratio(self.mode))


@dataclass(frozen=True)
class _State:
    """One case at one tuning, with its weakest modes first."""

    case: Case
    network: Network
    point: Points
    model: LinearModel
    spectrum: Spectrum

    def weakest(self, requirement: Requirement) -> np.ndarray:
        values = self.spectrum.values_that_matter
        values = values[values.imag >= 0]
        return values[np.argsort(_margins(values, requirement))[:_MODES_OF_A_CASE]]


def _margins(modes: np.ndarray, requirement: Requirement) -> np.ndarray:
    """For an oscillation, about its damping ratio less the required one. A real mode has one too."""
    return -requirement.shortfall(modes) / np.sqrt(modes.imag**2 + np.minimum(modes.real, 0) ** 2 + _SLOW**2)


def _states(study: Study, cases: Sequence[Case]) -> list[_State | None]:
    """None where no steady state is found. The cases share one rule."""
    scales = sorted({case.load for case in cases})
    points, found = Loading(study, cases[0].rule).at_scales(np.array(scales))
    states: list[_State | None] = []
    for case in cases:
        row = scales.index(case.load)
        network, point = study.network, points[[row]] if found[row] else None
        if case.outage and point:
            network, point = after_outage(study, case.outage, point)
        states.append(_State(case, network, point, *worst_side(study, point, network)) if point else None)
    return states


def weakest_modes(study: Study, cases: Sequence[Case], requirement: Requirement) -> list[Weakest]:
    """One for each case, the weakest first."""
    found = []
    for case, state in zip(cases, _states(study, cases), strict=True):
        modes = state.weakest(requirement) if state else None
        if modes is None:
            found.append(Weakest(-1.0, case, None))
        elif len(modes):
            found.append(Weakest(float(_margins(modes, requirement)[0]), case, complex(modes[0])))
    return sorted(found, key=lambda weakest: weakest.margin)


class Tuner:
    """Tunes the parameters within their `bounds`, over `cases` that each have a steady state.

    It remembers its last answer, so a slightly stricter requirement costs little.
    """

    def __init__(
        self, study: Study, bounds: Mapping[Parameter, tuple[float, float]], cases: Sequence[Case]
    ) -> None:
        self._study, self._cases, self._bounds = study, cases, dict(bounds)
        given = parameter_values(study)
        self._given = np.array([given[parameter] for parameter in bounds])
        self._limits = np.sort(np.log(np.array(list(bounds.values())) / self._given[:, None]), axis=1)
        self._logs = np.clip(0, *self._limits.T)
        self._watched: list[Case] = []

    def least_change(self, requirement: Requirement) -> tuple[dict[Parameter, float], Weakest]:
        """The values that change, rounded, and the weakest mode with them.

        Where the requirement cannot be met, they are those that came nearest.
        """
        best = None
        with progress.task("Tuning") as advance:
            for solves in range(_MOST_ROUNDS + 1):
                values = self._rounded(self._logs)
                weakest = weakest_modes(retuned(self._study, values), self._cases, requirement)[0]
                stuck = (
                    best and weakest.case in self._watched and weakest.margin < best[1].margin + _TOLERANCE
                )
                if best is None or weakest.margin > best[1].margin:
                    best = values, weakest
                if weakest.margin > -_TOLERANCE or stuck or solves == _MOST_ROUNDS:
                    break
                self._watched = list(dict.fromkeys([*self._watched, weakest.case]))
                given = dict(zip(self._bounds, self._given.tolist(), strict=True))
                margins = _Margins(self._study, given, self._watched, requirement)
                self._logs = _solve(margins, self._logs, self._limits, advance)
        assert best is not None
        return best

    def _rounded(self, logs: np.ndarray) -> dict[Parameter, float]:
        values = {}
        for (parameter, ends), given, log in zip(self._bounds.items(), self._given, logs, strict=True):
            value = given if abs(log) < _LEAST_CHANGE else float(f"{given * np.exp(log):.{_DIGITS}g}")
            if (value := float(np.clip(value, *ends))) != given:
                values[parameter] = value
        return values


class _Margins:
    """Those of the weakest modes of some cases, in per cent, as functions of the logarithms."""

    def __init__(
        self, study: Study, given: Mapping[Parameter, float], cases: Sequence[Case], requirement: Requirement
    ) -> None:
        self._study, self._given, self._cases, self._requirement = study, given, cases, requirement
        self._last: tuple[bytes, Study, list[_State | None]] | None = None

    def _values(self, logs: np.ndarray) -> dict[Parameter, float]:
        return {
            key: value * math.exp(log) for (key, value), log in zip(self._given.items(), logs, strict=True)
        }

    def _at(self, logs: np.ndarray) -> tuple[Study, list[_State | None]]:
        if not self._last or self._last[0] != logs.tobytes():
            try:
                study = retuned(self._study, self._values(logs))
                self._last = logs.tobytes(), study, _states(study, self._cases)
            except InputError:  # values that a model refuses, from which the solver must step back
                self._last = logs.tobytes(), self._study, [None] * len(self._cases)
        return self._last[1:]

    def __call__(self, logs: np.ndarray) -> np.ndarray:
        margins = np.ones((len(self._cases), _MODES_OF_A_CASE))
        for row, state in zip(margins, self._at(logs)[1], strict=True):
            own = _margins(state.weakest(self._requirement), self._requirement) if state else -row
            row[: len(own)] = own
        return _PER_CENT * margins.ravel()

    def slopes(self, logs: np.ndarray) -> np.ndarray:
        study, states = self._at(logs)
        slopes = np.zeros((len(states), _MODES_OF_A_CASE, len(logs)))
        changes = {
            row: _ModeChanges(study, state, self._requirement) for row, state in enumerate(states) if state
        }
        for column, (parameter, value) in enumerate(self._values(logs).items()):
            with contextlib.suppress(InputError):  # at the edge of what its model takes, it stays
                device = retuned_device(study, parameter.device, {parameter.name: value * math.exp(_STEP)})
                for row, change in changes.items():
                    slopes[row, : len(change.modes), column] = change.of_margins(device) / _STEP
        return _PER_CENT * slopes.reshape(-1, len(logs))


class _ModeChanges:
    """To first order, from the modes' eigenvectors and the change in the Jacobian."""

    def __init__(self, study: Study, state: _State, requirement: Requirement) -> None:
        self._state, self._requirement = state, requirement
        self._nudged = Nudged(study, state.case, state.network, state.point)
        self.modes = state.weakest(requirement)
        vectors = [state.model.pencil.eigenvectors(mode) for mode in self.modes]
        self._right, self._left = (np.hstack(side) for side in zip(*vectors, strict=True))

    def of_margins(self, device: tuple[Subsystem, dict[str, Any]]) -> np.ndarray:
        before = self._state.model
        sides = linear_models(*self._nudged.by(*device), self._state.network)
        if alike := [side for side in sides if side.state_names == before.state_names]:
            change = min(
                (side.pencil.jacobian - before.pencil.jacobian for side in alike), key=lambda m: abs(m).sum()
            )
            moved = self.modes + np.sum(self._left * (change @ self._right), axis=0)
        else:
            moved = np.array([sides[0].pencil.eigenvalue_near(mode) for mode in self.modes])
        moved.imag[self.modes.imag == 0] = 0
        return _margins(moved, self._requirement) - _margins(self.modes, self._requirement)


def _solve(margins: _Margins, start: np.ndarray, limits: np.ndarray, advance: progress.Advance) -> np.ndarray:
    """Sequential quadratic programming. The last unknown is the damping that is missing, at a high price."""
    best = math.inf, start
    missing = max(0, -margins(start).min())
    # Where much is missing, a sliver of it is not worth a large change.
    price = _PRICE / max(1, missing / _MUCH_MISSING)

    def constraints(unknowns: np.ndarray) -> np.ndarray:
        nonlocal best
        logs = unknowns[:-1]
        found = margins(logs)
        if (cost := logs @ logs + price * max(0, -found.min() - _PER_CENT * _TOLERANCE / 4)) < best[0]:
            best = cost, logs.copy()
        return found + unknowns[-1]

    def slopes(unknowns: np.ndarray) -> np.ndarray:
        advance(1)
        found = margins.slopes(unknowns[:-1])
        return np.column_stack([found, np.ones(len(found))])

    minimize(
        lambda unknowns: (unknowns[:-1] @ unknowns[:-1] + price * unknowns[-1]) / 2,
        np.append(start, missing),
        jac=lambda unknowns: np.append(unknowns[:-1], price / 2),
        bounds=[*limits, (0, None)],
        constraints={"type": "ineq", "fun": constraints, "jac": slopes},
        method="SLSQP",
        options={"maxiter": _MOST_STEPS, "ftol": 1e-3},
    )
    return best[1]
