"""A drawn device's own model: which limiters the power flow holds, and how far that model stays true."""

import dataclasses
from collections.abc import Set
from typing import TypeVar

import numpy as np

from kras.devices.base import AtLimit
from kras.devices.units.arithmetic import Signal
from kras.devices.units.delay import PHASE_ERROR, highest_frequency, needed_order
from kras.devices.units.pruning import NUDGE, needed_variables
from kras.devices.units.switches import AT_LIMIT, Kind, Regime, Switch
from kras.devices.units.tape import Layout, Mode, Tape
from kras.devices.units.tracing import TracedDevice

Drawn = TypeVar("Drawn", bound=TracedDevice)
_LEAK = 1e-3  # 1/s; it gives an integrator a steady state
_ROUNDING = 2e-7  # of a signal's terms, so that a device at rest is inside in float32 too


def with_limits_settled(device: Drawn, voltage: complex) -> Drawn:
    """Applies the study's rule for limits that the power flow reaches, and drops the idle states."""
    layout = device.layout
    tape, _ = device.traced(list(device.rest), _pair(voltage), Mode.OPEN)
    nearest = {place: min(distances, default=1) for place, distances in tape.distances.items()}
    reached = {place for place, distance in nearest.items() if distance < AT_LIMIT}
    reached -= {place for place, switch in tape.switches.items() if switch.kind is Kind.BOUND}
    held = layout.held | (reached if device.at_limit is AtLimit.HOLD else set())
    bands = {place for place, switch in tape.switches.items() if switch.kind is Kind.DEAD_BAND}
    ignored = frozenset(reached if device.at_limit is AtLimit.IGNORE else ())
    layout = dataclasses.replace(layout, held=held, ignored=ignored - bands)
    unbounding = held | set(tape.quiet)
    states, limiters = pruned(device, layout, device.rest, voltage, unbounding)
    remarks = [
        f"The {layout.variables[place].part} {words}"
        for place in sorted((reached - bands) & limiters)
        if (words := _rule_in_words(device.at_limit, nearest[place]))
    ]
    layout = dataclasses.replace(
        layout,
        states=device.in_order(states),
        bounding=frozenset(limiters - unbounding - ignored),
        remarks=tuple(dict.fromkeys([*layout.remarks, *remarks])),
    )
    device = device.replace(layout=layout)
    cuts = {place for place in held | bands if tape.switches[place].kind is not Kind.STUCK}
    if cuts or len(states) < len(tape.rates):  # a level stretch of a curve cuts a path too
        device = _with_switches(device, voltage, tape, cuts)
    return _with_delay_orders(device, voltage, tape) if tape.delays else device


def pruned(
    device: TracedDevice, layout: Layout, rest: np.ndarray, voltage: complex, unbounding: Set[int]
) -> tuple[set[int], set[int]]:
    """The states that take part in a small disturbance under that layout, and the limiters that act."""
    return needed_variables(
        layout,
        rest,
        voltage,
        lambda values, port: device.traced(values, port, Mode.PROBE, layout),
        unbounding,
    )


def all_free(device: TracedDevice, places: Set[int]) -> tuple[Layout, np.ndarray]:
    """The layout, and the variables at rest, with those switches passing their signals on."""
    regimes = tuple((place, Regime.FREE) for place in sorted(places))
    rest = device.rest.copy()
    rest[sorted(places)] = 0
    return dataclasses.replace(device.layout, held=device.layout.held - places, regimes=regimes), rest


def region_distances(device: TracedDevice, tape: Tape) -> list[Signal]:
    """All positive where no free limiter engages, no held one comes free, and no dead band is left.

    The states before a held limiter are left out, and stay at rest. Their rates tell where they would settle:
    a row of `device.settling` has a weight for each rate, and last the allowance for rounding.
    """
    layout = device.layout
    distances = [distance for place in sorted(layout.bounding) for distance in tape.distances[place]]
    rates = [tape.rates[place] for place in _settling_states(layout)] if layout.watched else []
    for row, (place, end) in enumerate(layout.watched):
        switch = tape.switches[place]
        weights = device.settling[row]
        settled = sum((weights[k] * rate for k, rate in enumerate(rates)), switch.signal)
        distances += switch.distances_while_held(end, settled, weights[len(rates)])
    return distances


def _pair(voltage: complex) -> tuple[np.float64, np.float64]:
    return np.float64(voltage.real), np.float64(voltage.imag)


