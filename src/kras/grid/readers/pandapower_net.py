"""pandapower's networks. pandapower itself converts its elements to per unit, so it must be installed."""

import copy
import dataclasses
import importlib
import re
import warnings
from typing import Any

import numpy as np

from kras.errors import InputError, counted
from kras.files import PathLike, read_text
from kras.grid.network import Branches, Buses, Network, Origin, energised
from kras.grid.readers.matpower import from_case

# pandapower's own reader imports whichever modules a file names. Only these can belong in a network.
_MODULE = re.compile(r'_module\\*"\s*:\s*\\*"([^"\\]*)')
_PLAIN_MODULES = re.compile(r"pandapower\..*|pandas(\.core\.(frame|series|indexes\.\w+))?|numpy")
_ESCAPED_LETTER = re.compile(r"\\u00[2-7][0-9a-fA-F]")
_NETTED = {"sgen": "static generator", "storage": "storage unit", "motor": "motor", "ward": "ward equivalent"}


def from_json(path: PathLike) -> Network:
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
    net = copy.deepcopy(net)
    convert = _import("pandapower.converter.pypower.to_ppc", name).to_ppc
    try:
        with warnings.catch_warnings(action="ignore"):
            case = convert(net, calculate_voltage_angles=True, init="flat", mode="pf")
    except Exception as error:
        raise InputError(f"{name}: pandapower cannot convert it ({str(error)[:120]})") from None
    own = net.bus.index.to_numpy()
    lookup = net._pd2ppc_lookups["bus"][own]
    live = net.bus.in_service.to_numpy() & (lookup >= 0) & (lookup < len(case["bus"]))
    numbers = own.max() + 1 + np.arange(len(case["bus"]))
    numbers[lookup[live][::-1]] = own[live][::-1]
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table] = np.array(case[table].real)
        case[table][:, columns] = numbers[case[table][:, columns].astype(int)]
    network = from_case(case, name)
    joined = live & (numbers[np.where(live, lookup, 0)] != own)
    network = _with_joined_buses(network, own[joined], numbers[lookup[joined]])
    notes = [
        f"Taken as part of the load at their buses: {counted(net[key].index[net[key].in_service], noun)}."
        for key, noun in _NETTED.items()
        if key in net and net[key].in_service.any()
    ]
    if not live.all():
        notes.append(f"Left out, as they are out of service or reach no slack: {counted(own[~live], 'bus')}.")
    if len(net.get("controller", ())):
        notes.append(f"Not run: {counted(net.controller.index, 'pandapower controller')}.")
    if "dcline" in net and net.dcline.in_service.any():
        raise InputError(f"{name}: kras does not read pandapower's DC lines. Put loads in their place.")
    network = dataclasses.replace(network, frequency=float(net.f_hz), origin=Origin.PANDAPOWER)
    return energised(_with_load_models(network, net)).noting(*notes)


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
    return dataclasses.replace(network, buses=buses)
