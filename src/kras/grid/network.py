"""A network in per unit, holding only what is in service."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kras import limits
from kras.errors import InputError, notify, some
from kras.tables import Table

LOAD_BUS, VOLTAGE_BUS, SLACK_BUS, ISOLATED_BUS = 1, 2, 3, 4


@dataclass(frozen=True)
class Buses:
    number: np.ndarray
    type: np.ndarray
    vm: np.ndarray
    va: np.ndarray  # degrees
    shunt: np.ndarray  # admittance to ground
    load: np.ndarray  # constant power
    load_current: np.ndarray  # power drawn at 1 p.u., in proportion to the voltage
    load_impedance: np.ndarray  # and to its square


@dataclass(frozen=True)
class Generators:
    bus: np.ndarray
    power: np.ndarray
    vm: np.ndarray
    rating: np.ndarray  # the largest active power
    mva: np.ndarray  # the machine's own base, in MVA
    impedance: np.ndarray  # on that base; zero where the file has none
    label: np.ndarray


@dataclass(frozen=True)
class Branches:
    start: np.ndarray  # the side of the tap
    end: np.ndarray
    impedance: np.ndarray
    charging: np.ndarray
    ratio: np.ndarray
    shift: np.ndarray  # degrees


Columns = TypeVar("Columns", Buses, Generators, Branches)
_COMPLEX = ("shunt", "load", "load_current", "load_impedance", "power", "impedance")
_WHOLE = ("number", "type", "bus", "start", "end")


@dataclass(frozen=True)
class Network:
    name: str
    base_mva: float
    frequency: float | None
    buses: Buses
    generators: Generators
    branches: Branches

    @functools.cached_property
    def position(self) -> dict[int, int]:
        return {number: k for k, number in enumerate(self.buses.number.tolist())}

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        return np.array([self.position[number] for number in numbers.tolist()], int)

    @functools.cached_property
    def has_generator(self) -> np.ndarray:
        return np.isin(self.buses.number, self.generators.bus)

    @functools.cached_property
    def admittance(self) -> sparse.csr_array:
        branches, size = self.branches, len(self.buses.number)
        i, j, k = self.positions(branches.start), self.positions(branches.end), np.arange(size)
        series, tap = 1 / branches.impedance, branches.ratio * np.exp(1j * np.radians(branches.shift))
        own = series + 0.5j * branches.charging
        values = [own / branches.ratio**2, -series / tap.conj(), -series / tap, own, self.buses.shunt]
        where = np.concatenate([i, i, j, j, k]), np.concatenate([i, j, i, j, k])
        return sparse.csr_array((np.concatenate(values), where), shape=(size, size))

    @functools.cached_property
    def islands(self) -> np.ndarray:
        """The island of each bus."""
        ends = self.positions(self.branches.start), self.positions(self.branches.end)
        links = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(self.buses.number),) * 2)
        return csgraph.connected_components(links, directed=False)[1]

    def to_entries(self) -> dict[str, Any]:
        tables = {key: _entries(getattr(self, key)) for key in ("buses", "generators", "branches")}
        return {"base_mva": self.base_mva, "frequency": self.frequency, **tables}

    @classmethod
    def from_table(cls, table: Table) -> "Network":
        base_mva = table.number("base_mva", sign="positive")
        frequency = table.number("frequency", None, "positive")
        buses = _columns(Buses, table.table("buses"))
        generators = _columns(Generators, table.table("generators"))
        branches = _columns(Branches, table.table("branches"))
        return energised(cls(table.place(""), base_mva, frequency, buses, generators, branches))


def select(columns: Columns, rows: np.ndarray) -> Columns:
    return type(columns)(**{key: values[rows] for key, values in vars(columns).items()})


def energised(network: Network) -> Network:
    """The network without its dead parts, after the checks that every format needs."""
    _check(network)
    network = _keep(network, network.buses.type != ISOLATED_BUS)
    buses, islands = network.buses, network.islands
    loaded = (buses.load != 0) | (buses.load_current != 0) | (buses.load_impedance != 0)
    live = np.isin(islands, islands[loaded | network.has_generator])
    if not live.any():
        raise InputError(f"{network.name}: no generator or load is in service")
    if not live.all():
        notify(f"{network.name}: left out buses that reach no generator or load: {some(buses.number[~live])}")
    return _keep(network, live)


def _keep(network: Network, rows: np.ndarray) -> Network:
    if rows.all():
        return network
    kept, generators, branches = network.buses.number[rows], network.generators, network.branches
    return dataclasses.replace(
        network,
        buses=select(network.buses, rows),
        generators=select(generators, np.isin(generators.bus, kept)),
        branches=select(branches, np.isin(branches.start, kept) & np.isin(branches.end, kept)),
    )


def _check(network: Network) -> None:
    buses, generators, branches = network.buses, network.generators, network.branches

    def refuse(wrong: np.ndarray, cause: str, *columns: np.ndarray) -> None:
        if wrong.any():
            raise InputError(f"{network.name}: {cause.format(*(column[wrong][0] for column in columns))}")

    if not 0 < len(buses.number) <= limits.BUSES:
        raise InputError(f"{network.name}: it has {len(buses.number)} buses; kras takes 1 to {limits.BUSES}")
    ends = branches.start, branches.end
    for columns, subject, names in (
        (buses, "bus {}", [buses.number]),
        (generators, "the generator at bus {}", [generators.bus]),
        (branches, "the branch from bus {} to bus {}", ends),
    ):
        for key, values in vars(columns).items():
            if key != "label":
                refuse(~(np.abs(values) < limits.MAGNITUDE), f"{subject}: its {key} is not finite", *names)
    numbers, counts = np.unique(buses.number, return_counts=True)
    refuse(counts > 1, "bus {} is listed twice", numbers)
    types = "1 (load), 2 (generator), 3 (slack) and 4 (isolated)"
    refuse(
        (buses.type < 1) | (buses.type > 4),
        f"bus {{}} has type {{}}; the types are {types}",
        buses.number,
        buses.type,
    )
    refuse(
        ~np.isin(generators.bus, numbers), "a generator is at bus {}, which does not exist", generators.bus
    )
    branch = "the branch from bus {} to bus {}"
    for end in ends:
        refuse(~np.isin(end, numbers), branch + " ends at bus {}, which does not exist", *ends, end)
    refuse(branches.start == branches.end, branch + " joins a bus to itself", *ends)
    tiny = 1 / limits.MAGNITUDE
    refuse(
        np.abs(branches.impedance) < tiny,
        branch + " has no impedance; give it a small one, such as 1e-6",
        *ends,
    )
    refuse(branches.ratio < tiny, branch + " has a tap ratio that is not positive", *ends)


def _entries(columns: Columns) -> dict[str, list]:
    return {
        key: (np.column_stack([values.real, values.imag]) if key in _COMPLEX else values).tolist()
        for key, values in vars(columns).items()
    }


def _columns(kind: type[Columns], table: Table) -> Columns:
    keys = [field.name for field in dataclasses.fields(kind)]
    size, columns = len(table.list(keys[0])), {}
    for key in keys:
        if key == "label":
            columns[key] = np.array([str(label)[:20] for label in table.list(key)], str)
            if len(columns[key]) != size:
                table.fail(key, f"'{key}' must hold {size} labels")
        elif key in _COMPLEX:
            columns[key] = table.array(key, size, 2) @ np.array([1, 1j])
        else:
            columns[key] = table.array(key, size)
            if key in _WHOLE:
                if not np.all(is_whole(columns[key])):
                    table.fail(key, f"'{key}' must hold whole numbers")
                columns[key] = columns[key].astype(int)
    return kind(**columns)


def is_whole(values: np.ndarray) -> np.ndarray:
    return (np.abs(values) < 2**53) & (values == np.round(values))
