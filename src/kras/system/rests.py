"""Puts every device at rest at many solved power flows."""

import numpy as np

from kras.devices.base import Load
from kras.devices.node import BareNode
from kras.system.equations import Points
from kras.system.study import Study
from kras.system.subsystem import Subsystem


def at_rest_there(
    study: Study, voltages: np.ndarray, load_factors: np.ndarray, changes: dict[Subsystem, np.ndarray]
) -> tuple[Points, np.ndarray]:
    """The grid's points, and in each row the subsystems for which no rest was found.

    `voltages` has a column for each node, and `changes` are those of the generating devices' powers.
    """
    equations = study.equations
    count = len(voltages)
    points = equations.nominal.repeated(count)
    points.values[:, equations.voltages] = np.stack([voltages.real, voltages.imag], axis=-1)
    restless = np.zeros((count, len(study.subsystems)), bool)
    factors = dict(zip(study.loads, load_factors.T, strict=True))
    for k, subsystem in enumerate(study.subsystems):
        if isinstance(subsystem.device, BareNode):
            continue
        at_bus = voltages[:, study.network.position[subsystem.bus]]
        if isinstance(subsystem.device, Load):
            device, states, found = subsystem.device.rescaled(subsystem.power, factors[subsystem], at_bus)
            inputs = at_bus
        else:
            currents = ((subsystem.power + changes.get(subsystem, 0)) / at_bus).conj()
            device, states, found = subsystem.device.at_other_rests(at_bus, currents)
            inputs = at_bus if subsystem.device.port == "voltage" else -currents
        points.values[:, equations.entries[subsystem]] = np.column_stack([states, inputs.real, inputs.imag])
        restless[:, k] = ~found
        points.parameters[:, equations.slots[subsystem]] = subsystem.structure.parameter_rows(device, count)
    return points, restless


def injected_power(study: Study, subsystem: Subsystem, points: Points) -> np.ndarray:
    """What the subsystem gives to its bus at each point."""
    equations = study.equations
    parameters, z = equations.local(subsystem, points)
    drawn = subsystem.structure.evaluate(parameters, z) if subsystem.device.port == "voltage" else z
    voltage = points.values[:, equations.voltages[study.network.position[subsystem.bus]]] @ [1, 1j]
    return -voltage * (drawn[:, -2:] @ [1, -1j])
