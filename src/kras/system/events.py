"""What can happen in a simulation. `time` is in seconds."""

from dataclasses import dataclass

from kras.errors import InputError, quoted, suggest
from kras.system.cases import branch_row
from kras.system.loading import check_scale
from kras.system.multistart import Equilibrium
from kras.system.study import Study


@dataclass(frozen=True)
class LoadStep:
    """Every load goes to `scale` times its power-flow value.

    The balance machine's set-points follow, or with `dispatch` those of every unit. Unless
    `dispatch_limits` is "off", each unit then stays within its limits of P and Q.
    """

    time: float
    scale: float
    dispatch: bool = False
    dispatch_limits: bool | str = "on"


@dataclass(frozen=True)
class Kick:
    """Adds `amount` to one `state` of a `device`."""

    time: float
    device: str
    state: str
    amount: float


@dataclass(frozen=True)
class SetpointStep:
    """Adds `amount` to a `setpoint` of a `device`, such as a unit's Vref."""

    time: float
    device: str
    setpoint: str
    amount: float


@dataclass(frozen=True)
class Jump:
    """Every state moves `fraction` of the way `toward` an equilibrium."""

    time: float
    toward: Equilibrium
    fraction: float = 0.9


@dataclass(frozen=True)
class Trip:
    """Opens the branch between the buses `start` and `end`.

    One of several in parallel needs its `circuit`.
    """

    time: float
    start: int
    end: int
    circuit: str | None = None


Event = LoadStep | Kick | SetpointStep | Jump | Trip


def check_event(study: Study, event: Event, until: float) -> None:
    """Refuses an event that does not fit the study, or lies outside the simulation."""
    if not isinstance(event, Event):
        raise InputError(
            f"an event is a LoadStep, Kick, SetpointStep, Jump or Trip, not a {type(event).__name__}"
        )
    if not 0 <= event.time < until:
        raise InputError(
            f"an event at {event.time:g} s lies outside the simulation, which runs from 0 to {until:g} s"
        )
    if isinstance(event, LoadStep):
        check_scale(event.scale)
    elif isinstance(event, Trip):
        branch_row(study.network, event.start, event.end, event.circuit)
    elif not abs(event.fraction if isinstance(event, Jump) else event.amount) < 1e6:
        raise InputError(f"the size of the event at {event.time:g} s is not a finite number")
    elif isinstance(event, Kick):
        states = [state.name for state in study.subsystem(event.device).device.states]
        if event.state not in states:
            raise InputError(
                f"{quoted(event.device)} has no state {quoted(event.state)}; {suggest(event.state, states)}"
            )
    elif isinstance(event, SetpointStep):
        names = study.subsystem(event.device).setpoint_places
        if event.setpoint not in names:
            raise InputError(
                f"{quoted(event.device)} has no set-point {quoted(event.setpoint)}; "
                f"{suggest(event.setpoint, names)}"
            )
    elif list(event.toward.points) != list(study.by_name):
        raise InputError(f"the jump at {event.time:g} s aims at an equilibrium of another study")
