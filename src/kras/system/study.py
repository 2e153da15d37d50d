"""A study: devices placed on a network, each at rest at the power flow."""

import functools
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kras import limits
from kras.devices.base import Base, Device
from kras.devices.catalogue import build_device
from kras.devices.kind import Kind, split
from kras.devices.node import BareNode
from kras.devices.source import Source
from kras.devices.zip import ImpedanceLoad, ZipLoad, load_with
from kras.errors import InputError, quoted, some, suggest
from kras.grid.flow import PowerFlow, solve_flow
from kras.grid.network import Network
from kras.tables import Table

STUDY_KEYS = ("balance", "frequency", "notes", "loads", "device")
_PLACEMENT_KEYS = ("name", "bus", "takes", "share")
_TAKES = {"generation": ("generation",), "load": ("load",), "bus": ("generation", "load")}
_SHARE_TOLERANCE = 1e-3  # three shares of 0.3333 make a whole


@dataclass(frozen=True, eq=False)
class Subsystem:
    name: str
    bus: int
    device: Device
    point: np.ndarray  # (x, u) at the power flow

    @functools.cached_property
    def _split(self) -> tuple[Kind, np.ndarray]:
        return split(self.device)

    def __reduce__(self) -> tuple[type, tuple]:
        return Subsystem, (self.name, self.bus, self.device, self.point)  # compiled functions stay behind

    @property
    def kind(self) -> Kind:
        return self._split[0]

    @property
    def theta(self) -> np.ndarray:
        return self._split[1]

    @property
    def is_load(self) -> bool:
        return isinstance(self.device, ZipLoad)

    @property
    def foldable(self) -> bool:
        """Whether the network can take this subsystem in exactly."""
        return isinstance(self.device, BareNode | Source | ImpedanceLoad)

    def box(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        reach = radius * np.maximum(1, np.abs(self.point))
        return self.point - reach, self.point + reach


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    network: Network = field(repr=False)
    flow: PowerFlow = field(repr=False)
    subsystems: tuple[Subsystem, ...] = field(repr=False)
    balance: Subsystem | None = field(repr=False)
    notes: tuple[str, ...]  # what a reader of the results must know about the model
    entries: dict[str, Any] = field(repr=False)  # the study file, but for its network

    @functools.cached_property
    def by_name(self) -> dict[str, Subsystem]:
        return {subsystem.name: subsystem for subsystem in self.subsystems}

    @functools.cached_property
    def loads(self) -> list[Subsystem]:
        return [subsystem for subsystem in self.subsystems if subsystem.is_load]

    def subsystem(self, name: str) -> Subsystem:
        if name not in self.by_name:
            raise InputError(f"{self.name} has no subsystem {quoted(name)}; {suggest(name, self.by_name)}")
        return self.by_name[name]


@dataclass
class _Placement:
    table: Table
    name: str
    bus: int
    device: Device
    takes: tuple[str, ...]
    share: float | None


def build_study(name: str, table: Table, network: Network, device_place: Callable[[int, str], str]) -> Study:
    """`device_place(k, key)` says where a key of the k-th device stands."""
    base = Base(network.base_mva, table.number("frequency", network.frequency, "positive"))
    devices = table.list("device")
    if not 0 < len(devices) <= limits.DEVICES:
        table.fail("device", f"the study has {len(devices)} devices; kras takes 1 to {limits.DEVICES}")
    tables = [Table(entries, functools.partial(device_place, k)) for k, entries in enumerate(devices)]
    placements = [_placement(device, network, base) for device in tables]
    load_model, notes = _load_model(table), table.list("notes", [])
    if not all(isinstance(note, str) for note in notes):
        table.fail("notes", "'notes' must be a list of texts in quotes")
    on_bus = defaultdict(list)
    for placement in placements:
        on_bus[placement.bus].append(placement)
    untaken = sorted(
        {bus for bus in network.generators.bus.tolist() if not _takers(on_bus[bus], "generation")}
    )
    if untaken:
        table.fail("", f"no device takes the generation at bus {some(untaken)}")

    flow = solve_flow(network)
    subsystems = _place(flow, placements, on_bus, load_model)
    _check_names(placements, subsystems[len(placements) :])
    balance = _balance(table, subsystems[: len(placements)])
    entries = {key: table.entries[key] for key in STUDY_KEYS if key in table}
    return Study(name, network, flow, tuple(subsystems), balance, tuple(notes), entries)


def _placement(table: Table, network: Network, base: Base) -> _Placement:
    name, bus = table.text("name"), table.integer("bus")
    if len(name) > 200 or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        table.fail("name", f"the name {quoted(name)} must be one line of at most 200 characters")
    if bus not in network.position:
        table.fail("bus", f"bus {bus} does not exist in {network.name}, or is out of service")
    generating = network.has_generator[network.position[bus]]
    takes = table.text("takes", "generation" if generating else "load", _TAKES)
    if takes == "generation" and not generating:
        table.fail("takes", f"bus {bus} has no generator in service")
    device = build_device(table.without(*_PLACEMENT_KEYS), base)
    return _Placement(table, name, bus, device, _TAKES[takes], table.number("share", None, "positive"))


def _load_model(table: Table) -> ZipLoad:
    loads = table.table("loads", {})
    loads.allow_only(("zip",))
    return load_with(loads, "zip", *loads.array("zip", 3, default=[1.0, 0.0, 0.0]).tolist())


def _takers(placements: list[_Placement], what: str) -> list[_Placement]:
    return [placement for placement in placements if what in placement.takes]


def _shares(takers: list[_Placement], what: str) -> list[float]:
    """Devices with no share of their own divide the rest equally."""
    given = sum(taker.share or 0 for taker in takers)
    unstated = sum(taker.share is None for taker in takers)
    too_little = what == "generation" and takers and not unstated and given < 1 - _SHARE_TOLERANCE
    if too_little or given > 1 + (-_SHARE_TOLERANCE if unstated else _SHARE_TOLERANCE):
        rest = "so no device takes the rest" if too_little else "which leaves too little to go round"
        takers[-1].table.fail(
            "share", f"the shares of the {what} at bus {takers[0].bus} add up to {given:g}, {rest}"
        )
    whole = given if not unstated and abs(given - 1) <= _SHARE_TOLERANCE else 1.0
    return [taker.share / whole if taker.share else (1 - given) / unstated for taker in takers]


def _place(
    flow: PowerFlow, placements: list[_Placement], on_bus: dict[int, list[_Placement]], load_model: ZipLoad
) -> list[Subsystem]:
    placed, rest, node = {}, [], BareNode()
    for bus, voltage, generation, load in zip(
        *(column.tolist() for column in (flow.bus, flow.voltage, flow.generation, flow.load)), strict=True
    ):
        here = on_bus.get(bus, [])
        forming = [placement for placement in here if placement.device.port == "current"]
        if len(forming) > 1:
            names = " and ".join(quoted(placement.name) for placement in forming[:2])
            forming[1].table.fail(
                "bus", f"{names} both have a current port, and only one can set the voltage of bus {bus}"
            )
        injected, left = dict.fromkeys(map(id, here), 0j), 1.0
        for what, total in (("generation", generation), ("load", -load)):
            takers = _takers(here, what)
            for taker, share in zip(takers, _shares(takers, what), strict=True):
                injected[id(taker)] += share * total
                left -= share * (what == "load")
        for placement in here:
            try:
                placed[id(placement)] = at_rest(
                    placement.name, bus, placement.device, voltage, injected[id(placement)]
                )
            except InputError as error:
                placement.table.fail("", str(error))
        if load and left > 1e-9:
            rest.append(at_rest(f"load {bus}", bus, load_model, voltage, -left * load))
        elif not here:
            rest.append(at_rest(f"node {bus}", bus, node, voltage, 0j))
    return [*(placed[id(placement)] for placement in placements), *rest]


def at_rest(name: str, bus: int, device: Device, voltage: complex, power: complex) -> Subsystem:
    current = (power / voltage).conjugate()
    device, state = device.at_rest(voltage, current)
    return Subsystem(name, bus, device, np.concatenate([state, device.port_values(voltage, current)[0]]))


def _check_names(placements: list[_Placement], generated: list[Subsystem]) -> None:
    names = {subsystem.name for subsystem in generated}
    for placement in placements:
        if placement.name in names:
            placement.table.fail("name", f"another subsystem is also named {quoted(placement.name)}")
        names.add(placement.name)


def _balance(table: Table, devices: list[Subsystem]) -> Subsystem | None:
    if "balance" not in table:
        return None
    chosen = {device.name: device for device in devices}[
        table.text("balance", choices=[d.name for d in devices])
    ]
    if isinstance(chosen.device, Source):
        return None  # it holds its voltage anyway
    if not chosen.kind.states or chosen.device.linear:
        table.fail("balance", f"{quoted(chosen.name)} has no set-points with which to hold its voltage")
    if any(
        other.bus == chosen.bus and other.device.port == "current" and other is not chosen
        for other in devices
    ):
        table.fail(
            "balance", f"another device sets the voltage of bus {chosen.bus}, so {quoted(chosen.name)} cannot"
        )
    return chosen
