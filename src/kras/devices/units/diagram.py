"""The blocks that a unit's parts are drawn with. Each block declares its own state.

A first pass with plain numbers, the survey, finds which blocks exist. Later passes replay its choices, so
they can run under JAX, and units that chose alike share one compiled kernel.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from kras.devices.base import Coordinate
from kras.devices.units.arithmetic import Pair, Signal, clip, if_below

Limits = tuple[Signal | None, Signal | None]
_WINDUP_SECONDS = 1e-3  # how fast a state stops at its limit; at once would stall a stiff integrator


class Role(Enum):
    STATE = auto()
    SETPOINT = auto()
    LIMITER = auto()  # its value is its output at rest


class Mode(Enum):
    """What limiters and dead bands do."""

    OPEN = auto()  # both pass their signal on: for finding the state at rest
    SMALL_SIGNAL = auto()  # held limiters and dead bands pass nothing, and the others bound the region
    PROBE = auto()  # as SMALL_SIGNAL, but each output can be nudged, to see what it acts on
    ACTING = auto()  # for simulation


class Variable(NamedTuple):
    role: Role
    part: str
    coordinate: Coordinate


@dataclass(frozen=True)
class Layout:
    """All that a unit's equations depend on beside numbers. Its integers are places in `variables`."""

    choices: tuple[bool, ...]
    variables: tuple[Variable, ...]
    states: tuple[int, ...] = ()  # those that move, in the order of x; the others stay at rest
    held: frozenset[int] = frozenset()  # limiters that are engaged
    bounding: frozenset[int] = frozenset()  # limiters that bound the region
    remarks: tuple[str, ...] = field(default=(), compare=False)

    def places(self, role: Role) -> list[int]:
        return [k for k, variable in enumerate(self.variables) if variable.role is role]


@dataclass
class Tape:
    """What a pass has found so far."""

    choices: list[bool] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    values: list[Signal] = field(default_factory=list)
    rates: dict[int, Signal] = field(default_factory=dict)
    distances: dict[int, list[Signal]] = field(default_factory=dict)  # of each limiter from its limits
    conditions: list[Signal] = field(default_factory=list)  # zero at rest
    stuck: list[int] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


class State:
    """An integrator whose value is needed before its rate is known."""

    def __init__(self, diagram: "Diagram", place: int, limits: Limits | None) -> None:
        self._diagram = diagram
        self._place = place
        self._raw = diagram.tape.values[place]
        self.value = self._raw
        self._limits = None
        if limits:
            self.value, self._limits = diagram.limit_between(self._raw, *limits)

    def integrate(self, rate: Signal) -> None:
        if self._limits:
            rate = clip(
                rate, *(None if end is None else (end - self._raw) / _WINDUP_SECONDS for end in self._limits)
            )
        self._diagram.tape.rates[self._place] = rate

    def follow(self, signal: Signal, lag: Signal) -> None:
        self.integrate((signal - self._raw) / lag)


