"""What a certificate claims to cover.

Each claim gives its own operating points, to the search and the recheck.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kras.grid.network import BranchName, Network
from kras.newton import sparse_solver
from kras.system.cases import after_outage
from kras.system.conditions import Conditions
from kras.system.equations import Points, Rows
from kras.system.loading import Loading
from kras.system.study import Case, LoadRule, Study

SCALE_SPACING = 0.005
_ROWS_AT_ONCE = 512
_NEAREST_ROOT = 1e-7  # how far from a true equilibrium a saved one may be


@dataclass(frozen=True)
class OperatingPoints:
    points: Points
    found: np.ndarray
    places: list[str]  # for messages, such as "at load scale 1.2"
    networks: list[Network]
    loads: np.ndarray  # the load scale, or the factor on the whole load; it picks a piece's blend

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, rows: Rows) -> "OperatingPoints":
        chosen = np.arange(len(self))[rows]
        places = [self.places[row] for row in chosen]
        networks = [self.networks[row] for row in chosen]
        return OperatingPoints(self.points[chosen], self.found[chosen], places, networks, self.loads[chosen])

    @staticmethod
    def joined(parts: Sequence["OperatingPoints"]) -> "OperatingPoints":
        return OperatingPoints(
            Points.joined([part.points for part in parts]),
            np.concatenate([part.found for part in parts]),
            [place for part in parts for place in part.places],
            [network for part in parts for network in part.networks],
            np.concatenate([part.loads for part in parts]),
        )


class Claim(Protocol):
    def describe(self, study: Study) -> str: ...

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        """In batches of bounded size."""


def _batches(count: int) -> Iterator[slice]:
    return (slice(start, start + _ROWS_AT_ONCE) for start in range(0, count, _ROWS_AT_ONCE))


class OwnEquilibrium:
    def describe(self, study: Study) -> str:
        return "the power flow's equilibrium" if study.case == Case() else f"the equilibrium {study.case}"

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        yield OperatingPoints(
            study.equations.nominal, np.ones(1, bool), [str(study.case)], [study.network], np.ones(1)
        )


@dataclass(frozen=True, eq=False)
class LoadScales:
    scales: np.ndarray
    rule: LoadRule

    def describe(self, study: Study) -> str:
        low, high = self.scales[[0, -1]]
        return (
            f"load scale {low:g}" if len(self.scales) == 1 else f"load scales {low:g} to {high:g}"
        ) + _under(self.rule)

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        loading = Loading(study, self.rule)
        for rows in _batches(len(self.scales)):
            scales = self.scales[rows]
            places = [f"at load scale {scale:.6g}" for scale in scales]
            yield OperatingPoints(*loading.at_scales(scales), places, [study.network] * len(scales), scales)


@dataclass(frozen=True, eq=False)
class OtherEquilibria:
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
                points.values[row] = values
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
    conditions: Conditions
    rule: LoadRule

    def describe(self, study: Study) -> str:
        return f"{len(self.conditions)} operating conditions" + _under(LoadRule(self.rule.dispatch))

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        loading = Loading(study, self.rule)
        totals = self.conditions.total_load(study)
        for rows in _batches(len(totals)):
            places = [f"in {self.conditions.label(row)}" for row in range(len(totals))[rows]]
            points, found = loading.in_conditions(self.conditions, rows)
            yield OperatingPoints(points, found, places, [study.network] * len(places), totals[rows])


@dataclass(frozen=True)
class BranchOutages:
    branches: tuple[BranchName, ...]

    def describe(self, study: Study) -> str:
        return (
            f"the outage of branch {self.branches[0]}"
            if len(self.branches) == 1
            else f"{len(self.branches)} outages"
        )

    def points(self, study: Study) -> Iterator[OperatingPoints]:
        for rows in _batches(len(self.branches)):
            networks, points = zip(*(after_outage(study, name) for name in self.branches[rows]), strict=True)
            yield OperatingPoints(
                Points.joined([point or study.equations.nominal for point in points]),
                np.array([point is not None for point in points]),
                [str(Case(outage=name)) for name in self.branches[rows]],
                list(networks),
                np.ones(len(points)),
            )


def _under(rule: LoadRule) -> str:
    at_some = f" at {len(rule.buses)} bus{'es' * (len(rule.buses) > 1)}" if rule.buses else ""
    return at_some + " with dispatch" * rule.dispatch


@dataclass(frozen=True, eq=False)
class Claims:
    """What a certificate or a piece covers. A certificate also covers its study's own equilibrium."""

    loads: tuple[float, float] | None = None
    box: float | None = None
    equilibria: tuple[np.ndarray, ...] = ()  # each a vector of the whole system
    conditions: Conditions | None = None
    outages: tuple[BranchName, ...] = ()
    rule: LoadRule = LoadRule()

    def load_scales(self) -> np.ndarray:
        if self.loads is None:
            return np.empty(0)
        low, high = self.loads
        return np.linspace(low, high, 1 + int(np.ceil((high - low) / SCALE_SPACING)))

    def of_points(self) -> list[Claim]:
        """All but the box."""
        claims: list[Claim] = [LoadScales(self.load_scales(), self.rule)] if self.loads else []
        claims += [OtherEquilibria(self.equilibria)] if self.equilibria else []
        claims += [ConditionRows(self.conditions, self.rule)] if self.conditions else []
        return claims + ([BranchOutages(self.outages)] if self.outages else [])


def box_claim(radius: float) -> str:
    return f"the box of radius {radius:g}"
