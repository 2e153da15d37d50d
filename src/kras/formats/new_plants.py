"""Plants that a study adds to its network, each with its own power, so that the file need not be edited."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kras.errors import InputError, quoted
from kras.grid.network import LOAD_BUS, VOLTAGE_BUS, Generators, Network
from kras.grid.operating_point import QLimits, at_operating_point
from kras.tables import Table

KEY = "adds"


class NewPlants:
    """Those of a study's `devices` that have the key `adds`. `place(k, key)` says where a key stands."""

    def __init__(self, devices: Any, place: Callable[[int, str], str]) -> None:
        self.devices = devices  # once `solved` has run, each new one names its generator like any other
        listed = enumerate(devices if isinstance(devices, list | tuple) else ())
        self._tables = {
            k: Table(one, functools.partial(place, k))
            for k, one in listed
            if isinstance(one, Mapping) and KEY in one
        }

    def solved(self, network: Network, q_limits: QLimits, refuse: Callable[[str], Any]) -> Network:
        """The network at its operating point, with a generator for each plant. The slack makes room for them.

        `refuse` is called with the cause if there is no power flow.
        """
        added = {k: _generator(table, network) for k, table in self._tables.items()}
        own_load, load = network.buses.load, network.buses.load.copy()
        for one in added.values():
            load[network.row[int(one.bus[0])]] -= one.power[0]
        try:
            buses = dataclasses.replace(network.buses, load=load)
            network = at_operating_point(dataclasses.replace(network, buses=buses), q_limits)
        except InputError as error:
            refuse(f"with the new plants, {error}" if added else str(error))
        if not added:
            return network
        buses = network.buses
        bare = np.isin(buses.number, [one.bus[0] for one in added.values()]) & ~network.has_generator
        bare_buses = buses.number[bare].tolist()
        self.devices = [
            {"takes": "load", **one} if k not in added and _takes_by_default(one, bare_buses) else one
            for k, one in enumerate(self.devices)
        ]
        types = np.where(bare & (buses.type == VOLTAGE_BUS), LOAD_BUS, buses.type)
        network = dataclasses.replace(network, buses=dataclasses.replace(buses, load=own_load, type=types))
        for k, one in added.items():
            network, label = _with_generator(network, one, self._tables[k].text("name"))
            self.devices[k] = {**self._tables[k].without(KEY).entries, "generator": label}
        return network


def _takes_by_default(device: Any, buses: list[int]) -> bool:
    """Such a device takes the load at a bus with no generator, and must go on doing so."""
    return isinstance(device, Mapping) and device.get("bus") in buses and "load_part" not in device


def _generator(table: Table, network: Network) -> Generators:
    """It holds no voltage in the power flow, and dispatch keeps it at its power unless it has a range."""
    if other := next((key for key in ("takes", "share", "generator", "load_part") if key in table), None):
        table.fail(other, f"a device that '{KEY}' its own power has no '{other}'")
    if (bus := table.integer("bus")) not in network.row:
        table.fail("bus", f"bus {bus} does not exist in {network.name}, or is out of service")
    power = table.table(KEY)
    power.allow_only(("P", "Q", "P_min", "P_max"))
    base, active, reactive = network.base_mva, power.number("P"), power.number("Q", 0.0)
    low, high = power.number("P_min", active), power.number("P_max", active)
    if not low <= active <= high:
        table.fail(KEY, "P must lie between P_min and P_max")
    mva = table.number("mva", None, "positive")
    columns: dict[str, Any] = {
        "bus": bus,
        "power": complex(active, reactive) / base,
        "vm": 1.0,
        "rating": max(high, 0.0) / base,
        "mva": mva or base,
        "rated": bool(mva),
        "balancing": False,
        **dict.fromkeys(("q_min", "q_max"), reactive / base),
        "p_min": low / base,
        "p_max": high / base,
    }
    return Generators(**{key: np.array([value]) for key, value in columns.items()})


def _with_generator(network: Network, new: Generators, name: str) -> tuple[Network, str]:
    bus, old = int(new.bus[0]), network.generators
    label = next(f"N{k}" for k in itertools.count(1) if (bus, f"N{k}") not in network.generator_ids)
    new = dataclasses.replace(new, label=np.array([label]), vm=network.buses.vm[[network.row[bus]]])
    columns = {
        field.name: np.concatenate([getattr(old, field.name), getattr(new, field.name)])
        for field in dataclasses.fields(old)
    }
    power = network.base_mva * new.power[0]
    note = (
        f"{quoted(name)} is not in the network's file. It adds {power.real:g} MW and {power.imag:g} Mvar "
        f"at bus {bus}, and the slack makes room for that."
    )
    return dataclasses.replace(network, generators=Generators(**columns)).noting(note), label
