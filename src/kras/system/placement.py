"""Builds a study from its keys: places each device on its bus, and gives it its part of the power there."""

import functools
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kras import limits
from kras.devices.base import AtLimit, Base, Device, Swing
from kras.devices.catalogue import build_device
from kras.devices.injection import FixedInjection
from kras.devices.node import BareNode
from kras.devices.source import Source
from kras.devices.units.own_parts import check_own_parts
from kras.errors import InputError, counted, quoted, some, suggest
from kras.files import Problems
from kras.grid.flow import PowerFlow, solve_flow
from kras.grid.network import Network
from kras.system.leaks import with_leaks
from kras.system.leaky_devices import with_leak_of
from kras.system.load_law import LoadLaw, part_of
from kras.system.study import Study
from kras.system.subsystem import Subsystem, at_rest
from kras.tables import Table

STUDY_KEYS = (
    "balance",
    "frequency",
    "q_limits",
    "at_limit",
    "swing",
    "integrator_leak",
    "notes",
    "loads",
    "device",
)
_PLACEMENT_KEYS = ("name", "bus", "takes", "share", "generator", "load_part")
_TAKES = {"generation": ("generation",), "load": ("load",), "bus": ("generation", "load")}
_SHARE_TOLERANCE = 1e-3  # three shares of 0.3333 make a whole


@dataclass(eq=False)
class _Placement:
    table: Table
    name: str
    bus: int
    device: Device
    takes: tuple[str, ...]
    share: float | None
    generator: int | None  # the row of the one generator that it stands for
    load_part: tuple[float, float] | None  # its shares of the bus's active and reactive load


def build_study(
    name: str,
    table: Table,
    network: Network,
    device_place: Callable[[int, str], str],
    notes: Sequence[str] = (),
) -> Study:
    """`network` is at its operating point.

    `device_place(k, key)` says where a key of the k-th device stands.
    """
    base = _base(table, network)
    devices = table.list("device")
    if not 0 < len(devices) <= limits.DEVICES:
        table.fail("device", f"the study has {len(devices)} devices; kras takes 1 to {limits.DEVICES}")
    tables = [Table(entries, functools.partial(device_place, k)) for k, entries in enumerate(devices)]
    problems = Problems(table.place(""))
    placements = []
    for device in tables:
        with problems.gathering():
            placements.append(_placement(device, network, base))
    problems.refuse()
    own_notes = table.list("notes", [])
    if not all(isinstance(note, str) for note in own_notes):
        table.fail("notes", "'notes' must be a list of texts in quotes")
    on_bus = defaultdict(list)
    for placement in placements:
        on_bus[placement.bus].append(placement)
    _check_generation(table, network, placements)
    _check_ports(network, placements)
    flow = solve_flow(network)
    law = LoadLaw.from_table(table.table("loads", {}), base)
    subsystems, adjusted = _place(network, flow, placements, on_bus, law, problems)
    _check_names(placements, subsystems[len(placements) :])
    balance = _balance(table, network, subsystems[: len(placements)])
    derived = [
        *network.notes,
        *_unmodelled(network, flow, on_bus, table),
        *_remarks(subsystems),
        *adjusted,
        *notes,
    ]
    entries = {key: table.entries[key] for key in STUDY_KEYS if key in table}
    if base.swing is Swing.TORQUE:  # the default, so that the certificate stays one that older releases read
        entries.pop("swing", None)
    all_notes = tuple(dict.fromkeys([*own_notes, *derived]))
    return with_leaks(Study(name, network, flow, tuple(subsystems), balance, all_notes, entries), table)


def rebuilt(study: Study, subsystem: Subsystem, entries: Mapping[str, Any]) -> Subsystem:
    """`subsystem` with the keys `entries` in place of its own, at rest at the same voltage and power."""
    table = Table(entries, f"device {quoted(subsystem.name)}")
    base = _base(Table(study.entries, study.name), study.network)
    device = with_leak_of(subsystem.device, build_device(table.without(*_PLACEMENT_KEYS), base))
    voltage = complex(study.flow.voltage[study.network.row[subsystem.bus]])
    try:
        return at_rest(subsystem.name, subsystem.bus, device, voltage, subsystem.power, subsystem.generation)
    except InputError as error:
        table.fail("", str(error))


def _base(table: Table, network: Network) -> Base:
    at_limit = AtLimit(table.text("at_limit", AtLimit.REFUSE.value, [rule.value for rule in AtLimit]))
    swing = Swing(table.text("swing", Swing.TORQUE.value, [form.value for form in Swing]))
    return Base(network.base_mva, table.number("frequency", network.frequency, "positive"), at_limit, swing)


