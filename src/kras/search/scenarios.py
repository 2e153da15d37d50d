"""Chooses the points at which a subsystem's inequality is imposed, and finds those where it fails."""

import itertools
from dataclasses import dataclass

import numpy as np

from kras.certificate.inequality import rates_and_port, surplus
from kras.certificate.region import Region, engine, parameters
from kras.regions.sweeps import SEARCH_SEEDS
from kras.search.problem import LocalProblem
from kras.search.slopes import Track
from kras.system.study import Subsystem
from kras_kernels import kernel
from kras_kernels.sampling import Sampler

_FIRST = 7  # scenarios beside the nominal one, from the operating points and again from the box
_ADDED = 4
_CORNERS = 256
_SAMPLES = 1 << 17
_STARTS = 6
_MOVES = 12
# A point counts as failing well before its margin is zero, so that its neighbours pass too.
_RESERVE = 0.25


class PastLimit(Exception):
    """A wanted point lies where no P and X can help."""


@dataclass(frozen=True)
class _Linearised:
    """Points as the inequality sees them. A shift is 0 where P has no slope."""

    jacobians: np.ndarray
    shifts: np.ndarray

    def __getitem__(self, rows: slice | list[int] | np.ndarray) -> "_Linearised":
        return _Linearised(self.jacobians[rows], self.shifts[rows])

    def __add__(self, more: "_Linearised") -> "_Linearised":
        return _Linearised(
            np.concatenate([self.jacobians, more.jacobians]), np.append(self.shifts, more.shifts)
        )

    def surplus(self, region: Region) -> np.ndarray:
        P = region.P + self.shifts[..., None, None] * region.slope.P if region.slope else region.P
        return surplus(*rates_and_port(self.jacobians, region.filters), P, region.X, region.epsilon)


class Scenarios:
    """`theta` and `points` are the wanted operating points, the nominal one first."""

    def __init__(
        self,
        subsystem: Subsystem,
        theta: np.ndarray,
        points: np.ndarray,
        box: float | None,
        track: Track | None,
    ) -> None:
        self.subsystem, self.track = subsystem, track
        self._box = subsystem.box(box) if box and not subsystem.device.linear else None
        self._generator = np.random.default_rng(0)
        self._operating = theta, points  # not their Jacobians, which are many times as large
        operating = self._linearised(theta, points)
        self._chosen = _spread(operating, 2 if subsystem.device.linear and not track else _FIRST)
        if self._box:
            corners = operating[:1] + self._linearised(subsystem.theta, self._corners())
            self._chosen += _spread(corners, _FIRST)[1:]

    def problem(self, poles: tuple[float, ...], units: np.ndarray, *, balanced: bool) -> LocalProblem:
        shifts = self._chosen.shifts
        mix = self.track.mix(shifts) if self.track else np.ones((len(shifts), 1))
        return LocalProblem.at(self._chosen.jacobians, mix, poles, units, balanced=balanced)

    def largest_epsilon(self, region: Region) -> float:
        """How much can be added to the region's own. It raises LinAlgError where a scenario fails."""
        inverse = np.linalg.inv(np.linalg.cholesky(self._chosen.surplus(region)))
        return 1 / float(np.max(np.sum(inverse[:, :, : len(region.P)] ** 2, axis=(1, 2)), initial=1e-300))

    def add_failures(self, region: Region, backend: str, round_number: int) -> tuple[bool, bool]:
        """Adds the worst wanted points. Says whether any was near the edge, and whether any was outside."""
        score, found = _Score(region, self._chosen[:1]), [self._linearised(*self._operating)]
        if self._box:
            found.append(
                self._linearised(self.subsystem.theta, self._lowest_in_box(score, backend, round_number))
            )
        least, bar = np.inf, score(self._chosen).min()
        for points in found:
            scores = score(points)
            order, least = np.argsort(scores), min(least, scores.min())
            if len(weak := order[scores[order] < 0.9 * bar]):
                self._chosen += _spread(points[weak[: max(4 * _ADDED, len(weak) // 4)]], _ADDED - 1)
        return least < _RESERVE * bar, least <= 0

    def _lowest_in_box(self, score: "_Score", backend: str, round_number: int) -> np.ndarray:
        """Corners and the sweep's worst samples, each then moved downhill a coordinate at a time."""
        assert self._box is not None
        region, (low, high) = score.region, self._box
        sampler = Sampler.over(low, high, SEARCH_SEEDS + round_number)
        tally = kernel.sweep(engine(region, backend), parameters(region), sampler, range(_SAMPLES), _STARTS)
        sampled, corners = sampler.points(tally.indices), self._corners()

        def scores(points: np.ndarray) -> np.ndarray:
            return score(self._linearised(self.subsystem.theta, points))

        points = np.vstack([sampled[: _STARTS // 2], corners[np.argsort(scores(corners))[:_STARTS]]])
        values, steps, rows = scores(points), np.full(len(points), 0.5), np.arange(len(points))
        size, each = len(low), np.diag(high - low)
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

    def _linearised(self, theta: np.ndarray, points: np.ndarray) -> _Linearised:
        _, jacobians, valid = self.subsystem.kind.linearise(theta, points)
        if not valid.all():
            raise PastLimit(self.subsystem.name)
        return _Linearised(
            jacobians, self.track.shifts(theta, points) if self.track else np.zeros(valid.shape)
        )


class _Score:
    """The margin, measured against the nominal point's matrix. The plain one is flat until nearly zero."""

    def __init__(self, region: Region, nominal: _Linearised) -> None:
        self.region = region
        self._whitening = np.linalg.inv(np.linalg.cholesky(nominal.surplus(region)[0]))

    def __call__(self, points: _Linearised) -> np.ndarray:
        return np.linalg.eigvalsh(self._whitening @ points.surplus(self.region) @ self._whitening.T)[..., 0]


def _spread(points: _Linearised, more: int) -> _Linearised:
    """The first, and up to `more` others, each as far as possible from those before it."""
    flat = np.column_stack([points.jacobians.reshape(len(points.shifts), -1), points.shifts])
    flat = flat / (np.abs(flat).max(axis=0) + 1e-3 * np.abs(flat).max() + 1e-300)
    chosen, distance = [0], np.full(len(flat), np.inf)
    for _ in range(more):
        distance = np.minimum(distance, np.linalg.norm(flat - flat[chosen[-1]], axis=1))
        if distance.max() < 1e-9:
            break
        chosen.append(int(np.argmax(distance)))
    return points[chosen]
