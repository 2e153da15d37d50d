"""The operator's grid: the network, its loads and its infinite buses, with a stand-in for every other device.

A stand-in has a name, a bus, a kind of port and a rating. That is all that a power flow needs, and all that
the network's side of the coupling inequality does.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from kras.devices.base import PORTS, Device
from kras.errors import InputError, quoted
from kras.grid.network import Network
from kras.system.frames import FRAME_GAIN, Frame
from kras.system.placement import build_study
from kras.system.study import Study
from kras.system.subsystem import Subsystem
from kras.tables import Table

PLACE_KEYS = ("name", "bus", "takes", "share", "generator", "load_part")
# What belongs to the network and needs no contract, each with its name in a file that names no model.
NETWORK_KINDS = {"source": "infinite bus", "zip": "polynomial load", "ieel": "exponential load"}
_MODELS = {kind: model for model, kind in NETWORK_KINDS.items()}


class StandIn(Device):
    """Holds its output at the power flow's value. Its Jacobian means nothing, and nothing uses it."""

    linear = True
    runs_on_numpy = True

    first: Any = 0.0
    second: Any = 0.0
    size: Any = 0.0
    port: str = eqx.field(default="voltage", static=True)

    @property
    def rating(self) -> float:
        return self.size

    def h(self, x: Array, u: Array) -> Array:
        return 0 * u + self.first * np.eye(2)[0] + self.second * np.eye(2)[1]

    def equation_lists(self, x: Any, u: Any) -> tuple[list[Any], list[Any], list[Any]]:
        return [], [self.first, self.second], []

    def at_rest(self, voltage: Any, current: Any) -> tuple[Device, Sequence[float]]:
        output = -current if self.port == "voltage" else voltage
        return self.replace(first=output.real, second=output.imag), ()

    def at_other_rests(
        self, voltages: np.ndarray, currents: np.ndarray
    ) -> tuple[Device, np.ndarray, np.ndarray]:
        return self.at_rest(voltages, currents)[0], np.empty((len(voltages), 0)), np.ones(len(voltages), bool)


def public_entries(entries: Mapping[str, Any], port: str, rating_mva: float = 0.0) -> dict[str, Any]:
    """What an operator may know of the device that has these keys in a study."""
    if (model := entries["model"]) in NETWORK_KINDS:
        return {
            **{key: value for key, value in entries.items() if key != "model"},
            "is": NETWORK_KINDS[model],
        }
    place = {key: entries[key] for key in PLACE_KEYS if key in entries}
    return place | {"port": port} | ({"rating_mva": rating_mva} if rating_mva else {})


def public_grid(study: Study) -> dict[str, Any]:
    """The keys from which `operators_study` builds this study again, with stand-ins."""
    base = study.network.base_mva
    devices = [
        public_entries(entries, one.device.port, base * float(one.device.rating))
        for entries, one in zip(study.entries["device"], study.subsystems, strict=False)
    ]
    loads = {NETWORK_KINDS.get(key, key): value for key, value in study.entries.get("loads", {}).items()}
    frequency = study.entries.get("frequency", study.network.frequency)
    return {"frequency": frequency, "loads": loads, "devices": devices}


def operators_study(name: str, network: Network, table: Table) -> Study:
    """`table` has the keys that `public_grid` gives, and perhaps notes."""
    place = table.place("")
    listed = [Table(item, f"{place}, device {k + 1}") for k, item in enumerate(table.list("devices"))]
    devices = []
    for one in listed:
        if "is" in one:
            devices.append({**one.without("is").entries, "model": _MODELS[one.text("is", choices=_MODELS)]})
        else:
            one.allow_only((*PLACE_KEYS, "port", "rating_mva"))
            devices.append({**one.without("rating_mva").entries, "model": "linear"})
    entries = {
        "frequency": table.get("frequency", None),
        "notes": table.list("notes", []),
        "loads": {_MODELS.get(key, key): value for key, value in table.table("loads", {}).entries.items()},
        "device": devices,
    }
    study = build_study(name, Table(entries, table.place), network, lambda k, key: listed[k].place(key))
    subsystems = list(study.subsystems)
    for k, (one, placed) in enumerate(zip(listed, subsystems, strict=False)):
        if "is" not in one:
            size = one.number("rating_mva", 0.0, "positive") / network.base_mva
            voltage = complex(study.flow.voltage[network.row[placed.bus]])
            stand_in = StandIn(size=size, port=one.text("port", choices=PORTS))
            device = stand_in.at_rest(voltage, (placed.power / voltage).conjugate())[0]
            subsystems[k] = dataclasses.replace(placed, device=device)
    if dynamic := next((placed.name for placed in subsystems if placed.structure.states), None):
        raise InputError(f"{place}: {quoted(dynamic)} {DYNAMIC_LOAD}")
    return dataclasses.replace(study, subsystems=tuple(subsystems))


DYNAMIC_LOAD = (
    "is a load with dynamics of its own. The operator's side holds only static loads, "
    "and a device under contract does not follow the load's factor"
)


def stand_ins(study: Study) -> list[Subsystem]:
    """The devices that are under contract."""
    return [one for one in study.subsystems if isinstance(one.device, StandIn)]


def size_of(subsystem: Subsystem) -> float:
    """Its rating, or else its apparent power at the power flow, in per unit."""
    return float(subsystem.device.rating or abs(subsystem.power) + 1e-6)


def rated_frames(study: Study, islands: Collection[int], gain: float = FRAME_GAIN) -> tuple[Frame, ...]:
    """A frame for each of these islands, weighted by ratings. Inertias would give the models away."""
    frames = []
    for island in sorted(islands):
        members = [one for one in stand_ins(study) if study.network.island_of(one.bus) == island]
        members = [one for one in members if one.generation is not None] or members
        weights: dict[int, float] = defaultdict(float)
        for one in members:
            weights[one.bus] += size_of(one) / sum(map(size_of, members))
        frames.append(Frame(gain, dict(weights)))
    return tuple(frames)
