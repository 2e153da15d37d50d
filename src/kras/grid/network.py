"""A network in per unit, holding only what is in service."""

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kras import limits
from kras.errors import InputError, counted
from kras.files import Problems

LOAD_BUS, VOLTAGE_BUS, SLACK_BUS, ISOLATED_BUS = 1, 2, 3, 4
NO_LIMIT = limits.MAGNITUDE / 10
GeneratorId = tuple[int, str]  # its bus and its label
NO_ZONE = 0
USUAL_BAND = 0.9, 1.1  # of a bus's voltage, where a file gives none; PSS/E's default too


def _optional(default: Any) -> Any:
    """A column that a file may lack. Every row then has the default."""
    return dataclasses.field(default=None, metadata={"default": default})


class _Columns:
    def __post_init__(self) -> None:
        first, *others = dataclasses.fields(self)  # type: ignore[arg-type]
        for field in others:
            if getattr(self, field.name) is None:
                rows = len(getattr(self, first.name))
                object.__setattr__(self, field.name, np.full(rows, field.metadata["default"]))


@dataclass(frozen=True)
class Buses(_Columns):
    """A column for each property of the buses, with their loads and shunts summed."""

    number: np.ndarray
    type: np.ndarray
    vm: np.ndarray
    va: np.ndarray  # degrees
    shunt: np.ndarray  # admittance to ground
    load: np.ndarray  # constant power
    load_current: np.ndarray = _optional(0j)  # power drawn at 1 p.u., in proportion to the voltage
    load_impedance: np.ndarray = _optional(0j)  # and to its square
    injection: np.ndarray = _optional(0j)  # fixed power from equipment that has no model, such as DC lines
    area: np.ndarray = _optional(1)
    zone: np.ndarray = _optional(NO_ZONE)
    vm_min: np.ndarray = _optional(USUAL_BAND[0])  # the normal band of the voltage
    vm_max: np.ndarray = _optional(USUAL_BAND[1])


@dataclass(frozen=True)
class Generators(_Columns):
    """A column for each property of the generators. A limit that the file lacks is ±NO_LIMIT."""

    bus: np.ndarray
    power: np.ndarray
    vm: np.ndarray
    rating: np.ndarray  # the size that typical devices get: the largest active power, or 0
    mva: np.ndarray  # the machine's own base, in MVA
    impedance: np.ndarray = _optional(0j)  # on that base
    label: np.ndarray = _optional("")
    q_max: np.ndarray = _optional(NO_LIMIT)
    q_min: np.ndarray = _optional(-NO_LIMIT)
    regulated: np.ndarray = _optional(0)  # the bus whose voltage it holds; 0 for its own
    reactive_share: np.ndarray = _optional(100.0)  # among the plants that regulate one bus
    step_up: np.ndarray = _optional(0j)  # the impedance of a transformer within the record, on `mva`
    step_up_ratio: np.ndarray = _optional(1.0)
    p_max: np.ndarray = _optional(NO_LIMIT)  # as the file has them, even if its own power flow is past them
    p_min: np.ndarray = _optional(-NO_LIMIT)
    rated: np.ndarray = _optional(True)  # whether the file states `mva`; if not, it is the network's base
    balancing: np.ndarray = _optional(True)  # whether it takes up the balance, if it is on a slack bus


@dataclass(frozen=True)
class Branches(_Columns):
    """A column for each property of the lines and transformers, as π circuits behind an ideal tap."""

    start: np.ndarray  # the side of the tap
    end: np.ndarray
    impedance: np.ndarray  # with none, its two buses are one node
    charging: np.ndarray
    ratio: np.ndarray
    shift: np.ndarray  # degrees
    circuit: np.ndarray = _optional("")
    start_shunt: np.ndarray = _optional(0j)  # admittances to ground that go out of service with the branch
    end_shunt: np.ndarray = _optional(0j)


class BranchName(NamedTuple):
    """A branch as engineers name it: by its two buses and its circuit."""

    start: int
    end: int
    circuit: str

    def __str__(self) -> str:
        return f"{self.start}-{self.end} circuit {self.circuit}"


class LoadRecord(NamedTuple):
    """One load of a PSS/E file, which dynamic data may name. The powers are as in `Buses`."""

    bus: int
    label: str
    area: int
    zone: int
    owner: int
    power: complex
    current: complex
    impedance: complex


class Origin(Enum):
    """The tool whose rules solve a network's power flow."""

    MATPOWER = "MATPOWER"
    PSSE = "PSS/E"
    PANDAPOWER = "pandapower"


Columns = TypeVar("Columns", Buses, Generators, Branches)