class Diagram:
    """With no `layout` it surveys. Otherwise `values` has one entry for each of its variables."""

    def __init__(
        self, layout: Layout | None = None, values: Sequence[Signal] = (), mode: Mode = Mode.OPEN
    ) -> None:
        self.tape = Tape()
        self._layout = layout
        self._given = values
        self._mode = mode
        self._part = ""
        self._in_trial = False

    @contextlib.contextmanager
    def part(self, name: str) -> Iterator[None]:
        outer = self._part
        self._part = name
        yield
        self._part = outer

    def holds(self, condition: Signal) -> bool:
        """A test on parameters, which decides what the diagram looks like."""
        choices = self.tape.choices
        choices.append(self._layout.choices[len(choices)] if self._layout else bool(condition))
        return choices[-1]

    def remark(self, text: str) -> None:
        """A rule that was applied to untidy data. It becomes a note of the study."""
        self.tape.remarks.append(text)

    def setpoint(self, name: str, guess: Signal = 0.0) -> Signal:
        """A number that is set so that the power flow is at rest."""
        return self.tape.values[self._declare(Role.SETPOINT, Coordinate(name), guess)]

    def zero_at_rest(self, signal: Signal) -> None:
        """Settles a set-point that the power flow leaves open."""
        self.tape.conditions.append(signal)

    def state(self, name: str | Coordinate, guess: Signal = 1.0, limits: Limits | None = None) -> State:
        """With `limits` it does not wind up."""
        coordinate = Coordinate(name) if isinstance(name, str) else name
        return State(self, self._declare(Role.STATE, coordinate, guess), limits)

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
            self.remark(f"A derivative with no lag is left out of the {self._part}")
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
        output = self.limit(unlimited, *limits)
        stopping = (output - unlimited) / _WINDUP_SECONDS if self._mode is Mode.ACTING else 0.0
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
            self.remark(f"A filter's numerator is cut to the order of its denominator in the {self._part}")
        if not order:
            return signal
        states = [self.state(f"{name}{k + 1}", 0.0 if k else signal) for k in range(order)]
        derivatives = [state.value for state in states]
        lower = sum(term * value for term, value in zip([1.0, *denominator], derivatives, strict=False))
        derivatives.append((signal - lower) / denominator[order - 1])
        for state, rate in zip(states, derivatives[1:], strict=True):
            state.integrate(rate)
        return sum(term * value for term, value in zip([1.0, *numerator[:rise]], derivatives, strict=False))

    def curve(self, signal: Signal, table: list[Pair]) -> Signal:
        """Straight lines between the points, and level outside them.

        Records fill unused points with zeros, so one that lies no further right is skipped.
        """
        start, low = table[0]
        output = low
        for end, high in table[1:]:
            if self.holds(end > start):
                output = output + (high - low) / (end - start) * (clip(signal, start, end) - start)
                start, low = end, high
        return output

    def limit(
        self, signal: Signal, low: Signal | None, high: Signal | None, *, stuck: bool = False
    ) -> Signal:
        """Within its limits it does nothing. One that is `stuck` counts as engaged wherever it stands."""
        if stuck:
            self.tape.stuck.append(len(self.tape.values))
        return self.limit_between(signal, low, high)[0]

    def limit_between(
        self, signal: Signal, low: Signal | None, high: Signal | None
    ) -> tuple[Signal, Limits | None]:
        """The output, and the limits where they act."""
        place, at_rest = self._declare_limiter(signal, low, high)
        held = self._layout is not None and place in self._layout.held
        if self._mode is Mode.ACTING:
            if held:  # the limit has moved to where the power flow has the signal
                low = None if low is None else clip(low, None, at_rest)
                high = None if high is None else clip(high, at_rest, None)
            return clip(signal, low, high), (low, high)
        if self._mode is Mode.OPEN:
            return signal, None
        if held:
            return at_rest, None
        return signal + (at_rest - at_rest.real) if self._mode is Mode.PROBE else signal, None

    def dead_band(self, signal: Signal, low: Signal, high: Signal) -> Signal:
        """At rest the signal is zero, so small disturbances do not get through."""
        sides = [None if self.holds(end == 0) else end for end in (low, high)]
        if sides[0] is None and sides[1] is None:
            return signal
        self.remark(f"A dead band in the {self._part} lets no small disturbance through")
        _, at_rest = self._declare_limiter(signal, *sides)
        if self._mode is Mode.OPEN:
            return signal
        if self._mode is Mode.ACTING:
            return signal - clip(signal, low, high)
        return at_rest - at_rest.real if self._mode is Mode.PROBE else 0.0

    def clip(self, signal: Signal, low: Signal | None, high: Signal | None) -> Signal:
        """A bound that is part of the model on both of its sides, such as a rectifier's ceiling."""
        return signal if self._mode is Mode.PROBE else clip(signal, low, high)

    def while_between(
        self, signal: Signal, low: Signal | None, high: Signal | None, output: Signal
    ) -> Signal:
        """`output` while the signal is between these, and nothing otherwise."""
        bounded = self.limit(signal, low, high)
        if self._mode is Mode.ACTING:
            return if_below(0.0, (bounded - signal) ** 2, 0.0, output)
        if self._mode is Mode.OPEN:
            return output
        if self._layout and len(self.tape.values) - 1 in self._layout.held:
            return 0.0
        return output + (bounded - signal) if self._mode is Mode.PROBE else output

    def loop(self, forward: Callable[[Signal], Signal]) -> Signal:
        """Closes a feedback loop: `forward` takes the value that it will return.

        Zero time constants can leave the loop with no state in it. It is then solved as a linear equation.
        """
        if self._layout:
            direct = self.holds(None)
        else:
            direct = self.holds(self._trial(forward, 0.0) != self._trial(forward, 1.0))
        linear = Mode.OPEN if direct and self._mode is Mode.ACTING else self._mode
        value = self._trial(forward, 0.0, linear)
        if direct:
            value = value / (1 + value - self._trial(forward, 1.0, linear))
            value = self._trial(forward, value, self._mode) if self._mode is Mode.ACTING else value
        return forward(value)

    def _trial(self, forward: Callable[[Signal], Signal], value: Signal, mode: Mode = Mode.OPEN) -> Signal:
        """A pass that leaves no trace."""
        saved = self.tape, self._mode, self._in_trial
        self.tape = Tape(**{key: copy.copy(entries) for key, entries in vars(self.tape).items()})
        self._mode = mode
        self._in_trial = True
        result = forward(value)
        self.tape, self._mode, self._in_trial = saved
        return result

    def _declare_limiter(self, signal: Signal, low: Signal | None, high: Signal | None) -> tuple[int, Signal]:
        place = self._declare(Role.LIMITER, Coordinate(f"limiter {len(self.tape.values)}"), signal)
        at_rest = self.tape.values[place]
        self.tape.values[place] = signal
        self.tape.distances[place] = [
            *([] if low is None else [signal - low]),
            *([] if high is None else [high - signal]),
        ]
        return place, at_rest

    def _declare(self, role: Role, coordinate: Coordinate, guess: Signal) -> int:
        tape = self.tape
        place = len(tape.values)
        if self._layout:
            tape.values.append(self._given[place])
            return place
        names = coordinate.name, f"{self._part}_{coordinate.name}"
        namesakes = [
            other for other in tape.variables if other.coordinate.name in names and other.role is role
        ]
        if any(other.part == self._part for other in namesakes):
            raise ValueError(f"the {self._part} declares '{coordinate.name}' twice")
        tape.variables.append(Variable(role, self._part, coordinate._replace(name=names[bool(namesakes)])))
        tape.values.append(1.0 if self._in_trial else guess)
        return place
