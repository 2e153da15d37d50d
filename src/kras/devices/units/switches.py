"""Limiters, dead bands and their kin: blocks with three straight pieces, one of which is in force."""

from enum import Enum, IntFlag, auto
from typing import NamedTuple

import numpy as np

from kras.devices.units.arithmetic import Signal, where_below

AT_LIMIT = 1e-4  # nearer to a limit than this, the rounding of a file's power flow decides the side
AT_EDGE = 1e-9  # nearer to an edge than this, the rounding of a solver decides it
WINDUP_SECONDS = 1e-3  # how fast a state stops at its limit; at once would stall a stiff integrator
LOWER, UPPER = -1, 1

Limits = tuple[Signal | None, Signal | None]


class Kind(Enum):
    """What a switch does to its signal."""

    LIMIT = auto()
    INTEGRATOR_LIMIT = auto()  # it also stops an integrator
    LIMIT_AT_REST = auto()  # its limit is wherever the signal was put at rest
    DEAD_BAND = auto()
    BACKLASH = auto()
    CUT_OUT = auto()  # it passes another signal, while its own is between its limits
    STUCK = auto()
    BOUND = auto()  # it does nothing, but the model is true only between its limits


class Regime(IntFlag):
    """How a switch answers a small disturbance. Exactly at an edge it has two."""

    HELD = 1  # its output stands still
    FREE = 2  # it passes its signal on
    BELOW = 4  # below a dead band, or on a lower limit that moves
    ABOVE = 8


