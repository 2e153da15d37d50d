"""Loading a grid as its operators do: generation follows, the power flow is solved, and each device rests
there.

Generators keep their voltages, with no reactive limits, and the slack takes up the losses.
"""

import dataclasses

import numpy as np

from kras.devices.node import BareNode
from kras.grid.flow import local_controls, stored_voltages, sum_at
from kras.grid.flow_equations import FlowEquations, Polar
from kras.grid.network import select
from kras.system.equations import Points
from kras.system.study import Study
from kras.system.subsystem import Subsystem


def generating(study: Study) -> list[Subsystem]:
    """A generator that was made a negative load counts among the loads instead."""
    return [one for one in study.subsystems if one.generation is not None and not one.is_load]


def following_generation(study: Study, load_factors: np.ndarray) -> np.ndarray:
    """A factor for each generating device: that of the whole load of its island."""
    network = study.network
    islands = np.array([network.island_of(load.bus) for load in study.loads], int)
    drawn = np.array([((load.generation or 0) - load.power).real for load in study.loads])
    count = network.islands.max() + 1
    before = sum_at(network.islands[network.node], study.flow.load.real, count)
    change = (load_factors - 1) @ (drawn[:, None] * (islands[:, None] == np.arange(count)))
    growth = 1 + np.divide(change, before, np.zeros_like(change), where=before != 0)
    return growth[:, [network.island_of(device.bus) for device in generating(study)]]


class Dispatch:
    """Its factors have a column for each of the study's loads, then one for each generating device."""

    def __init__(self, study: Study) -> None:
        self._study = study
        network = study.network
        self._devices = generating(study)
        holding = np.isin(network.buses.number, [device.bus for device in self._devices])
        self._before = network.by_node(holding * study.flow.generation)
        load = study.flow.load - ~holding * study.flow.generation
        buses = dataclasses.replace(network.buses, load=load, load_current=0 * load, load_impedance=0 * load)
        generators = dataclasses.replace(network.generators, power=study.flow.unit_generation)
        steady = dataclasses.replace(
            network, buses=buses, generators=select(generators, holding[network.rows(generators.bus)])
        )
        self._flow = FlowEquations(steady, local_controls(steady))
        scaled = [*study.loads, *self._devices]
        self._nodes = np.array([network.position[subsystem.bus] for subsystem in scaled], int)
        self._powers = np.array(
            [*(load.power for load in study.loads), *(np.real(d.generation or 0) for d in self._devices)]
        )
        start = self._flow.operating_root(stored_voltages(network))
        self.start = np.concatenate([start.magnitude, start.angle])[None]

    def near(
        self, anchor: np.ndarray, anchor_factors: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        voltage, found = self._flow.solve_near(Polar(*np.split(anchor[0], 2)), self._changes(factors))
        return np.hstack([voltage.magnitude, voltage.angle]), found & (voltage.magnitude.min(axis=1) > 0.3)

    def step(self, start: np.ndarray, factors: np.ndarray) -> np.ndarray | None:
        values, found = self.near(start, factors, factors[None])
        return values if found[0] else None

    def finished(
        self, values: np.ndarray, factors: np.ndarray, changed: np.ndarray
    ) -> tuple[Points, np.ndarray]:
        """The points, and the changed rows in which some device has no state at rest."""
        study = self._study
        equations = study.equations
        points = equations.nominal.repeated(len(values))
        rows = np.flatnonzero(changed)
        failed = np.zeros(len(values), bool)
        if not len(rows):
            return points, failed
        moved = points[rows]
        voltage = Polar(*np.split(values[rows], 2, axis=1))
        phasors = voltage.phasor
        moved.values[:, equations.voltages] = np.stack([phasors.real, phasors.imag], axis=-1)
        load_factors = dict(zip(study.loads, factors[rows].T, strict=False))
        generation = self._generation(voltage, factors[rows])
        for subsystem in study.subsystems:
            if isinstance(subsystem.device, BareNode):
                continue
            at_bus = phasors[:, study.network.position[subsystem.bus]]
            if subsystem.is_load:
                device = subsystem.device.replace(scale=load_factors[subsystem], V0=np.abs(at_bus))
            else:
                currents = ((subsystem.power + generation.get(subsystem, 0)) / at_bus).conj()
                device, states, found = subsystem.device.at_other_rests(at_bus, currents)
                inputs = at_bus if subsystem.device.port == "voltage" else -currents
                moved.values[:, equations.entries[subsystem]] = np.column_stack(
                    [states, inputs.real, inputs.imag]
                )
                failed[rows] |= ~found
            moved.parameters[:, equations.slots[subsystem]] = subsystem.structure.parameter_rows(
                device, len(rows)
            )
        points[rows] = moved
        return points, failed

    def _changes(self, factors: np.ndarray) -> np.ndarray:
        changes = np.zeros((self._study.network.size, len(factors)), complex)
        np.add.at(changes, self._nodes, ((factors - 1) * self._powers).T)
        return changes.T

    def _generation(self, voltage: Polar, factors: np.ndarray) -> dict:
        """The change in each device's power.

        Those of a node share by rating what the schedule leaves open.
        """
        study = self._study
        first = len(study.loads)
        nodes = self._nodes[first:]
        left = self._flow.generated(voltage) - self._before - self._changes(factors)
        sizes = np.array([device.device.rating or abs(device.power) + 1e-6 for device in self._devices])
        shares = sizes / sum_at(nodes, sizes, study.network.size)[nodes]
        changes = (factors[:, first:] - 1) * self._powers[first:] + shares * left[:, nodes]
        return dict(zip(self._devices, changes.T, strict=True))