@dataclass(frozen=True)
class Network:
    """Buses that are joined with no impedance share a node. Admittances and voltages belong to nodes."""

    name: str
    base_mva: float
    frequency: float | None
    buses: Buses
    generators: Generators
    branches: Branches
    origin: Origin = Origin.MATPOWER
    notes: tuple[str, ...] = ()  # what was dropped, assumed or changed
    # The rest serves only to find the operating point and to place dynamic data.
    limits_reactive_power: bool = False  # whether the file's own power flow does
    idle_generators: frozenset[GeneratorId] = frozenset()  # off, or on a bus that is
    moved_generators: Mapping[GeneratorId, GeneratorId] = dataclasses.field(default_factory=dict)
    load_records: tuple[LoadRecord, ...] = ()

    @functools.cached_property
    def row(self) -> dict[int, int]:
        """Where each bus stands in `buses`."""
        return {number: k for k, number in enumerate(self.buses.number.tolist())}

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """Where these buses stand in `buses`."""
        return np.array([self.row[number] for number in numbers.tolist()], int)

    @functools.cached_property
    def node(self) -> np.ndarray:
        """The node of each row of `buses`."""
        return self._groups(self.branches.impedance == 0)

    @functools.cached_property
    def position(self) -> dict[int, int]:
        """The node of each bus."""
        return dict(zip(self.row, self.node.tolist(), strict=True))

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """The nodes of these buses."""
        return self.node[self.rows(numbers)]

    @functools.cached_property
    def first_rows(self) -> np.ndarray:
        """The first bus of each node."""
        return np.unique(self.node, return_index=True)[1]

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.first_rows)

    def by_node(self, values: np.ndarray) -> np.ndarray:
        """Sums values of the buses over each node."""
        totals = np.zeros(self.size, values.dtype)
        np.add.at(totals, self.node, values)
        return totals

    @functools.cached_property
    def has_generator(self) -> np.ndarray:
        """For each row of `buses`."""
        return np.isin(self.buses.number, self.generators.bus)

    @functools.cached_property
    def admittance(self) -> sparse.csr_array:
        """The admittance matrix of the nodes, with the shunts and without the loads."""
        branches = self.branches
        i, j = self.positions(branches.start), self.positions(branches.end)
        # A branch within one node carries nothing, unless it has a tap.
        series = np.divide(
            1 + 0j, branches.impedance, np.zeros(len(i), complex), where=branches.impedance != 0
        )
        tap = branches.ratio * np.exp(1j * np.radians(branches.shift))
        own = series + 0.5j * branches.charging
        values = [
            own / branches.ratio**2 + branches.start_shunt,
            -series / tap.conj(),
            -series / tap,
            own + branches.end_shunt,
            self.buses.shunt,
        ]
        where = np.concatenate([i, i, j, j, self.node]), np.concatenate([i, j, i, j, self.node])
        return sparse.csr_array((np.concatenate(values), where), shape=(self.size, self.size))

    @functools.cached_property
    def islands(self) -> np.ndarray:
        """The island of each node."""
        return self._groups(np.ones(len(self.branches.start), bool))[self.first_rows]

    def island_of(self, bus: int) -> int:
        """The island that a bus is on."""
        return int(self.islands[self.position[bus]])

    @functools.cached_property
    def generator_labels(self) -> list[str]:
        """Those that have none are numbered from 1 on each bus."""
        return numbered(self.generators.bus.tolist(), self.generators.label.tolist())

    @functools.cached_property
    def generator_ids(self) -> list[GeneratorId]:
        """As the file knows them. pandapower moves generators across closed switches, to one of the buses."""
        here = zip(self.generators.bus.tolist(), self.generator_labels, strict=True)
        return [self.moved_generators.get(one, one) for one in here]

    @functools.cached_property
    def branch_names(self) -> list[BranchName]:
        """Parallel branches that have no circuit id are numbered from 1."""
        ends = list(zip(self.branches.start.tolist(), self.branches.end.tolist(), strict=True))
        circuits = numbered(list(map(frozenset, ends)), self.branches.circuit.tolist())
        return [BranchName(*pair, circuit) for pair, circuit in zip(ends, circuits, strict=True)]

    def noting(self, *notes: str) -> "Network":
        """The network with these notes added."""
        return dataclasses.replace(self, notes=(*self.notes, *notes)) if notes else self

    def _groups(self, joining: np.ndarray) -> np.ndarray:
        ends = self.rows(self.branches.start[joining]), self.rows(self.branches.end[joining])
        links = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(self.buses.number),) * 2)
        return csgraph.connected_components(links, directed=False)[1]


def numbered(places: list[Any], labels: list[str]) -> list[str]:
    """The labels, made different within each place. An empty one becomes the count so far in its place."""
    counts: Counter[Any] = Counter()
    taken = set()
    unique = []
    for place, label in zip(places, labels, strict=True):
        counts[place] += 1
        name = label or str(counts[place])
        if (place, name) in taken:
            name = f"{name}#{counts[place]}"
        taken.add((place, name))
        unique.append(name)
    return unique


