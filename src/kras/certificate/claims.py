"""What a certificate claims to cover.

Each claim gives its own operating points, to the search and the recheck.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from kras.grid.network import BranchName, Network
from kras.newton import sparse_solver
from kras.system.absence import Absence
from kras.system.cases import OutageLoading, no_equilibrium
from kras.system.conditions import Conditions
from kras.system.corners import scales_with_corners
from kras.system.equations import Points, Rows
from kras.system.loading import Loading
from kras.system.requirement import Requirement
from kras.system.steady import completed
from kras.system.study import Case, LoadRule, Study

SCALE_SPACING = 0.005
_ROWS_AT_ONCE = 512  # at least
_NUMBERS_AT_ONCE = 10**7
_NEAREST_ROOT = 1e-7  # how far from a true equilibrium a saved one may be


@dataclass(frozen=True)
class OperatingPoints:
    """Steady states, each on its network. Where one was not `found`, `why_missing` can say why."""

    points: Points
    found: np.ndarray
    places: list[str]  # for messages, such as "at load scale 1.2"
    networks: list[Network]
    loads: np.ndarray  # the load scale, or the factor on the whole load; it picks a piece's blend
    absences: Mapping[str, Callable[[], Absence]] = field(default_factory=dict)  # by place; each is slow

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, rows: Rows) -> "OperatingPoints":
        chosen = np.arange(len(self))[rows]
        places = [self.places[row] for row in chosen]
        networks = [self.networks[row] for row in chosen]
        return OperatingPoints(
            self.points[chosen], self.found[chosen], places, networks, self.loads[chosen], self.absences
        )

    @staticmethod
    def joined(parts: Sequence["OperatingPoints"]) -> "OperatingPoints":
        return OperatingPoints(
            Points.joined([part.points for part in parts]),
            np.concatenate([part.found for part in parts]),
            [place for part in parts for place in part.places],
            [network for part in parts for network in part.networks],
            np.concatenate([part.loads for part in parts]),
            {place: absence for part in parts for place, absence in part.absences.items()},
        )

    def absence(self, row: int) -> Absence:
        """Why that steady state is missing, as far as that is known."""
        return self.absences.get(self.places[row], Absence)()

    def why_missing(self, study: Study, row: int) -> str:
        """The same as a sentence, with advice."""
        return no_equilibrium(study, self.places[row], self.absence(row))


def _absences(
    places: list[str], found: np.ndarray, why: Callable[[Any], Absence], arguments: Sequence[Any]
) -> dict[str, Callable[[], Absence]]:
    return {places[row]: functools.partial(why, arguments[row]) for row in np.flatnonzero(~found).tolist()}


class Claim(Protocol):
    """Some operating points, and the words for them."""

    def describe(self, study: Study) -> str: ...

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        """In batches of bounded size."""


def _batches(count: int, study: Study) -> Iterator[slice]:
    """Large batches spare Python's overhead, and small ones the memory."""
    numbers = study.equations.size + study.equations.nominal.parameters.size
    rows = int(np.clip(_NUMBERS_AT_ONCE // numbers, _ROWS_AT_ONCE, 4 * _ROWS_AT_ONCE))
    return (slice(start, start + rows) for start in range(0, count, rows))


class OwnEquilibrium:
    """The one at which the study's devices were put at rest."""

    def describe(self, study: Study) -> str:
        return "the power flow's equilibrium" if study.case == Case() else f"the equilibrium {study.case}"

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        yield OperatingPoints(
            study.equations.nominal, np.ones(1, bool), [str(study.case)], [study.network], np.ones(1)
        )


@dataclass(frozen=True, eq=False)
class LoadScales:
    """The steady states along the load, or along a transfer."""

    scales: np.ndarray
    rule: LoadRule

    def describe(self, study: Study) -> str:
        return self.rule.span_words(*self.scales[[0, -1]].tolist()) + self.rule.qualifier

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        return _along(Loading(study, self.rule), self.scales, study.network)


def _along(loading: Loading, scales: np.ndarray, network: Network) -> Iterator[OperatingPoints]:
    """At these scales, and on both sides of every corner between them."""
    every = scales_with_corners(loading, scales)
    for rows in _batches(len(every), loading.study):
        own = every[rows]
        points, found = loading.at_scales(own)
        if outage := loading.outage:
            places = [str(Case(scale, loading.rule, outage)) for scale in own.tolist()]
        else:
            places = [f"at {loading.rule.scale_words(scale)}" for scale in own]
        absences = _absences(places, found, loading.absence_at, own.tolist())
        yield OperatingPoints(points, found, places, [network] * len(own), own, absences)


@dataclass(frozen=True, eq=False)
class OtherEquilibria:
    """Further roots of the same equations, each a vector of the whole system."""

    values: tuple[np.ndarray, ...]

    def describe(self, study: Study) -> str:
        return f"{len(self.values)} more {'equilibria' if len(self.values) > 1 else 'equilibrium'}"

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        """These come from a file, so a small residual is not enough: Newton's step must be short too."""
        equations = study.equations
        count = len(self.values)
        points = equations.nominal.repeated(count)
        found = np.zeros(count, bool)
        for row, values in enumerate(self.values):
            if len(values) == equations.size:
                points[[row]] = completed(equations, values)
                with np.errstate(all="ignore"):
                    residual = equations.residual(points[[row]])
                    residual[:, equations.grid_size :] = 0
                    step = sparse_solver(equations.jacobian(points[[row]]))(residual)
                found[row] = np.abs(step).max() < _NEAREST_ROOT
        places = [f"at equilibrium {row + 2}" for row in range(count)]
        found &= equations.physical(points.values)
        yield OperatingPoints(points, found, places, [study.network] * count, np.ones(count))


@dataclass(frozen=True, eq=False)
class ConditionRows:
    """The steady state in each operating condition."""

    conditions: Conditions
    rule: LoadRule

    def describe(self, study: Study) -> str:
        count = len(self.conditions)
        noun = "condition" if count == 1 else "conditions"
        return f"{count} operating {noun}" + LoadRule(self.rule.dispatch).qualifier

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        loading = Loading(study, self.rule)
        totals = self.conditions.total_load(study)
        for rows in _batches(len(totals), study):
            places = [f"in {self.conditions.label(row)}" for row in range(len(totals))[rows]]
            points, found = loading.in_conditions(self.conditions, rows)
            absences = _absences(
                places,
                found,
                functools.partial(loading.absence_in, self.conditions),
                range(len(totals))[rows],
            )
            yield OperatingPoints(
                points, found, places, [study.network] * len(places), totals[rows], absences
            )


@dataclass(frozen=True, eq=False)
class BranchOutages:
    """The steady state with each branch out, at the power flow's load or from each of some `scales`."""

    branches: tuple[BranchName, ...]
    scales: np.ndarray | None = None
    rule: LoadRule = LoadRule()

    def describe(self, study: Study) -> str:
        count = len(self.branches)
        words = f"the outage of branch {self.branches[0]}" if count == 1 else f"{count} outages"
        if self.scales is None:
            return words
        return f"{words} at {LoadScales(self.scales, self.rule).describe(study)}"

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        loading = Loading(study, self.rule)
        scales = np.ones(1) if self.scales is None else self.scales
        parts: list[OperatingPoints] = []
        for name in self.branches:
            after = OutageLoading(loading, name)
            parts += _along(after, scales, after.network)
            if sum(map(len, parts)) >= _ROWS_AT_ONCE:
                yield OperatingPoints.joined(parts)
                parts = []
        if parts:
            yield OperatingPoints.joined(parts)


@dataclass(frozen=True, eq=False)
class Claims:
    """What a certificate or a piece covers. A certificate also covers its study's own equilibrium."""

    loads: tuple[float, float] | None = None
    box: float | None = None
    equilibria: tuple[np.ndarray, ...] = ()  # each a vector of the whole system
    conditions: Conditions | None = None
    outages: tuple[BranchName, ...] = ()
    rule: LoadRule = LoadRule()
    outage_loads: tuple[float, float] | None = None  # each outage is at every load scale of this range
    proved_loads: tuple[float, float] | None = None  # every scale of this range, by it or by its pieces

    def load_scales(self) -> np.ndarray:
        """Those at which the range of loads is checked."""
        return np.empty(0) if self.loads is None else _scales_between(*self.loads)

    def of_points(self) -> list[Claim]:
        """All but the box."""
        claims: list[Claim] = [LoadScales(self.load_scales(), self.rule)] if self.loads else []
        claims += [OtherEquilibria(self.equilibria)] if self.equilibria else []
        claims += [ConditionRows(self.conditions, self.rule)] if self.conditions else []
        scales = _scales_between(*self.outage_loads) if self.outage_loads else None
        return claims + ([BranchOutages(self.outages, scales, self.rule)] if self.outages else [])


def _scales_between(low: float, high: float) -> np.ndarray:
    return np.linspace(low, high, 1 + int(np.ceil((high - low) / SCALE_SPACING)))


def with_requirement(claim: str, requirement: Requirement) -> str:
    """The words of a claim, with what it says beyond stability."""
    return f"{claim}, with {requirement} in every mode" if requirement else claim


def box_claim(radius: float) -> str:
    """The words for a box around the operating point."""
    return f"the box of radius {radius:g}"
