"""The power flow of a network whose generators hold their own voltage, with no limits."""

from dataclasses import dataclass, field

import numpy as np

from kras.errors import InputError, some
from kras.grid.flow_equations import Controls, FlowEquations, Polar
from kras.grid.network import LOAD_BUS, SLACK_BUS, VOLTAGE_BUS, Network
from kras.tabular import Tabular


@dataclass(frozen=True)
class PowerFlow(Tabular):
    """One entry for each bus, in per unit; `va` is in degrees. `notes` say what was assumed or changed."""

    bus: np.ndarray
    vm: np.ndarray
    va: np.ndarray
    generation: np.ndarray
    load: np.ndarray
    notes: tuple[str, ...] = ()
    unit_generation: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)  # of each generator

    def table(self) -> tuple[list[str], list[tuple]]:
        columns = (
            self.bus,
            self.vm,
            self.va,
            self.generation.real,
            self.generation.imag,
            self.load.real,
            self.load.imag,
        )
        return ["bus", "vm", "va", "pg", "qg", "pd", "qd"], list(
            zip(*(column.tolist() for column in columns), strict=True)
        )

    @property
    def voltage(self) -> np.ndarray:
        return self.vm * np.exp(1j * np.radians(self.va))


def solve_flow(network: Network) -> PowerFlow:
    """Each generator keeps its own power, and those of a node share what is left by their size."""
    equations = FlowEquations(network, local_controls(network))
    voltage = equations.operating_root(stored_voltages(network))
    generators = network.generators
    buses = network.buses
    at = network.positions(generators.bus)
    left = equations.generated(voltage) - sum_at(at, generators.power, network.size)
    units = generators.power + left[at] * generators.mva / sum_at(at, generators.mva, network.size)[at]
    vm = voltage.magnitude[network.node]
    return PowerFlow(
        bus=buses.number,
        vm=vm,
        va=np.degrees(voltage.angle[network.node]),
        generation=sum_at(network.rows(generators.bus), units, len(vm)),
        load=buses.load + buses.load_current * vm + buses.load_impedance * vm**2,
        notes=network.notes,
        unit_generation=units,
    )


def sum_at(places: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """For each of `size` places, the sum of the values that belong there."""
    totals = np.zeros(size, values.dtype)
    np.add.at(totals, places, values)
    return totals


def stored_voltages(network: Network) -> Polar:
    """Of a node's buses, a slack bus has the say."""
    rows = network.first_rows.copy()
    slack = np.flatnonzero(network.buses.type == SLACK_BUS)
    rows[network.node[slack]] = slack
    magnitude = network.buses.vm[rows]
    return Polar(np.where(magnitude > 0, magnitude, 1.0), np.radians(network.buses.va[rows]))


def local_controls(network: Network) -> Controls:
    """Every generator bus holds its own voltage. Of several set-points the last counts, as in MATPOWER."""
    generators = network.generators
    types = bus_types(network)
    at = network.positions(generators.bus)
    holding = types[network.rows(generators.bus)] != LOAD_BUS
    if np.any(wrong := holding & (generators.vm <= 0)):
        buses = some(np.unique(generators.bus[wrong]))
        raise InputError(f"{network.name}: the voltage set-point at bus {buses} is not positive")
    setpoint = np.full(network.size, np.nan)
    setpoint[at[holding]] = generators.vm[holding]
    return Controls(
        slack=network.by_node(types == SLACK_BUS),
        setpoint=setpoint,
        generation=sum_at(at, generators.power, network.size),
        regulates=np.where(np.isnan(setpoint), -1, np.arange(network.size)),
        share=np.ones(network.size),
    )


def bus_types(network: Network) -> np.ndarray:
    """A bus with no generator holds no voltage. Where that is an island's slack bus, another stands in."""
    islands = network.islands[network.node]
    types = np.where(network.has_generator, network.buses.type, LOAD_BUS)
    for island in np.setdiff1d(islands, islands[types == SLACK_BUS]):
        members = islands == island
        stand_ins = np.flatnonzero(members & (types == VOLTAGE_BUS))
        if not (np.any(network.buses.type[members] == SLACK_BUS) and len(stand_ins)):
            part = (
                "the network" if members.all() else f"the island of bus {some(network.buses.number[members])}"
            )
            lack = (
                "slack bus (type 3) with a generator" if network.has_generator[members].any() else "generator"
            )
            raise InputError(f"{network.name}: {part} has no {lack} in service")
        types[stand_ins[0]] = SLACK_BUS
    return types
