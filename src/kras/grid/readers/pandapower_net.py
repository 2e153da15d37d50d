"""pandapower's networks. pandapower itself converts its elements to per unit, so it must be installed."""

import copy
import dataclasses
import importlib
import itertools
import re
import warnings
from typing import Any

import numpy as np

from kras import limits
from kras.errors import InputError, counted
from kras.files import PathLike, read_text
from kras.grid.network import (
    NO_ZONE,
    Branches,
    Buses,
    Network,
    Origin,
    energised,
    numbered,
    power_limit,
    select,
    voltage_band,
)
from kras.grid.readers.matpower import whole_case
from kras.grid.readers.pandapower_options import converted, prepare
from kras.tables import is_whole

# pandapower's own reader imports whichever modules a file names. Only these can belong in a network.
_MODULE = re.compile(r'_module\\*"\s*:\s*\\*"([^"\\]*)')
_PLAIN_MODULES = re.compile(r"pandapower\..*|pandas(\.core\.(frame|series|indexes\.\w+))?|numpy")
_ESCAPED_LETTER = re.compile(r"\\u00[2-7][0-9a-fA-F]")


def from_json(path: PathLike) -> Network:
    """Reads what pandapower's `to_json` wrote, unless opening it could run code."""
    text = read_text(path)
    if "pandapowerNet" not in text:
        raise InputError(f"{path}: it is not a network that pandapower's to_json wrote")
    foreign = [name for name in _MODULE.findall(text) if not _PLAIN_MODULES.fullmatch(name)]
    if foreign or _ESCAPED_LETTER.search(text):
        raise InputError(
            f"{path}: it holds objects other than pandapower's tables, and opening those could run code. "
            "If you trust it, open it with pandapower and give kras the network in Python."
        )
    pandapower = _import("pandapower", path)
    try:
        with warnings.catch_warnings(action="ignore"):
            net = pandapower.from_json_string(text, convert=True)
    except Exception as error:  # a damaged file raises nearly any kind
        raise InputError(f"{path}: pandapower cannot read it ({str(error)[:120]})") from None
    return from_net(net, str(path))


def from_net(net: Any, name: str) -> Network:
    """Buses keep pandapower's index. Those that it adds, such as star points, are numbered after them."""
    _import("pandapower", name)
    net = copy.deepcopy(net)
    try:
        with warnings.catch_warnings(action="ignore"):
            notes = prepare(net, name)
            return _network(net, converted(net), name).noting(*notes)
    except InputError:
        raise
    except Exception as error:  # a damaged table raises nearly any kind
        raise InputError(f"{name}: pandapower cannot convert it ({str(error)[:120]})") from None


def _network(net: Any, case: dict[str, Any], name: str) -> Network:
    own = net.bus.index.to_numpy()
    lookup = net._pd2ppc_lookups["bus"][own]
    live = net.bus.in_service.to_numpy() & (lookup >= 0) & (lookup < len(case["bus"]))
    numbers = own.max() + 1 + np.arange(len(case["bus"]))
    numbers[lookup[live][::-1]] = own[live][::-1]
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table][:, columns] = numbers[case[table][:, columns].astype(int)]
    network = dataclasses.replace(
        _without_shorted_lines(whole_case(case, name)),
        frequency=float(net.f_hz),
        origin=Origin.PANDAPOWER,
        limits_reactive_power=bool(net.user_pf_options.get("enforce_q_lims")),
    )
    joined = live & (numbers[np.where(live, lookup, 0)] != own)
    network = _with_joined_buses(network, own[joined], numbers[lookup[joined]])
    network = _with_generator_data(_with_bus_data(network, net), net)
    if not live.all():
        left_out = counted(own[~live], "bus")
        network = network.noting(f"Left out, as they are out of service or reach no slack: {left_out}.")
    if net._options["voltage_depend_loads"]:
        network = _with_load_models(network, net)
    return energised(network)


def _column(table: Any, key: str) -> np.ndarray:
    """NaN where the table has no number."""
    import pandas as pd

    if key not in table:
        return np.full(len(table), np.nan)
    return pd.to_numeric(table[key], errors="coerce").to_numpy(float, na_value=np.nan)


def _with_bus_data(network: Network, net: Any) -> Network:
    table = net.bus.reindex(network.buses.number)
    area, zone = _column(table, "area"), _column(table, "zone")
    buses = dataclasses.replace(
        network.buses,
        area=np.where(is_whole(area), area, 0 if "area" in table else 1).astype(int),
        zone=np.where(is_whole(zone), zone, NO_ZONE).astype(int),
        **voltage_band(_column(table, "min_vm_pu"), _column(table, "max_vm_pu")),
    )
    return dataclasses.replace(network, buses=buses)


