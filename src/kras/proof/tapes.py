"""What decides the regimes of a drawn device, as values that a proof can enclose."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from kras.devices.units.arithmetic import Pair, Signal
from kras.devices.units.switches import Kind, Regime, Switch
from kras.devices.units.tape import Mode, Tape
from kras.devices.units.tracing import TracedDevice

_NO_CORNER = ((-1, False),)  # it fixes no branch, but makes a pass record its corners


def recorded(
    device: TracedDevice, values: Sequence[Signal], voltage: Pair, mode: Mode
) -> tuple[Tape, Pair, dict[str, Any]]:
    """One pass through the diagram under JAX, the current, and what `regimes.py` needs of the pass.

    In the mode OPEN the device has just been put at rest, so each held limiter stops at its own signal.
    """
    tape, current = device.traced(
        values, voltage, mode, dataclasses.replace(device.layout, branches=_NO_CORNER)
    )
    switches = tape.switches
    if mode is Mode.OPEN:
        switches = {
            place: switch._replace(rate=0.0, stop=None if switch.stop is None else switch.output)
            for place, switch in switches.items()
        }
    record = {
        "values": jnp.array(tape.values, float),
        "corners": jnp.array(tape.corners, float),
        "distances": {place: jnp.array(distances, float) for place, distances in tape.distances.items()},
        "switches": {place: _of_switch(switches[place]) for place in device.layout.switches},
    }
    return tape, current, record


def _of_switch(switch: Switch) -> dict[str, Any]:
    ends = {}
    for end in switch.ends:
        reaching = switch.signal if switch.kind is Kind.CUT_OUT else switch.push
        ends[end] = {"beyond": jnp.asarray(end * (reaching - switch.edge(end)), float)}
        if switch.stop is not None:
            ends[end]["past"] = jnp.asarray(end * (switch.stop - switch.limit(end)), float)
    regimes = [Regime.FREE, *(Regime.ABOVE if end > 0 else Regime.BELOW for end in switch.ends)]
    return {
        "ends": ends,
        "moved": jnp.asarray(0.0 if switch.stop is None else switch.push - switch.stop, float),
        "offsets": {int(one): jnp.asarray(switch.output - switch.in_regime(one), float) for one in regimes},
    }
