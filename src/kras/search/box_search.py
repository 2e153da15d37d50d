"""Looks for the points of a box at which a subsystem's inequality is weakest."""

import itertools
from collections.abc import Callable

import numpy as np

from kras.certificate.region import Region
from kras.inequality.engine import backend_for, kernel_parameters
from kras.regions.sweeps import SEARCH_SEEDS
from kras_kernels import kernel
from kras_kernels.sampling import Sampler

_CORNERS = 256
_SAMPLES = 1 << 17
_STARTS = 6
_MOVES = 12


class BoxSearch:
    """Over the box between the corners `low` and `high`."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self._low, self._high = low, high
        self._generator = np.random.default_rng(0)

    def corners(self) -> np.ndarray:
        """All of them, or a fresh choice among very many."""
        low, high = self._low, self._high
        if 2 ** len(low) <= _CORNERS:
            return np.where(list(itertools.product((0, 1), repeat=len(low))), high, low)
        return np.where(self._generator.integers(0, 2, (_CORNERS, len(low))), high, low)

    def lowest(
        self, region: Region, scores: Callable[[np.ndarray], np.ndarray], backend: str, round_number: int
    ) -> np.ndarray:
        """Corners and the sweep's worst samples, each then moved downhill a coordinate at a time."""
        low, high = self._low, self._high
        sampler = Sampler.over(low, high, SEARCH_SEEDS + round_number)
        tally = kernel.sweep(
            backend_for(region, backend), kernel_parameters(region), sampler, range(_SAMPLES), _STARTS
        )
        sampled = sampler.points(tally.indices)
        corners = self.corners()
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