def _with_generator_data(network: Network, net: Any) -> Network:
    """What the conversion drops: which unit is which, which are slacks, and an external grid's limits."""
    import pandas as pd

    tables = {"ext_grid": net.ext_grid.assign(slack=True), "gen": net.gen}
    units = pd.concat([table.assign(kind=kind) for kind, table in tables.items()], ignore_index=True)
    buses = units.bus.astype(int).tolist()
    ids = list(zip(buses, numbered(buses, [""] * len(buses)), strict=True))
    running = np.concatenate([net._is_elements[kind] for kind in tables])
    old = network.generators
    # The sources behind extended wards come last, and have no row here.
    units = units[running].reset_index().reindex(range(len(old.bus)))
    here = list(zip(old.bus.tolist(), old.label.tolist(), strict=True))
    filed = [*itertools.compress(ids, running), *here[running.sum() :]]
    crowded = {bus for (bus, _), (own_bus, _) in zip(here, filed, strict=True) if bus != own_bus}
    labels = [label if bus in crowded else own for (bus, label), (_, own) in zip(here, filed, strict=True)]
    external = (units.kind == "ext_grid").to_numpy()
    balancing = _column(units, "slack") == 1
    # Beside a generator, an external grid keeps pandapower's range of 0: the generator gives all the Mvar.
    alone = external & ~np.isin(old.bus, old.bus[~external])
    size = _column(units, "sn_mva")
    rated = (size > 0) & (size < limits.MAGNITUDE)

    def limit(key: str, side: int, rows: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        return np.where(rows, power_limit(_column(units, key), network.base_mva, side), otherwise)

    generators = dataclasses.replace(
        old,
        power=np.where(balancing, 0, old.power),
        label=np.array(labels, str),
        mva=np.where(rated, size, network.base_mva),
        rated=rated,
        balancing=balancing,
        p_max=limit("max_p_mw", 1, external, old.p_max),
        p_min=limit("min_p_mw", -1, external, old.p_min),
        q_max=limit("max_q_mvar", 1, alone, old.q_max),
        q_min=limit("min_q_mvar", -1, alone, old.q_min),
    )
    if unrated := [f"bus {bus}" for bus, _ in itertools.compress(filed[: running.sum()], ~rated)]:
        network = network.noting(
            f"With no rating (sn_mva), {counted(unrated, 'generator', 3)} got the network's base of "
            f"{network.base_mva:g} MVA, which a dyr file's values are then on."
        )
    return dataclasses.replace(
        network,
        generators=generators,
        idle_generators=frozenset(itertools.compress(ids, ~running)),
        moved_generators={a: b for a, b in zip(here, filed, strict=True) if a[0] in crowded},
    )


def _without_shorted_lines(network: Network) -> Network:
    """Of a line whose ends a closed switch joins, only the admittance to ground is left."""
    branches = network.branches
    shorted = (branches.start == branches.end) & (branches.ratio == 1) & (branches.shift == 0)
    shunt = network.buses.shunt.copy()
    to_ground = 1j * branches.charging + branches.start_shunt + branches.end_shunt
    np.add.at(shunt, network.rows(branches.start[shorted]), to_ground[shorted])
    buses = dataclasses.replace(network.buses, shunt=shunt)
    return dataclasses.replace(network, buses=buses, branches=select(branches, ~shorted))


def _import(module: str, name: object) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{name}: reading it needs pandapower 3 or later: pip install pandapower") from None


def _with_joined_buses(network: Network, buses: np.ndarray, partners: np.ndarray) -> Network:
    """pandapower merges the buses at a closed switch. They come back, on ties with no impedance."""
    known = np.isin(partners, network.buses.number)
    buses, partners = buses[known], partners[known]
    rows = network.rows(partners)
    zero = np.zeros(len(buses))
    old = network.buses
    more_buses = Buses(buses, np.ones(len(buses), int), old.vm[rows], old.va[rows], zero + 0j, zero + 0j)
    ties = Branches(partners, buses, zero + 0j, zero, zero + 1, zero)

    def joined(first: Any, second: Any) -> Any:
        return type(first)(
            **{key: np.append(values, getattr(second, key)) for key, values in vars(first).items()}
        )

    return dataclasses.replace(
        network, buses=joined(old, more_buses), branches=joined(network.branches, ties)
    )


def _with_load_models(network: Network, net: Any) -> Network:
    """Puts each load on its own bus, split into its shares of constant impedance, current and power."""
    buses = network.buses
    loads = net.load[net.load.in_service & net.load.bus.isin(buses.number)]
    rows = network.rows(loads.bus.to_numpy())
    active, reactive = (
        loads[key].to_numpy() * loads.scaling.to_numpy() / network.base_mva for key in ("p_mw", "q_mvar")
    )

    def part(law: str) -> np.ndarray:
        shares = [loads.get(f"const_{law}_{key}_percent", loads.get(f"const_{law}_percent")) for key in "pq"]
        return (active * shares[0].to_numpy() + 1j * reactive * shares[1].to_numpy()) / 100

    power = buses.load.copy()
    current = np.zeros(len(power), complex)
    impedance = np.zeros(len(power), complex)
    np.subtract.at(power, network.first_rows[network.node[rows]], active + 1j * reactive)
    power[np.abs(power) < 1e-13] = 0
    np.add.at(power, rows, active + 1j * reactive - part("i") - part("z"))
    np.add.at(current, rows, part("i"))
    np.add.at(impedance, rows, part("z"))
    buses = dataclasses.replace(buses, load=power, load_current=current, load_impedance=impedance)
    return dataclasses.replace(network, buses=buses).noting(
        *_mixed_load_notes(network, net, current, impedance)
    )


def _mixed_load_notes(network: Network, net: Any, current: np.ndarray, impedance: np.ndarray) -> list[str]:
    """pandapower gives all the power at a bus the plain mean of its loads' shares, whatever their sizes."""
    from pandapower.pypower import idx_bus

    table = net._ppc["bus"][: network.size].real
    total = network.by_node(network.buses.load)
    differing = np.zeros(network.size, bool)
    for own, law in ((current, "CID"), (impedance, "CZD")):
        active, reactive = (table[:, getattr(idx_bus, f"{law}_{key}")] for key in "PQ")
        differing |= np.abs(total.real * active + 1j * total.imag * reactive - network.by_node(own)) > 1e-9
    if not differing.any():
        return []
    buses = counted(network.buses.number[network.first_rows][differing], "bus")
    return [
        f"At {buses} each load keeps its own voltage dependence, where pandapower takes the mean for the bus."
    ]
