"""The blocks that a unit's parts are drawn with. Each block declares its own state.

A first pass with plain numbers, the survey, finds which blocks exist. Later passes replay its choices, so
they can run under JAX, and units that chose alike share one compiled kernel.
"""

from collections.abc import Callable

from kras.devices.base import Coordinate
from kras.devices.units.arithmetic import Pair, Signal, if_below
from kras.devices.units.delay import pade_sections
from kras.devices.units.limiters import Limiters
from kras.devices.units.switches import WINDUP_SECONDS, Limits
from kras.devices.units.tape import Layout, Mode, Role, Tape

__all__ = ["Diagram", "Layout", "Limits", "Mode", "Role", "State", "Tape"]


class State:
    """An integrator whose value is needed before its rate is known."""

    def __init__(self, diagram: "Diagram", name: str, place: int, limits: Limits | None) -> None:
        self._diagram = diagram
        self._place = place
        self._raw = diagram.tape.values[place]
        self.value = self._raw
        self._limiter = None
        if limits:
            self._limiter, self.value = diagram.integrator_limit(name, self._raw, limits)

    def integrate(self, rate: Signal) -> None:
        """Gives it its rate."""
        if self._limiter is not None:
            rate = self._diagram.stopped(self._limiter, rate)
        self._diagram.tape.rates[self._place] = rate

    def follow(self, signal: Signal, lag: Signal) -> None:
        """Makes it follow the signal with that lag."""
        self.integrate((signal - self._raw) / lag)


class Diagram(Limiters):
    """One pass through a device's block diagram."""

    def state(self, name: str | Coordinate, guess: Signal = 1.0, limits: Limits | None = None) -> State:
        """With `limits` it does not wind up."""
        coordinate = Coordinate(name) if isinstance(name, str) else name
        return State(self, coordinate.name, self._declare(Role.STATE, coordinate, guess), limits)

    def lag(self, name: str, signal: Signal, lag: Signal, limits: Limits | None = None) -> Signal:
        """1 / (1 + s·lag). With no lag it has no state."""
        if self.holds(lag == 0):
            return self.limit(signal, *limits) if limits else signal
        state = self.state(name, signal, limits)
        state.follow(signal, lag)
        return state.value

    def lead_lag(self, name: str, signal: Signal, *, lead: Signal, lag: Signal) -> Signal:
        """(1 + s·lead) / (1 + s·lag). With no lag it is bypassed, as in PSS/E."""
        if self.holds(lag == 0):
            if self.holds(lead != 0):
                self.remark(f"A lead with no lag is bypassed in the {self._part}")
            return signal
        if self.holds(lead == lag):
            return signal
        slow = self.lag(name, signal, lag)
        return slow if self.holds(lead == 0) else slow + lead / lag * (signal - slow)

    def washout(self, name: str, signal: Signal, *, gain: Signal, lag: Signal) -> Signal:
        """s·gain / (1 + s·lag). With no gain, or no lag, it gives nothing."""
        if self.holds(gain == 0):
            return 0.0
        if self.holds(lag == 0):
            self.simplified("a derivative with no lag")
            return 0.0
        return gain / lag * (signal - self.lag(name, signal, lag))

    def proportional_integral(
        self, name: str, signal: Signal, *, proportional: Signal, integral: Signal, limits: Limits
    ) -> Signal:
        """Its integrator stops while the output is at a limit."""
        if self.holds(integral == 0):
            return self.limit(proportional * signal, *limits)
        state = self.state(name, 0.5)
        unlimited = proportional * signal + state.value
        limiter, output = self.integrator_limit(name, unlimited, limits)
        stopping = (output - unlimited) / WINDUP_SECONDS if self._acts(limiter) else 0.0
        state.integrate(integral * signal + stopping)
        return output

    def transfer(
        self, name: str, signal: Signal, numerator: list[Signal], denominator: list[Signal]
    ) -> Signal:
        """Both polynomials are 1 + c[0]·s + c[1]·s² + ..."""
        order, rise = (
            max((k + 1 for k, term in enumerate(terms) if self.holds(term != 0)), default=0)
            for terms in (denominator, numerator)
        )
        if rise > order:
            self.simplified("a filter's lead with no lag")
        if not order:
            return signal
        states = [self.state(f"{name}{k + 1}", 0.0 if k else signal) for k in range(order)]
        derivatives = [state.value for state in states]
        lower = sum(term * value for term, value in zip([1.0, *denominator], derivatives, strict=False))
        derivatives.append((signal - lower) / denominator[order - 1])
        for state, rate in zip(states, derivatives[1:], strict=True):
            state.integrate(rate)
        return sum(term * value for term, value in zip([1.0, *numerator[:rise]], derivatives, strict=False))

    def delay(self, name: str, signal: Signal, seconds: Signal) -> Signal:
        """exp(-s·seconds). It has one state, until a layout gives it those of a closer approximation."""
        if self.holds(seconds == 0):
            return signal
        place = len(self.tape.values)
        self.tape.delays[place] = seconds
        first_order = 2 * self.lag(name, signal, seconds / 2) - signal
        refined = dict(self._layout.refined).get(place) if self._layout else None
        if not refined:
            return first_order
        for number, (frequency, damping) in enumerate(pade_sections(len(refined))):
            slow, fast = refined[2 * number : 2 * number + 2]
            friction = 2 * damping * self._given[fast]
            self.tape.rates[slow] = frequency / seconds * self._given[fast]
            self.tape.rates[fast] = frequency / seconds * (signal - self._given[slow] - friction)
            signal = signal - 2 * friction
        return signal

    def curve(self, signal: Signal, table: list[Pair]) -> Signal:
        """Straight lines between the points, and level outside them.

        Records fill unused points with zeros, so one that lies no further right is skipped.
        """
        start, low = table[0]
        output = low
        lines = 0
        for end, high in table[1:]:
            if self.holds(end > start):
                output = if_below(
                    signal, start, output, low + (high - low) / (end - start) * (signal - start)
                )
                start, low = end, high
                lines += 1
        return if_below(signal, start, output, low) if lines else output

    def loop(self, forward: Callable[[Signal], Signal]) -> Signal:
        """Closes a feedback loop: `forward` takes the value that it will return.

        Zero time constants can leave the loop with no state in it. It is then solved as a linear equation.
        """
        if self._layout:
            direct = self.holds(None)
        else:
            direct = self.holds(self._trial(forward, 0.0) != self._trial(forward, 1.0))
        # The trial values must not run into a limit.
        linear = {Mode.ACTING: Mode.OPEN, Mode.JUDGED: Mode.SMALL_SIGNAL}.get(self._mode, self._mode)
        linear = linear if direct else self._mode
        value = self._trial(forward, 0.0, linear)
        if direct:
            value = value / (1 + value - self._trial(forward, 1.0, linear))
            value = self._trial(forward, value, self._mode) if self._mode is Mode.ACTING else value
        return forward(value)
