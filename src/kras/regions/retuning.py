"""A device with some of its parameters changed: the model that it then has, and the values that it takes.

A zero or an equality among parameters can remove a block, and a state with it. So the model is surveyed anew
just beside the given values. It is true wherever its tests on parameters come out as they did there.
"""

import cmath
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from kras.devices.base import Base, Device, Parameters
from kras.devices.units.drawn import DrawnDevice
from kras.errors import InputError, quoted
from kras.system.subsystem import Subsystem
from kras.system.true_models import region_fault
from kras.tables import Table
from kras_kernels.graph.nodes import Node
from kras_kernels.graph.recording import Recorded

_NUDGE = 2e-5  # of a value, or of 1 if it is zero


def surveyed_beside(subsystem: Subsystem, places: Mapping[str, int], terminal: np.ndarray) -> Subsystem:
    """The subsystem with the model that it has once the parameters at `places` leave their values.

    It is refused if that model has other states, as the storage matrix then does not fit. `terminal` holds
    P, Q, |V| and the angle at its point.
    """
    refusal = f"{quoted(subsystem.name)} cannot be swept along {', '.join(places)}"
    for field, place in _declared(subsystem):
        if place in places.values() and {"among", "elsewhere"} & set(field.metadata):
            raise InputError(f"{refusal}: {quoted(field.name)} is a choice, and not a quantity")
    steps = _NUDGE * np.sqrt(np.arange(2, len(places) + 2))  # no two alike
    own = subsystem.parameters[list(places.values())]
    causes = []
    # A value at the end of what the model takes can move only one way.
    for signs in (np.ones(len(own)), np.where(own == 0, 1, -1), *(1 - 2 * np.eye(len(own)))):
        parameters = subsystem.parameters.copy()
        parameters[list(places.values())] += signs * steps * np.where(own == 0, 1, np.abs(own))
        try:
            device = _checked(subsystem.structure.device(parameters), Table({}, refusal))
            break
        except InputError as error:
            causes.append(error)
    else:
        raise causes[0]
    if isinstance(device, DrawnDevice):
        voltage = cmath.rect(*terminal[2:])
        try:
            device = device.at_rest(voltage, (complex(*terminal[:2]) / voltage).conjugate())[0]
        except InputError as error:
            raise InputError(f"{refusal}: {error}") from None
    before, after = ([state.name for state in each.states] for each in (subsystem.device, device))
    if before != after:
        changes = [f"gains the state {name}" for name in after if name not in before]
        changes += [f"loses the state {name}" for name in before if name not in after]
        raise InputError(
            f"{refusal}: at other values its model {' and '.join(changes) or 'changes'}, "
            "and the certificate's matrices do not fit that. Certify a study with such a value, "
            "and sweep from there."
        )
    beside = dataclasses.replace(subsystem, device=device)
    if fault := region_fault(beside):
        raise InputError(f"{refusal}: at other values it {fault}")
    if isinstance(device, DrawnDevice) and any(
        k in device.layout.states for k, _ in device.layout.delay_orders
    ):
        raise InputError(
            f"{refusal}: it has a delay, whose approximation is checked for its given values only"
        )
    return beside


def retuned(subsystem: Subsystem, parameters: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """With what the model derives from the varying parameters, and the conditions for taking them."""
    path: list[Node] = []
    for field, place in _declared(subsystem):
        if parameters[place].varying and field.metadata["sign"] != "any":
            node = parameters[place]
            path.append(node > 0 if field.metadata["sign"] == "positive" else (-node).apply("le", 0.0))
    numbers = [Recorded(*pair, path) for pair in zip(subsystem.parameters, parameters, strict=True)]
    device = _prepared(subsystem.structure.device(np.array(numbers, object)), Table({}, subsystem.name))
    derived = [entry for leaf in jax.tree.leaves(device) for entry in np.ravel(leaf)]
    return [
        new.node if isinstance(new, Recorded) and new.node.varying else old
        for new, old in zip(derived, parameters, strict=True)
    ], path


def _declared(subsystem: Subsystem) -> Iterator[tuple[dataclasses.Field, int]]:
    """Each parameter of the device and of its parts, and its place."""
    for owner in _owners(subsystem.structure.device(np.arange(len(subsystem.parameters)))):
        for field in owner.declared():
            yield field, int(getattr(owner, field.name))


def _owners(device: Device) -> list[Parameters]:
    return [device, *(device.parts.values() if isinstance(device, DrawnDevice) else ())]


def _prepared(device: Any, table: Table) -> Device:
    if isinstance(device, DrawnDevice):
        return device.replace(parts={key: part.prepared(table) for key, part in device.parts.items()})
    return device.prepared(table) if hasattr(device, "prepared") else device


def _checked(device: Device, table: Table) -> Device:
    """Refused as a study with these values would be."""
    for owner in _owners(device):
        if owner.declared():
            values = Table(
                {field.name: getattr(owner, field.name) for field in owner.declared()}, table.place
            )
            if isinstance(owner, Device):
                owner.from_table(values, Base(frequency=50.0))
            else:
                owner.read(values)
    return _prepared(device, table)
