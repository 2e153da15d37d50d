"""What a sweep has found so far, and the interface that every backend gives it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from kras_kernels.sampling import Sampler


@dataclass(frozen=True)
class Tally:
    """Counts, and the lowest margins in rising order with the numbers of their samples."""

    samples: int = 0
    inside: int = 0
    margins: np.ndarray = field(default_factory=lambda: np.empty(0))
    indices: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    in_single: int = 0  # samples that float32 settled

    def merged(self, other: "Tally", keep: int) -> "Tally":
        """Both together, with the `keep` lowest margins."""
        margins = np.concatenate([self.margins, other.margins])
        indices = np.concatenate([self.indices, other.indices])
        lowest = np.lexsort((indices, margins))[:keep]
        samples, inside = self.samples + other.samples, self.inside + other.inside
        return Tally(samples, inside, margins[lowest], indices[lowest], self.in_single + other.in_single)

    def with_settled(self, samples: int, outside: int) -> "Tally":
        """With more samples, which float32 settled."""
        inside = self.inside + samples - outside
        return Tally(self.samples + samples, inside, self.margins, self.indices, self.in_single + samples)


class BarSide(IntEnum):
    """Where the bar lies: the margin that a sample must fall below to be among the lowest."""

    NONE = 0  # no margin is wanted
    BELOW_ZERO = 1
    ABOVE_ZERO = 2


class Bar(NamedTuple):
    """A sweep's bar, less rounding. The `shifts` are the larger of that and zero, and the smaller."""

    lowered: float
    shifts: list[float]
    side: BarSide


# scan(start, stop, bar) tallies those samples. It may omit margins that are not below `bar`.
Scan = Callable[[int, int, float], Tally]


class Backend(Protocol):
    """One way to run a matrix function."""

    name: str
    takes_jax_arrays: bool  # and leaves them on their device
    chunk: int  # samples to a call of a Scan
    threads: int  # calls worth running at once

    def margin(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The smallest eigenvalue at each row of `points`, or -inf."""

    def contains(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Whether each margin is at least zero."""

    def scanner(self, parameters: np.ndarray, sampler: Sampler, keep: int) -> Scan:
        """For a sweep that wants its `keep` lowest margins."""