def _rule_in_words(rule: AtLimit, distance: float) -> str:
    if rule is AtLimit.IGNORE:
        return "is at or past a limit at the power flow, and that limit is ignored"
    if rule is AtLimit.REFUSE:
        return ""
    if distance < -AT_LIMIT:
        return "is at or past a limit at the power flow, and is held there until it comes free"
    return "is exactly at a limit at the power flow, so it is checked both held and free"


def _with_switches(device: Drawn, voltage: complex, tape: Tape, cuts: Set[int]) -> Drawn:
    """Finds which of the blocks that cut a path would matter if they let their signal through."""
    layout = device.layout
    free, rest = all_free(device, cuts)
    states, limiters = pruned(device, dataclasses.replace(free, both_branches=True), rest, voltage, free.held)
    if not (cuts := cuts & limiters) and states <= set(layout.states):
        return device
    # An integrator before a held limiter winds up until its own limit stops it.
    idle = limiters - layout.bounding - layout.ignored
    switches = sorted(cuts | {place for place in idle if tape.switches[place].kind is Kind.INTEGRATOR_LIMIT})
    layout = dataclasses.replace(
        layout,
        switches=tuple(switches),
        waiting=device.in_order(states - set(layout.states)),
        watched=tuple((place, end) for place in sorted(cuts) for end in _watched_ends(tape.switches[place])),
    )
    device = device.replace(layout=layout, to_stops=np.zeros(len(switches)) if switches else ())
    return device.replace(settling=_settling_weights(device, voltage)) if cuts else device


def _watched_ends(switch: Switch) -> list[int]:
    if switch.kind in (Kind.DEAD_BAND, Kind.BACKLASH):
        return switch.ends
    if switch.kind is Kind.LIMIT_AT_REST:
        return switch.ends[:1]
    return [max(switch.ends, key=lambda end: end * (switch.signal - switch.limit(end)))]


def _settling_states(layout: Layout) -> list[int]:
    return [place for place in layout.waiting if not layout.is_angle(place)]


def _nudged(
    device: TracedDevice, layout: Layout, rest: np.ndarray, voltage: complex, states: list[int]
) -> Tape:
    values = rest[:, None] + 1j * NUDGE * (np.arange(len(rest))[:, None] == states)
    with np.errstate(all="ignore"):
        return device.traced(values, _pair(voltage), Mode.SMALL_SIGNAL, layout)[0]


def _slopes(signals: list[Signal], count: int) -> np.ndarray:
    rows = [np.broadcast_to(np.imag(signal) / NUDGE, count) for signal in signals]
    return np.nan_to_num(np.array(rows).reshape(len(signals), count), posinf=0, neginf=0)


def _settling_weights(device: TracedDevice, voltage: complex) -> np.ndarray:
    layout = device.layout
    states = _settling_states(layout)
    every = list(range(len(device.rest)))
    tape = _nudged(device, layout, device.rest, voltage, every)
    rates = _slopes([tape.rates[place] for place in states], len(every))
    signals = _slopes([tape.switches[place].signal for place, _ in layout.watched], len(every))
    weights = -np.linalg.solve(rates[:, states].T - _LEAK * np.eye(len(states)), signals[:, states].T).T
    terms = (np.abs(signals) + np.abs(weights) @ np.abs(rates)) @ np.abs(device.rest)
    return np.column_stack([weights, _ROUNDING * (1 + terms)])


def _with_delay_orders(device: Drawn, voltage: complex, tape: Tape) -> Drawn:
    """The loop around a delay is strongest with every switch free."""
    layout = device.layout
    states = [*layout.states, *layout.waiting]
    nudged = _nudged(device, *all_free(device, set(layout.switches)), voltage, states)
    matrix = _slopes([nudged.rates[place] for place in states], len(states))
    orders = []
    remarks = []
    for place, seconds in tape.delays.items():
        if place in states:
            frequency = highest_frequency(matrix, states.index(place), seconds)
            orders.append((place, order := needed_order(seconds, frequency)))
            how = (
                f"is a Padé approximation of order {order}, whose phase is right to {PHASE_ERROR:g} rad "
                "at every mode that matters"
                if order
                else "is too long for a Padé approximation that is right at every mode that matters"
            )
            remarks.append(f"The delay in the {layout.variables[place].part} {how}")
    return device.replace(
        layout=dataclasses.replace(layout, delay_orders=tuple(orders), remarks=(*layout.remarks, *remarks))
    )
