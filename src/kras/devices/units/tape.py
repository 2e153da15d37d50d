"""What a pass through a block diagram records, and the layout that later passes replay."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from kras.devices.base import Coordinate
from kras.devices.units.arithmetic import Signal, where_below
from kras.devices.units.switches import Regime, Switch


class Role(Enum):
    """What a variable of a diagram stands for."""

    STATE = auto()
    SETPOINT = auto()
    LIMITER = auto()  # its value is its output at rest


class Mode(Enum):
    """What limiters and dead bands do."""

    OPEN = auto()  # both pass their signal on: for finding the state at rest
    SMALL_SIGNAL = auto()  # held limiters and dead bands pass nothing, and the others bound the region
    PROBE = auto()  # as SMALL_SIGNAL, but each output can be nudged, to see what it acts on
    ACTING = auto()  # for simulation
    CHOSEN = auto()  # the value of each switch names its piece, -1, 0 or 1: for finding a steady state
    JUDGED = auto()  # each switch gives its output at rest, so that this can be held against its signal


class Variable(NamedTuple):
    """A state, a set-point or a limiter, and the part that declared it."""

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
    ignored: frozenset[int] = frozenset()  # limiters that the study takes out of reach
    switches: tuple[int, ...] = ()  # limiters and dead bands whose regime is judged at each steady state
    waiting: tuple[int, ...] = ()  # states that are left out until a switch or a corner lets a signal through
    watched: tuple[tuple[int, int], ...] = ()  # a switch and an end, where this model stops being true
    regimes: tuple[tuple[int, Regime], ...] = ()  # switches that pass something on, plus their value
    branches: tuple[tuple[int, bool], ...] = ()  # by their number, corners that are kept below or above
    both_branches: bool = False  # for a probe: a nudge gets through either branch of each corner
    delay_orders: tuple[tuple[int, int], ...] = ()  # the order that a delay needs; 0 if none is enough
    refined: tuple[tuple[int, tuple[int, ...]], ...] = ()  # the states that stand in for a delay's one
    faults: tuple[str, ...] = ()  # blocks that kras could only simplify, in words after the device's name
    remarks: tuple[str, ...] = field(default=(), compare=False)

    def places(self, role: Role) -> list[int]:
        """Of the variables with that role."""
        return [k for k, variable in enumerate(self.variables) if variable.role is role]

    def is_angle(self, place: int) -> bool:
        """Whether that state turns with the grid."""
        return "angle" in self.variables[place].coordinate.role


@dataclass
class Tape:
    """What a pass has found so far."""

    choices: list[bool] = field(default_factory=list)
    tests: list[Signal] = field(default_factory=list)  # the condition behind each choice
    variables: list[Variable] = field(default_factory=list)
    values: list[Signal] = field(default_factory=list)
    rates: dict[int, Signal] = field(default_factory=dict)
    switches: dict[int, Switch] = field(default_factory=dict)  # every limiter and dead band
    distances: dict[int, list[Signal]] = field(default_factory=dict)  # of each limiter from its limits
    corners: list[Signal] = field(default_factory=list)  # how far each `if_below` is above its threshold
    delays: dict[int, Signal] = field(default_factory=dict)  # in seconds, by their states
    conditions: list[Signal] = field(default_factory=list)  # zero at rest
    stuck: list[int] = field(default_factory=list)  # held wherever the power flow has them
    quiet: list[int] = field(default_factory=list)  # dead bands that keep no state to bound the region
    faults: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


class Recorder:
    """Declares a diagram's variables. With no `layout` it surveys.

    Otherwise `values` has one entry for each variable, and `stops` one for each of the layout's switches.
    """

    def __init__(
        self,
        layout: Layout | None = None,
        values: Sequence[Signal] = (),
        mode: Mode = Mode.OPEN,
        stops: Mapping[int, Signal] | None = None,
    ) -> None:
        self.tape = Tape()
        self._layout = layout
        self._given = values
        self._mode = mode
        self._stops = stops or {}
        self._part = ""
        self._in_trial = False

    @contextlib.contextmanager
    def part(self, name: str) -> Iterator[None]:
        """What is declared within belongs to that part."""
        outer = self._part
        self._part = name
        yield
        self._part = outer

    @property
    def simulating(self) -> bool:
        """For what acts only past a `bound`, and so only in a simulation. It must declare no variable."""
        return self._mode is Mode.ACTING

    def holds(self, condition: Signal) -> bool:
        """A test on parameters, which decides what the diagram looks like."""
        self.tape.tests.append(condition)
        choices = self.tape.choices
        choices.append(self._layout.choices[len(choices)] if self._layout else bool(condition))
        return choices[-1]

    def remark(self, text: str) -> None:
        """A rule that was applied to untidy data. It becomes a note of the study."""
        self.tape.remarks.append(text)

    def simplified(self, block: str) -> None:
        """A block that has no exact model. The device then has eigenvalues, but gets no certificate."""
        self.remark(f"The {self._part} has {block}, which is left out, so there is no certificate")
        self.tape.faults.append(f"has {block} in its {self._part}; give it a short lag")

    def setpoint(self, name: str, guess: Signal = 0.0) -> Signal:
        """A number that is set so that the power flow is at rest."""
        return self.tape.values[self._declare(Role.SETPOINT, Coordinate(name), guess)]

    def zero_at_rest(self, signal: Signal) -> None:
        """Settles a set-point that the power flow leaves open."""
        self.tape.conditions.append(signal)

    def corner(self, signal: Signal, threshold: Signal, below: Signal, otherwise: Signal) -> Signal:
        """Stands in for `if_below`: it records the corner, and keeps the branch that the layout fixes."""
        fixed = dict(self._layout.branches).get(len(self.tape.corners)) if self._layout else None
        self.tape.corners.append(signal - threshold)
        if self._layout and self._layout.both_branches:
            other = where_below(signal, threshold, otherwise, below)
            return where_below(signal, threshold, below, otherwise) + 0.6j * other.imag
        if fixed is None:
            return where_below(signal, threshold, below, otherwise)
        return below if fixed else otherwise

    def _trial(self, forward: Callable[[Signal], Signal], value: Signal, mode: Mode = Mode.OPEN) -> Signal:
        """A pass that leaves no trace."""
        saved = self.tape, self._mode, self._in_trial
        self.tape = Tape(**{key: copy.copy(entries) for key, entries in vars(self.tape).items()})
        self._mode = mode
        self._in_trial = True
        result = forward(value)
        self.tape, self._mode, self._in_trial = saved
        return result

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