def _placement(table: Table, network: Network, base: Base) -> _Placement:
    name = table.text("name")
    bus = table.integer("bus")
    if len(name) > 200 or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        table.fail("name", f"the name {quoted(name)} must be one line of at most 200 characters")
    if bus not in network.row:
        table.fail("bus", f"bus {bus} does not exist in {network.name}, or is out of service")
    generating = network.has_generator[network.row[bus]]
    takes = table.text("takes", "generation" if generating else "load", _TAKES)
    if takes == "generation" and not generating:
        table.fail("takes", f"bus {bus} has no generator in service")
    generator = None
    if "generator" in table:
        rows = {
            network.generator_labels[row]: int(row) for row in np.flatnonzero(network.generators.bus == bus)
        }
        label = str(table.get("generator"))
        if label not in rows:
            table.fail(
                "generator", f"bus {bus} has no generator {quoted(label)} in service; {suggest(label, rows)}"
            )
        if takes != "generation" or "share" in table:
            table.fail(
                "generator", "a device that names its generator takes just that, with no 'takes' or 'share'"
            )
        generator = rows[label]
    device = build_device(table.without(*_PLACEMENT_KEYS), base)
    load_part = None
    if "load_part" in table:
        if any(key in table for key in ("takes", "share", "generator")):
            table.fail("load_part", "a device with a 'load_part' has no 'takes', 'share' or 'generator'")
        load_part = tuple(table.array("load_part", 2).tolist())
    takings = () if generator is not None or load_part else _TAKES[takes]
    share = table.number("share", None, "positive")
    return _Placement(table, name, bus, device, takings, share, generator, load_part)


def _check_generation(table: Table, network: Network, placements: list[_Placement]) -> None:
    taken = set()
    for placement in placements:
        if placement.generator is not None and placement.generator in taken:
            placement.table.fail("generator", "another device stands for this generator already")
        taken.add(placement.generator)
    shared = {placement.bus for placement in placements if "generation" in placement.takes}
    buses = network.generators.bus.tolist()
    if untaken := sorted({bus for row, bus in enumerate(buses) if row not in taken and bus not in shared}):
        table.fail("", f"no device takes the generation at bus {some(untaken)}")


def _check_ports(network: Network, placements: list[_Placement]) -> None:
    forming: dict[int, _Placement] = {}
    for placement in placements:
        if placement.device.port == "current":
            first = forming.setdefault(network.position[placement.bus], placement)
            if first is not placement:
                placement.table.fail(
                    "bus",
                    f"{quoted(first.name)} and {quoted(placement.name)} both have a current port, "
                    f"and only one can set the voltage of bus {placement.bus}",
                )


def _shares(placements: list[_Placement], what: str) -> dict[_Placement, float]:
    """Devices with no share of their own divide the rest equally."""
    takers = [placement for placement in placements if what in placement.takes]
    given = sum(taker.share or 0 for taker in takers)
    unstated = sum(taker.share is None for taker in takers)
    too_little = what == "generation" and takers and not unstated and given < 1 - _SHARE_TOLERANCE
    if too_little or given > 1 + (-_SHARE_TOLERANCE if unstated else _SHARE_TOLERANCE):
        rest = "so no device takes the rest" if too_little else "which leaves too little to go round"
        takers[-1].table.fail(
            "share", f"the shares of the {what} at bus {takers[0].bus} add up to {given:g}, {rest}"
        )
    whole = given if not unstated and abs(given - 1) <= _SHARE_TOLERANCE else 1.0
    return {taker: taker.share / whole if taker.share else (1 - given) / unstated for taker in takers}


def _place(
    network: Network,
    flow: PowerFlow,
    placements: list[_Placement],
    on_bus: dict[int, list[_Placement]],
    law: LoadLaw,
    problems: Problems,
) -> tuple[list[Subsystem], list[str]]:
    """The subsystems, and notes on them."""
    placed = {}
    rest = []
    notes = []
    node = BareNode()
    buses = network.buses
    for row, (bus, voltage, load) in enumerate(
        zip(flow.bus.tolist(), flow.voltage.tolist(), flow.load.tolist(), strict=True)
    ):
        here = on_bus.get(bus, [])
        generation = {
            one: complex(flow.unit_generation[one.generator]) for one in here if one.generator is not None
        }
        left = complex(flow.generation[row]) - sum(generation.values())
        generation |= {one: share * left for one, share in _shares(here, "generation").items()}
        load_shares = _shares(here, "load")
        parts = {one: one.load_part for one in here if one.load_part}
        free = [1 - sum(part[k] for part in parts.values()) for k in (0, 1)]
        free = [share if abs(share) > 1e-9 else 0.0 for share in free]
        unmatched = 0j
        for one in here:
            shares = parts.get(one) or [load_shares.get(one, 0.0) * share for share in free]
            power = generation.get(one, 0j) - part_of(load, shares)
            with problems.gathering():
                placed[one] = _at_rest(one, voltage, power, generation.get(one))
                unmatched += placed[one].power - power
        if unmatched:
            notes.append(
                f"The load at bus {bus} makes up {unmatched.imag:+.4g} p.u. "
                "of Q for a device with one set-point."
            )
        share = 1 - sum(load_shares.values())
        left_shares = [share * part for part in free]
        if (part_of(load, free) and share > 1e-9) or unmatched:
            model = law.load(buses, row, abs(voltage), left_shares, unmatched)
            rest.append(at_rest(f"load {bus}", bus, model, voltage, -part_of(load, left_shares) - unmatched))
        elif not here and not buses.injection[row]:
            rest.append(at_rest(f"node {bus}", bus, node, voltage, 0j))
        if buses.injection[row]:
            rest.append(
                at_rest(f"injection {bus}", bus, FixedInjection(), voltage, complex(buses.injection[row]))
            )
    problems.refuse()
    return [*(placed[placement] for placement in placements), *rest], notes


