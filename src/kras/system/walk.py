"""The walk along the load scale, from the power flow to where something first fails."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# For some scales: a row for each, with a column for each thing that is tested.
Test = Callable[[np.ndarray], np.ndarray]


class Reach(NamedTuple):
    """For each thing that was tested: the last scale that passed, and the first that failed, or NaN."""

    good: np.ndarray
    bad: np.ndarray


def walk(
    passes: Test,
    limit: float,
    step: float,
    resolution: float,
    at_once: int = 1,
    *,
    origin: float = 1.0,
    halving: bool = False,
    with_corners: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Reach:
    """Steps from `origin` towards `limit`, and then narrows each failure down to `resolution`.

    `passes` gets about `at_once` scales at a time. `with_corners` adds to sorted scales those at which a
    model changes abruptly. Any other failure that is shorter than a step may be missed. With `halving` a
    failure is narrowed down one scale at a time, which takes the fewest tests.
    """
    direction = np.sign(limit - origin)
    count = max(1, int(np.ceil(abs(limit - origin) / step - 1e-6)))
    scales = np.append(np.round(origin + direction * step * np.arange(count), 6), limit)
    passes = _remembering(passes)
    narrowed = functools.partial(
        _narrowed, passes, least_step=direction * resolution, at_once=1 if halving else at_once
    )
    good, bad = narrowed(_stepped(passes, scales, at_once))
    passed = np.union1d(scales[np.abs(scales - origin) <= np.abs(good - origin).max()], good)
    if with_corners and len(every := with_corners(passed)) > len(passed):
        again = _stepped(passes, every[:: int(direction)], at_once)
        sooner = direction * again.good < direction * good
        again = narrowed(Reach(again.good, np.where(sooner, again.bad, np.nan)))
        rounded = origin + resolution * np.trunc(np.round((again.good - origin) / resolution, 6))
        good, bad = np.where(sooner, rounded.round(6), good), np.where(sooner, again.bad, bad)
    return Reach(good + 0.0, bad + 0.0)


def _remembering(passes: Test) -> Test:
    known: dict[float, np.ndarray] = {}

    def remembered(scales: np.ndarray) -> np.ndarray:
        if new := [scale for scale in scales.tolist() if scale not in known]:
            known.update(zip(new, passes(np.array(new)), strict=True))
        return np.array([known[scale] for scale in scales.tolist()])

    return remembered


def _stepped(passes: Test, scales: np.ndarray, at_once: int) -> Reach:
    """The first of `scales` is taken to pass."""
    passed: np.ndarray = np.array(0)
    for start in range(0, len(scales) - 1, at_once):
        unbroken = np.cumprod(passes(scales[start + 1 : start + at_once + 1]), axis=0).sum(axis=0)
        passed = passed + (passed == start) * unbroken
        if np.all(passed < start + at_once):
            break
    return Reach(scales[passed], np.append(scales, np.nan)[passed + 1])


def _narrowed(passes: Test, reach: Reach, least_step: float, at_once: int) -> Reach:
    good, bad = reach
    while len(columns := np.flatnonzero((bad - good) / least_step > 1.001)):
        gaps = np.ceil((bad - good)[columns] / least_step - 1e-3)
        parts = int(min(gaps.max(), at_once + 1))
        offsets = np.maximum(1, np.floor(gaps[:, None] * np.arange(1, parts) / parts))
        trials = np.round(good[columns, None] + least_step * offsets, 6)
        distinct, which = np.unique(trials, return_inverse=True)
        results = passes(distinct)[which.reshape(trials.shape), columns[:, None]]
        unbroken = np.cumprod(results, axis=1).sum(axis=1)
        ends = np.column_stack([good[columns], trials, bad[columns]])
        good[columns], bad[columns] = (ends[np.arange(len(columns)), unbroken + k] for k in (0, 1))
    return reach
