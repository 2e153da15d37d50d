"""The walk along the load scale, from 1 to where something first fails."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Reach(NamedTuple):
    """For each thing that was tested: the last scale that passed, and the first that failed, or NaN."""

    good: np.ndarray
    bad: np.ndarray


def walk(
    passes: Callable[[np.ndarray], np.ndarray],
    limit: float,
    step: float,
    resolution: float,
    at_once: int = 1,
    *,
    origin: float = 1.0,
) -> Reach:
    """Steps from `origin` towards `limit`, and then narrows each failure down to `resolution`.

    `passes` gets `at_once` scales or so, and returns a row for each, with a column for each thing that it
    tests. A failure that is shorter than a step may be missed.
    """
    direction = np.sign(limit - origin)
    count = max(1, int(np.ceil(abs(limit - origin) / step - 1e-6)))
    scales = np.append(np.round(origin + direction * step * np.arange(count), 6), limit)
    passed: np.ndarray = np.array(0)
    for start in range(0, count, at_once):
        unbroken = np.cumprod(passes(scales[start + 1 : start + at_once + 1]), axis=0).sum(axis=0)
        passed = passed + (passed == start) * unbroken
        if np.all(passed < start + at_once):
            break
    good = scales[passed]
    bad = np.append(scales, np.nan)[passed + 1]
    while len(columns := np.flatnonzero(np.abs(bad - good) > 1.001 * resolution)):
        gaps = np.ceil(np.abs(bad - good)[columns] / resolution - 1e-3)
        parts = int(min(gaps.max(), at_once + 1))
        offsets = np.maximum(1, np.floor(gaps[:, None] * np.arange(1, parts) / parts))
        trials = np.round(good[columns, None] + direction * resolution * offsets, 6)
        distinct, which = np.unique(trials, return_inverse=True)
        results = passes(distinct)[which.reshape(trials.shape), columns[:, None]]
        unbroken = np.cumprod(results, axis=1).sum(axis=1)
        ends = np.column_stack([good[columns], trials, bad[columns]])
        good[columns], bad[columns] = (ends[np.arange(len(columns)), unbroken + k] for k in (0, 1))
    return Reach(good + 0.0, bad + 0.0)
