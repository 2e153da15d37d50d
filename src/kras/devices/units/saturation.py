"""Saturation curves through two given points."""

from typing import NamedTuple

import numpy as np

from kras.devices.units.arithmetic import Signal, exp, if_below, log

Point = tuple[float, float]  # (E, S)


def _rises(first: Point, second: Point) -> bool:
    """Whether the extra current S(E)·E grows from the lower point to the higher."""
    (low, S_low), (high, S_high) = sorted((first, second))
    return bool(low < high and S_low * low < S_high * high)


def saturation_remarks(part: str, first: Point, second: Point) -> tuple[str, ...]:
    """The rule that was applied, if the saturation does not rise between its points."""
    (low, S_low), (_, S_high) = sorted((first, second))
    if not low or not (S_low or S_high):
        return ()
    if not _rises(first, second):
        return (
            f"The {part}'s saturation does not rise from one of its points to the other, and is left out",
        )
    if S_high < S_low:
        return (
            f"The {part}'s saturation factor falls between its points, and the curve passes through both",
        )
    return ()


class Quadratic(NamedTuple):
    """S(E)·E = gain·(E - knee)² above the knee."""

    knee: float = 0.0
    gain: float = 0.0

    @classmethod
    def through(cls, first: Point, second: Point) -> "Quadratic":
        """A zero E means no saturation, and so do points that no such curve joins."""
        (low, S_low), (high, S_high) = sorted((first, second))
        if not low or not _rises(first, second):
            return cls()
        ratio = np.sqrt(S_low * low / (S_high * high))
        knee = (low - ratio * high) / (1 - ratio)
        return cls(knee, S_high * high / (high - knee) ** 2)

    def extra(self, value: Signal) -> Signal:
        """S(E)·E"""
        return self.gain * if_below(self.knee, value, value - self.knee, 0.0) ** 2


class Exponential(NamedTuple):
    """S(E) = gain·E^exponent."""

    gain: float = 0.0
    exponent: float = 1.0

    @classmethod
    def through(cls, first: Point, second: Point) -> "Exponential":
        """No S at the first point means no saturation, and so does an extra current that does not rise."""
        (low, S_low), (high, S_high) = first, second
        if not S_low or not _rises(first, second):
            return cls()
        exponent = np.log(S_high / S_low) / np.log(high / low)
        return cls(S_low / low**exponent, exponent)

    def extra(self, value: Signal) -> Signal:
        """S(E)·E"""
        return self.gain * exp((self.exponent + 1) * log(value))
