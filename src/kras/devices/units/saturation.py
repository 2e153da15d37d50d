"""Saturation curves through two given points."""

import math
from typing import NamedTuple

from kras.devices.units.arithmetic import Signal, exp, if_below, log
from kras.tables import Table


class Quadratic(NamedTuple):
    """S(E)·E = gain·(E - knee)² above the knee."""

    knee: float = 0.0
    gain: float = 0.0

    @classmethod
    def through(cls, table: Table, key: str, *points: tuple[float, float]) -> "Quadratic":
        """The points are (E, S). A zero E, or no S, means no saturation."""
        (low, S_low), (high, S_high) = sorted(points)
        if not low or not (S_low or S_high):
            return cls()
        if not (low < high and S_low * low < S_high * high):
            table.fail(key, "the saturation must rise from its first point to its second")
        ratio = math.sqrt(S_low * low / (S_high * high))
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
    def through(cls, table: Table, key: str, *points: tuple[float, float]) -> "Exponential":
        (low, S_low), (high, S_high) = points
        if not S_low:
            return cls()
        if S_high <= S_low:
            table.fail(key, "the saturation must rise from its first point to its second")
        exponent = math.log(S_high / S_low) / math.log(high / low)
        return cls(S_low / low**exponent, exponent)

    def extra(self, value: Signal) -> Signal:
        return self.gain * exp((self.exponent + 1) * log(value))
