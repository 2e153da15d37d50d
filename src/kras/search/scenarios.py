"""Chooses the points at which a subsystem's inequality is imposed, and finds those where it fails."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kras.certificate.model import mixed
from kras.certificate.region import Region
from kras.errors import quoted
from kras.inequality.engine import backend_for, kernel_parameters
from kras.inequality.matrices import rates_and_port, surplus
from kras.regions.sweeps import SEARCH_SEEDS
from kras.search.coverage import NoCertificate
from kras.search.problem import LocalProblem
from kras.search.slopes import SchedulingVariable
from kras.system.subsystem import Subsystem
from kras_kernels import kernel
from kras_kernels.sampling import Sampler

_FIRST = 7  # scenarios beside the nominal one, from the operating points and again from the box
_FIRST_IN_A_BLEND = 4
_ADDED = 4
_CORNERS = 256
_SAMPLES = 1 << 17
_STARTS = 6
_MOVES = 12
# A point counts as failing well before its margin is zero, so that its neighbours pass too.
_RESERVE = 0.25


@dataclass(frozen=True)
class _Linearised:
    """Points as the inequality sees them. A shift is along a slope, or the share in a blend, or else 0."""

    jacobians: np.ndarray
    shifts: np.ndarray

    def __getitem__(self, rows: slice | list[int] | np.ndarray) -> "_Linearised":
        return _Linearised(self.jacobians[rows], self.shifts[rows])

    def __add__(self, more: "_Linearised") -> "_Linearised":
        return _Linearised(
            np.concatenate([self.jacobians, more.jacobians]), np.append(self.shifts, more.shifts)
        )

    def surplus(self, ends: Sequence[Region]) -> np.ndarray:
        region = ends[0]
        P, X = region.P, region.X
        if region.slope:
            P = P + self.shifts[..., None, None] * region.slope.P
        elif len(ends) > 1:
            P, X = mixed(P, ends[1].P, self.shifts), mixed(X, ends[1].X, self.shifts)
        return surplus(*rates_and_port(self.jacobians, region.filters, np, region.turn), P, X, region.epsilon)


class Scenarios:
    """`operating` is the parameters and the points that are wanted. In a blend, each has one of `shares`."""

    def __init__(
        self,
        subsystem: Subsystem,
        operating: tuple[np.ndarray, np.ndarray],
        *,
        box: float | None,
        turn: np.ndarray | None,
        variable: SchedulingVariable | None,
        shares: np.ndarray | None,
    ) -> None:
        self.subsystem = subsystem
        self.variable = variable
        self._turn = turn
        self._shares = shares
        self._box = subsystem.box(box) if box and not subsystem.device.linear else None
        self._generator = np.random.default_rng(0)
        self._operating = operating  # not their Jacobians, which are many times as large
        wanted = self._linearised(*operating)
        first = _FIRST if shares is None else _FIRST_IN_A_BLEND
        self._chosen = _spread(wanted, 2 if subsystem.device.linear and not variable else first)
        if self._box:
            corners = wanted[:1] + self._linearised(subsystem.parameters, self._corners())
            self._chosen += _spread(corners, _FIRST)[1:]

    def problem(self, poles: tuple[float, ...], units: np.ndarray, *, scaled: bool) -> LocalProblem:
        shifts = self._chosen.shifts
        blended = self._shares is not None
        mix = np.column_stack([1 - shifts, shifts]) if blended else np.ones((len(shifts), 1))
        if self.variable:
            mix = self.variable.mix(shifts)
        return LocalProblem.at(
            self._chosen.jacobians, mix, poles, units, turn=self._turn, scaled=scaled, blended=blended
        )

    def largest_epsilon(self, ends: Sequence[Region]) -> float:
        """How much can be added to the regions' own. It raises LinAlgError where a scenario fails."""
        inverse = np.linalg.inv(np.linalg.cholesky(self._chosen.surplus(ends)))
        return 1 / float(np.max(np.sum(inverse[:, :, : len(ends[0].P)] ** 2, axis=(1, 2)), initial=1e-300))

    def add_failures(self, ends: Sequence[Region], backend: str, round_number: int) -> tuple[bool, bool]:
        """Adds the worst wanted points. Says whether any was near the edge, and whether any was outside."""
        score = _Score(ends, self._chosen[:1])
        found = [self._linearised(*self._operating)]
        if self._box:
            lowest = self._lowest_in_box(score, backend, round_number)
            found.append(self._linearised(self.subsystem.parameters, lowest))
        least = np.inf
        bar = score(self._chosen).min()
        for points in found:
            scores = score(points)
            order = np.argsort(scores)
            least = min(least, scores.min())
            if len(weak := order[scores[order] < 0.9 * bar]):
                self._chosen += _spread(points[weak[: max(4 * _ADDED, len(weak) // 4)]], _ADDED - 1)
        return least < _RESERVE * bar, least <= 0

    def _lowest_in_box(self, score: "_Score", backend: str, round_number: int) -> np.ndarray:
        """Corners and the sweep's worst samples, each then moved downhill a coordinate at a time."""
        assert self._box is not None
        region = score.ends[0]
        low, high = self._box
        sampler = Sampler.over(low, high, SEARCH_SEEDS + round_number)
        tally = kernel.sweep(
            backend_for(region, backend), kernel_parameters(region), sampler, range(_SAMPLES), _STARTS
        )
        sampled = sampler.points(tally.indices)
        corners = self._corners()

        def scores(points: np.ndarray) -> np.ndarray:
            return score(self._linearised(self.subsystem.parameters, points))

        points = np.vstack([sampled[: _STARTS // 2], corners[np.argsort(scores(corners))[:_STARTS]]])
        values = scores(points)
        steps = np.full(len(points), 0.5)
        rows = np.arange(len(points))
        size = len(low)
        each = np.diag(high - low)
        for _ in range(_MOVES):
            lengths = np.column_stack([steps, -steps, np.ones(len(steps)), -np.ones(len(steps))])[rows]
            trials = np.clip(points[rows, None, None] + lengths[:, :, None, None] * each, low, high)
            outcomes = scores(trials)  # start, length, coordinate
            moves = np.take_along_axis(trials.diagonal(0, 2, 3), outcomes.argmin(axis=1)[:, None], 1)[:, 0]
            together = np.where(outcomes.min(axis=1) < values[rows, None], moves, points[rows])
            trials = np.hstack([trials.reshape(len(rows), -1, size), together[:, None]])
            outcomes = np.column_stack([outcomes.reshape(len(rows), -1), scores(together)])
            better = outcomes.min(axis=1) < values[rows] - 1e-3 * np.abs(values[rows])
            points[rows[better]] = trials[better, outcomes.argmin(axis=1)[better]]
            values[rows[better]] = outcomes.min(axis=1)[better]
            steps[rows[~better]] /= 4
            if not len(rows := np.flatnonzero(steps > 0.1)):
                break
        return np.vstack([points, sampled])

    def _corners(self) -> np.ndarray:
        assert self._box is not None
        low, high = self._box
        if 2 ** len(low) <= _CORNERS:
            return np.where(list(itertools.product((0, 1), repeat=len(low))), high, low)
        return np.where(self._generator.integers(0, 2, (_CORNERS, len(low))), high, low)

    def _linearised(self, parameters: np.ndarray, points: np.ndarray) -> _Linearised:
        _, jacobians, valid = self.subsystem.structure.linearise(parameters, points)
        if not valid.all():
            name = quoted(self.subsystem.name)
            raise NoCertificate(f"a wanted point of {name} is past a limit, or its model is not finite there")
        if self.variable:
            return _Linearised(jacobians, self.variable.shifts(parameters, points))
        return _Linearised(jacobians, np.zeros(valid.shape) if self._shares is None else self._shares)


class _Score:
    """The margin, measured against the first point's matrix. The plain one is flat until nearly zero."""

    def __init__(self, ends: Sequence[Region], first: _Linearised) -> None:
        self.ends = ends
        self._whitening = np.linalg.inv(np.linalg.cholesky(first.surplus(ends)[0]))

    def __call__(self, points: _Linearised) -> np.ndarray:
        return np.linalg.eigvalsh(self._whitening @ points.surplus(self.ends) @ self._whitening.T)[..., 0]


def _spread(points: _Linearised, more: int) -> _Linearised:
    """The first, and up to `more` others, each as far as possible from those before it."""
    flat = np.column_stack([points.jacobians.reshape(len(points.shifts), -1), points.shifts])
    flat = flat / (np.abs(flat).max(axis=0) + 1e-3 * np.abs(flat).max() + 1e-300)
    chosen = [0]
    distance = np.full(len(flat), np.inf)
    for _ in range(more):
        distance = np.minimum(distance, np.linalg.norm(flat - flat[chosen[-1]], axis=1))
        if distance.max() < 1e-9:
            break
        chosen.append(int(np.argmax(distance)))
    return points[chosen]