def _at_rest(one: _Placement, voltage: complex, power: complex, generation: complex | None) -> Subsystem:
    """A motor takes its share of the active load, and draws the reactive power that goes with it."""
    try:
        try:
            subsystem = at_rest(one.name, one.bus, one.device, voltage, power, generation)
            check_own_parts(subsystem.device, voltage)
            return subsystem
        except InputError:
            if generation is not None or (own := one.device.own_reactive_power(voltage, power.real)) is None:
                raise
            return at_rest(one.name, one.bus, one.device, voltage, complex(power.real, own))
    except InputError as error:
        one.table.fail("", str(error))


def _unmodelled(
    network: Network, flow: PowerFlow, on_bus: dict[int, list[_Placement]], table: Table
) -> list[str]:
    """What the network file says of the dynamics, and the study's devices leave out."""
    generators = network.generators
    stepped_up = [
        bus
        for bus in dict.fromkeys(generators.bus[generators.step_up != 0].tolist())
        if not any("step_up" in one.table or "x" in one.table for one in on_bus[bus])
    ]
    shared = []
    for bus, placements in on_bus.items():
        takers = _shares(placements, "generation") if len(placements) > 1 else {}
        own = flow.unit_generation[generators.bus == bus] if len(takers) > 1 else []
        if (
            len(own) == len(takers) > 1
            and np.abs(own - np.sum(own) * np.array(list(takers.values()))).max() > 0.005
        ):
            shared.append(bus)
    mixed = network.buses.number[(network.buses.load_current != 0) | (network.buses.load_impedance != 0)]
    loads = table.table("loads", {})
    remarks = [
        (stepped_up, "The step-up transformers in the generators' records are not in the devices at {}."),
        (shared, "The devices share the generation by 'share', not by each generator's own P and Q, at {}."),
        (
            [] if loads.flag("keep_parts") or "ieel" in loads else mixed.tolist(),
            "The whole load follows the study's 'zip', though the file gives parts of it other laws, at {}.",
        ),
    ]
    return [text.format(counted(buses, "bus")) for buses, text in remarks if buses]


def _remarks(subsystems: list[Subsystem]) -> list[str]:
    names = defaultdict(list)
    has_units: dict[str, bool] = defaultdict(bool)
    for subsystem in subsystems:
        parts = getattr(subsystem.device, "parts", {}).values()
        for remark in [*subsystem.device.remarks, *(remark for part in parts for remark in part.remarks)]:
            names[remark].append(subsystem.name)
            has_units[remark] |= not subsystem.is_load
    return [
        f"{remark}: {counted(units, 'unit' if has_units[remark] else 'load')}."
        for remark, units in names.items()
    ]


def _check_names(placements: list[_Placement], generated: list[Subsystem]) -> None:
    names = {subsystem.name for subsystem in generated}
    for placement in placements:
        if placement.name in names:
            placement.table.fail("name", f"another subsystem is also named {quoted(placement.name)}")
        names.add(placement.name)


def _balance(table: Table, network: Network, devices: list[Subsystem]) -> Subsystem | None:
    if "balance" not in table:
        return None
    by_name = {device.name: device for device in devices}
    chosen = by_name[table.text("balance", choices=by_name)]
    if isinstance(chosen.device, Source):
        return None  # it holds its voltage anyway
    if not chosen.structure.states or chosen.device.linear:
        table.fail("balance", f"{quoted(chosen.name)} has no set-points with which to hold its voltage")
    beside = (other for other in devices if network.position[other.bus] == network.position[chosen.bus])
    if any(other.device.port == "current" and other is not chosen for other in beside):
        table.fail(
            "balance", f"another device sets the voltage of bus {chosen.bus}, so {quoted(chosen.name)} cannot"
        )
    return chosen
