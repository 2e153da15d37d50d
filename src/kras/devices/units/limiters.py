"""The blocks of a diagram that limit a signal, or let none through."""

from kras.devices.base import Coordinate
from kras.devices.units.arithmetic import Signal, clip, where_below
from kras.devices.units.switches import WINDUP_SECONDS, Kind, Limits, Switch
from kras.devices.units.tape import Mode, Recorder, Role


class Limiters(Recorder):
    """Each of its blocks declares a variable, whose value is the block's output at rest."""

    def limit(
        self, signal: Signal, low: Signal | None, high: Signal | None, *, stuck: bool = False
    ) -> Signal:
        """Within its limits it does nothing. One that is `stuck` counts as engaged wherever it stands."""
        return self._switch(Switch(Kind.STUCK if stuck else Kind.LIMIT, signal, low, high, signal))

    def bound(self, signal: Signal, low: Signal | None, high: Signal | None, what: str) -> None:
        """The model is true only strictly between these, whatever the study's rule for limits."""
        self._switch(Switch(Kind.BOUND, signal, low, high, signal, what))

    def limit_at_rest(self, signal: Signal, *, lower: bool, upper: bool) -> Signal:
        """A limit that lies wherever the signal is put at rest, so that it can leave one way only."""
        return self._switch(
            Switch(Kind.LIMIT_AT_REST, signal, 0.0 if lower else None, 0.0 if upper else None, signal)
        )

    def backlash(self, signal: Signal, play: Signal) -> Signal:
        """Its output stays where it was put at rest, until the signal has moved by `play` either way."""
        return self._switch(Switch(Kind.BACKLASH, signal, -play, play, signal))

    def dead_band(
        self, signal: Signal, low: Signal, high: Signal, slopes: tuple[Signal, Signal] | None = None
    ) -> Signal:
        """At rest the signal is zero. Below and above the band, the output rises with `slopes`, or with 1."""
        ends = [None if self.holds(end == 0) else end for end in (low, high)]
        if ends[0] is None and ends[1] is None:
            return signal if slopes is None else self._two_slopes(signal, *slopes)
        if ends[0] is None or ends[1] is None:
            self.remark(f"A dead band in the {self._part} begins at rest, so both of its sides are checked")
        else:
            self.remark(f"A dead band in the {self._part} lets no small disturbance through")
        if slopes is not None and self.holds(slopes[1] == 0):
            self.tape.quiet.append(len(self.tape.values))
        return self._switch(Switch(Kind.DEAD_BAND, signal, low, high, signal, "", slopes or (1, 1)), *ends)

    def _two_slopes(self, signal: Signal, below: Signal, above: Signal) -> Signal:
        """The weaker slope everywhere, and what the stronger adds behind a dead band with one edge."""
        if self.holds(below == above):
            return above * signal
        self.remark(f"A gain in the {self._part} differs on the two sides of rest, so both are checked")
        weaker, ends = (below, (None, 0.0)) if self.holds(below < above) else (above, (0.0, None))
        self.tape.quiet.append(len(self.tape.values))
        added = Switch(Kind.DEAD_BAND, signal, ends[0], ends[1], signal, "", (below - above, above - below))
        return weaker * signal + self._switch(added, None, None)

    def clip(self, signal: Signal, low: Signal | None, high: Signal | None) -> Signal:
        """A bound that is part of the model on both of its sides, such as a rectifier's ceiling."""
        clipped = clip(signal, low, high)  # in every mode, so that the corners keep their numbers
        return signal if self._mode is Mode.PROBE else clipped

    def while_between(
        self, signal: Signal, low: Signal | None, high: Signal | None, output: Signal
    ) -> Signal:
        """`output` while the signal is between these, and nothing otherwise."""
        return self._switch(Switch(Kind.CUT_OUT, signal, low, high, output))

    def integrator_limit(self, name: str, signal: Signal, limits: Limits) -> tuple[int, Signal]:
        """The limiter's place, for `stopped`, and its output."""
        place = len(self.tape.values)
        return place, self._switch(Switch(Kind.INTEGRATOR_LIMIT, signal, *limits, signal, name))

    def stopped(self, place: int, rate: Signal) -> Signal:
        """The rate of the state that the limiter at `place` bounds."""
        switch = self.tape.switches[place] = self.tape.switches[place]._replace(rate=rate)
        if not self._acts(place):
            return rate
        for end in switch.ends:
            stopping = (switch.edge(end) - switch.signal) / WINDUP_SECONDS
            if self._mode is Mode.CHOSEN:
                rate = where_below(0.5, end * self._given[place], stopping, rate)
            else:
                rate = where_below(end * stopping, end * rate, stopping, rate)
        return rate

    def _acts(self, place: int) -> bool:
        layout = self._layout
        if layout is None or place in layout.ignored:
            return False
        if place in layout.switches:
            return self._mode in (Mode.ACTING, Mode.CHOSEN, Mode.JUDGED)
        return self._mode is Mode.ACTING or (
            self._mode is Mode.JUDGED and place not in layout.bounding and place not in layout.held
        )

    def _switch(self, switch: Switch, *bounds: Signal | None) -> Signal:
        """`bounds` are the limits that bound the region, if those are not its own."""
        tape = self.tape
        place = self._declare(Role.LIMITER, Coordinate(f"limiter {len(tape.values)}"), switch.passed)
        if switch.kind in (Kind.STUCK, Kind.LIMIT_AT_REST, Kind.BACKLASH):
            tape.stuck.append(place)
            bounds = bounds or ((switch.low, switch.high) if switch.kind is Kind.STUCK else (None, None))
        low, high = bounds or (switch.low, switch.high)
        tape.distances[place] = [
            *([] if low is None else [switch.signal - low]),
            *([] if high is None else [high - switch.signal]),
        ]
        if self._layout and place in self._layout.held:
            switch = switch._replace(stop=self._stops.get(place, tape.values[place]))
        output = self._output(place, switch, tape.values[place])
        tape.values[place] = output
        tape.switches[place] = switch._replace(output=output)
        return output

    def _output(self, place: int, switch: Switch, value: Signal) -> Signal:
        layout = self._layout
        if layout is None or self._mode is Mode.OPEN or switch.kind is Kind.BOUND:
            return switch.passed
        if self._acts(place):
            if self._mode is Mode.CHOSEN:
                return switch.on_piece(value)
            return value if self._mode is Mode.JUDGED and place in layout.switches else switch.acting()
        if regime := dict(layout.regimes).get(place):
            return switch.in_regime(regime) + value
        if place in layout.held or switch.kind is Kind.DEAD_BAND:
            return value
        return switch.passed + (value - value.real) if self._mode is Mode.PROBE else switch.passed