def select(columns: Columns, rows: np.ndarray) -> Columns:
    """Only these rows of a table of buses, generators or branches."""
    return type(columns)(**{key: values[rows] for key, values in vars(columns).items()})


def power_limit(megawatts: Any, base_mva: float, side: int, unset: float = 9999.0) -> np.ndarray:
    """An upper (`side` 1) or a lower (-1) limit in per unit. NaN, ±`unset` and absurd sizes mean none."""
    size = np.abs(megawatts)
    return np.where((size < 1e9) & (size != unset), megawatts / base_mva, side * NO_LIMIT)


def voltage_band(lowest: Any, highest: Any) -> dict[str, np.ndarray]:
    """The columns `vm_min` and `vm_max`. What is missing, or is no band, becomes the usual one."""
    low = np.where((lowest > 0) & (lowest < 2), lowest, USUAL_BAND[0])
    high = np.where((highest > 0) & (highest < 2), highest, USUAL_BAND[1])
    return {
        "vm_min": np.where(low < high, low, USUAL_BAND[0]),
        "vm_max": np.where(low < high, high, USUAL_BAND[1]),
    }


def energised(network: Network) -> Network:
    """The network without its dead parts, after the checks that every format needs."""
    _check(network)
    isolated = network.buses.type == ISOLATED_BUS
    in_use = _loaded(network.buses) | network.has_generator
    if (isolated & in_use).any():
        buses = counted(network.buses.number[isolated & in_use], "isolated bus")
        network = network.noting(f"The loads and generators at {buses} are left out.")
    network = _keep(network, ~isolated)
    islands = network.islands[network.node]
    live = np.isin(islands, islands[in_use[~isolated]])
    if not live.any():
        raise InputError(f"{network.name}: no generator or load is in service")
    if not live.all():
        dead = counted(network.buses.number[~live], "bus")
        network = network.noting(f"Left out, as they reach no generator or load: {dead}.")
    return _keep(network, live)


def _loaded(buses: Buses) -> np.ndarray:
    return (buses.load != 0) | (buses.load_current != 0) | (buses.load_impedance != 0)


def _keep(network: Network, rows: np.ndarray) -> Network:
    if rows.all():
        return network
    kept = network.buses.number[rows]
    branches = network.branches
    running = np.isin(network.generators.bus, kept)
    return dataclasses.replace(
        network,
        idle_generators=network.idle_generators | set(itertools.compress(network.generator_ids, ~running)),
        load_records=tuple(load for load in network.load_records if rows[network.row[load.bus]]),
        buses=select(network.buses, rows),
        generators=select(network.generators, running),
        branches=select(branches, np.isin(branches.start, kept) & np.isin(branches.end, kept)),
    )


def _check(network: Network) -> None:
    buses = network.buses
    generators = network.generators
    branches = network.branches

    problems = Problems(network.name)

    def refuse(wrong: np.ndarray, cause: str, *columns: np.ndarray) -> None:
        for row in np.flatnonzero(wrong):
            problems.add(f"{network.name}: {cause.format(*(column[row] for column in columns))}")

    if not 0 < len(buses.number) <= limits.BUSES:
        raise InputError(f"{network.name}: it has {len(buses.number)} buses; kras takes 1 to {limits.BUSES}")
    ends = branches.start, branches.end
    branch = "the branch from bus {} to bus {}"
    for columns, subject, names in (
        (buses, "bus {}", [buses.number]),
        (generators, "the generator at bus {}", [generators.bus]),
        (branches, branch, ends),
    ):
        for key, values in vars(columns).items():
            if values.dtype.kind != "U":
                refuse(~(np.abs(values) < limits.MAGNITUDE), f"{subject}: its {key} is not finite", *names)
    numbers, counts = np.unique(buses.number, return_counts=True)
    refuse(counts > 1, "bus {} is listed twice", numbers)
    types = "1 (load), 2 (generator), 3 (slack) and 4 (isolated)"
    unknown_type = (buses.type < 1) | (buses.type > 4)
    refuse(unknown_type, f"bus {{}} has type {{}}; the types are {types}", buses.number, buses.type)
    nowhere = ~np.isin(generators.bus, numbers)
    refuse(nowhere, "a generator is at bus {}, which does not exist", generators.bus)
    for end in ends:
        refuse(~np.isin(end, numbers), branch + " ends at bus {}, which does not exist", *ends, end)
    refuse(branches.start == branches.end, branch + " joins a bus to itself", *ends)
    tiny = 1 / limits.MAGNITUDE
    refuse(branches.ratio < tiny, branch + " has a tap ratio that is not positive", *ends)
    plain_tie = (branches.impedance == 0) & (branches.ratio == 1) & (branches.shift == 0)
    refuse(
        (np.abs(branches.impedance) < tiny) & ~plain_tie,
        branch + " has a tap or a phase shift, but no impedance; give it a small one, such as 1e-6",
        *ends,
    )
    problems.refuse()
