"""Decides when float32 goes first, and in which form. No answer depends on that."""

import functools
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from kras_kernels.graph.program import Program
from kras_kernels.single.sieve import Box, Form, Setting, Sieve

# The widest band at which each form pays. About a third of a band's width is the share of doubtful points.
_WIDEST = {Form.PLAIN: 0.1, Form.CHANGES: 0.5}
MOST_DOUBTFUL = 0.25  # of a batch; with more, float64 alone is faster
Launch = TypeVar("Launch")


class Sieves:
    """A program's sieves, each built at its first use."""

    def __init__(self, program: Program) -> None:
        self.of_form = functools.cache(functools.partial(Sieve, program))

    def fastest(self, numbers: np.ndarray, box: Box) -> tuple[Sieve, Setting] | None:
        """None where the region is too thin, or the matrix has no error bound over the box."""
        for form, widest in _WIDEST.items():
            setting = self.of_form(form).setting(numbers, box)
            if setting.width <= widest:
                return self.of_form(form), setting
        return None


class Allowance:
    """Lets a kernel be compiled only once the slower way has spent about as long as that will take."""

    def __init__(self, points: int, least_batch: int) -> None:
        self.points = points
        self.least_batch = least_batch  # smaller ones would not repay the error bounds

    def covers(self, batch: int) -> bool:
        """Counts these points as seen."""
        self.points -= batch
        return self.points <= 0 and batch >= self.least_batch


class FirstStage(Generic[Launch]):
    """The float32 stage of one sweep. It is set up for the first bar that it meets, as a bar only falls."""

    def __init__(self, prepare: Callable[[float], Launch | None], allowance: Allowance) -> None:
        self._prepare = prepare
        self._allowance = allowance
        self._lock = threading.Lock()
        self._bar = np.inf
        self._launch: Launch | None = None

    def for_batch(self, size: int, bar: float) -> Launch | None:
        """What `prepare` gave, or None if this batch is for float64 alone."""
        with self._lock:
            if self._bar == np.inf and self._allowance.covers(size) and bar < np.inf:
                self._bar, self._launch = bar, self._prepare(bar)
            return self._launch if bar <= self._bar else None

    def record(self, size: int, doubtful: int) -> None:
        """Ends the stage if it settles too little, as on a plateau of the margin."""
        if doubtful > MOST_DOUBTFUL * size:
            self._launch = None