class Switch(NamedTuple):
    """One such block in one pass through a diagram.

    `stop` is the signal's value when the device was put at rest. A limit that it had passed moves there.
    """

    kind: Kind
    signal: Signal
    low: Signal | None
    high: Signal | None
    passed: Signal  # its output while it is free
    label: str = ""
    slopes: tuple[Signal, Signal] = (1.0, 1.0)  # below and above a dead band
    stop: Signal | None = None
    rate: Signal = 0.0  # of the state that it limits, if nothing stopped that
    output: Signal = None

    def limit(self, end: int) -> Signal:
        """As the data give it."""
        return self.high if end == UPPER else self.low

    @property
    def ends(self) -> list[int]:
        """Those at which it has a limit."""
        return [end for end in (LOWER, UPPER) if self.limit(end) is not None]

    @property
    def push(self) -> Signal:
        """The signal, and for a state also where its rate urges it."""
        return self.signal + WINDUP_SECONDS * self.rate

    def edge(self, end: int) -> Signal:
        """The signal's value at which the middle piece ends."""
        limit = self.limit(end)
        if limit is None or self.stop is None or self.kind in (Kind.DEAD_BAND, Kind.CUT_OUT):
            return limit
        if self.kind in (Kind.BACKLASH, Kind.LIMIT_AT_REST):
            return self.stop + limit
        return where_below(end * limit, end * self.stop, self.stop, limit)

    def piece(self, end: int) -> Signal:
        """Its output beyond that end, or with 0 between the two."""
        if self.kind is Kind.DEAD_BAND:
            return self.slopes[end == UPPER] * (self.signal - self.limit(end)) if end else 0.0
        if self.kind is Kind.BACKLASH:
            return self.signal - self.limit(end) if end else self.stop
        if not end:
            return self.passed
        return 0.0 if self.kind is Kind.CUT_OUT else self.edge(end)

    def acting(self) -> Signal:
        """Its output on the piece where its signal lies."""
        output = self.piece(0)
        for end in self.ends:
            output = where_below(end * self.edge(end), end * self.signal, self.piece(end), output)
        return output

    def on_piece(self, chosen: Signal) -> Signal:
        """Its output on the piece -1, 0 or 1, wherever its signal lies."""
        output = self.piece(0)
        for end in self.ends:
            output = where_below(0.5, end * chosen, self.piece(end), output)
        return output

    def in_regime(self, regime: Regime) -> Signal:
        """Its output, but for a constant."""
        if regime is Regime.FREE:
            return self.passed
        end = UPPER if regime is Regime.ABOVE else LOWER
        return self.piece(end) if self.kind is Kind.DEAD_BAND else self.limit(end)

    def next_piece(self, chosen: np.ndarray | None) -> np.ndarray:
        """One step from the chosen piece towards the signal. At an edge it stays.

        With none chosen, the piece where the signal lies, and at an edge the one that stands still.
        """
        found = np.zeros(np.shape(self.push), int)
        for end in self.ends:
            beyond = end * (self.push - self.edge(end))
            stays = self.kind not in (Kind.DEAD_BAND, Kind.BACKLASH) if chosen is None else chosen == end
            found = np.where((beyond > AT_EDGE) | (stays & (beyond >= -AT_EDGE)), end, found)
        return found if chosen is None else chosen + np.sign(found - chosen)

    def position(self, end: int) -> tuple[np.ndarray, np.ndarray]:
        """At a steady state: whether it is firmly beyond that end, and whether exactly at it."""
        if self.kind is Kind.CUT_OUT:
            beyond = end * (self.signal - self.limit(end))
            return beyond > AT_LIMIT, abs(beyond) <= AT_LIMIT
        beyond = end * (self.push - self.edge(end))
        firmly, exactly = beyond > AT_EDGE, abs(beyond) <= AT_EDGE
        if self.stop is None or self.kind not in (Kind.LIMIT, Kind.INTEGRATOR_LIMIT):
            return firmly, exactly
        # Nothing pushes a signal that was just put at rest, so the limit in the data decides.
        as_put = abs(self.push - self.stop) <= AT_EDGE
        past = end * (self.stop - self.limit(end))
        return np.where(as_put, past > AT_LIMIT, firmly), np.where(as_put, abs(past) <= AT_LIMIT, exactly)

    def regimes(self, moving: list[int]) -> np.ndarray:
        """The flags of `Regime` that hold at a steady state. `moving` are the ends whose limits move."""
        outer: Signal = 0
        firm: Signal = False
        reached: Signal = 0
        for end in self.ends:
            firmly, exactly = self.position(end)
            outer = outer | np.where(firmly | exactly, self._regime_beyond(end, end in moving), 0)
            firm = firm | firmly
            reached = reached + (firmly | exactly)
        if self.kind is Kind.BACKLASH:  # it sticks again whenever its signal turns back
            return outer | int(Regime.HELD)
        inner = Regime.HELD if self.kind is Kind.DEAD_BAND else Regime.FREE
        return outer | np.where(firm | (reached > 1), 0, int(inner))

    def _regime_beyond(self, end: int, moves: bool) -> Signal:
        following = int(Regime.ABOVE if end == UPPER else Regime.BELOW)
        if self.kind is Kind.DEAD_BAND:
            return following
        if self.kind is Kind.BACKLASH:
            return int(Regime.FREE)
        if not moves or self.kind is Kind.CUT_OUT:
            return int(Regime.HELD)
        if self.stop is None:
            return following
        return np.where(end * (self.stop - self.limit(end)) > AT_LIMIT, int(Regime.HELD), following)

    def distances_while_held(self, end: int, settled: Signal, allowance: Signal) -> list[Signal]:
        """All positive while its output stands still. `settled` is its signal at a steady state."""
        limit = self.limit(end)
        if self.kind is Kind.DEAD_BAND:
            return [end * (limit - settled) + allowance]
        if self.kind is Kind.BACKLASH:
            return [end * (self.output + limit - settled)]
        if self.kind is Kind.CUT_OUT:
            return [end * (self.signal - limit) + AT_LIMIT]
        not_pulled_back = end * (settled - self.output) + allowance
        if self.kind is Kind.LIMIT_AT_REST:
            return [not_pulled_back]
        return [not_pulled_back, end * (self.output - limit) + AT_LIMIT]

    def named(self, end: int, part: str) -> str:
        """Such as "the upper limit of valve in its governor"."""
        side = "upper" if end == UPPER else "lower"
        where = f" in its {part}" if part else ""
        if self.kind is Kind.BOUND:
            return f"the {side} bound of {self.label}"
        if self.label:
            return f"the {side} limit of {self.label}{where}"
        return f"{'an' if end == UPPER else 'a'} {side} limit{where}"
