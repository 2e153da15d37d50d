"""A folder of contracts: the network with no models, each device's contract, and the statements so far."""

import dataclasses
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kras.certificate.contract import FORMAT, Contract, Statement
from kras.certificate.writing import as_json
from kras.errors import InputError, quoted, some
from kras.files import PathLike, check_writable, read_json, write_text
from kras.formats.certificate_file import read_frame
from kras.formats.contract_file import (
    CONTRACT_ENDING,
    STATEMENT_ENDING,
    file_name,
    load_contract,
    load_statement,
    versioned,
)
from kras.grid.network import Network
from kras.grid.tables import network_entries, network_from_table
from kras.system.frames import Frame
from kras.system.load_rule import LoadRule
from kras.system.stand_ins import operators_study, stand_ins
from kras.system.study import Study
from kras.tables import Table
from kras.tabular import Tabular

NETWORK_FILE = "network.json"
_KEYS = ("grid", "name", "notes", "dispatch", "dispatch_limits", "frames", "frequency", "loads", "devices")


@dataclass(frozen=True, eq=False)
class OperatorsGrid:
    """A grid with no models. `entries` are the keys of its file, and `study` has the stand-ins."""

    entries: dict[str, Any]
    study: Study
    rule: LoadRule
    frames: tuple[Frame, ...] = ()

    @classmethod
    def of(cls, name: str, network: Network, public: dict[str, Any], rule: LoadRule) -> "OperatorsGrid":
        """`public` has the frequency, the loads' law, the devices' places, and perhaps notes."""
        # A generator's impedance in a network file is its machine's subtransient reactance.
        generators = dataclasses.replace(network.generators, impedance=0 * network.generators.impedance)
        tables = network_entries(dataclasses.replace(network, generators=generators), with_limits=True)
        rules = {"dispatch": rule.dispatch, "dispatch_limits": rule.limits}
        return cls.read({"grid": FORMAT, "name": name, **rules, **public, "network": tables}, name)

    @classmethod
    def read(cls, entries: Any, place: str) -> "OperatorsGrid":
        """From the keys of a file, which messages call `place`."""
        table = versioned(entries, place, "grid")
        table.allow_only((*_KEYS, "network"))
        study = operators_study(table.text("name"), network_from_table(table.table("network")), table)
        names = [one.name for one in stand_ins(study)]
        if not names:
            table.fail("devices", "no device is under contract")
        files = Counter(file_name(name, "").casefold() for name in names)
        if alike := [quoted(name) for name in names if files[file_name(name, "").casefold()] > 1]:
            table.fail("devices", f"the names {some(alike)} differ only in case, so their files would clash")
        frames = [read_frame(Table(item, f"{place}, frames"), study) for item in table.list("frames", [])]
        rule = LoadRule(table.flag("dispatch"), limits=table.flag("dispatch_limits"))
        return cls(dict(entries), study, rule, tuple(frames))

    def save(self, folder: PathLike) -> None:
        """Writes its file into the folder."""
        frames = [
            {"gain": frame.gain, "weights": {str(bus): weight for bus, weight in frame.weights.items()}}
            for frame in self.frames
        ]
        entries = {**self.entries, "frames": frames}
        entries["network"] = entries.pop("network")  # last, as it is long
        write_text(plain_file(Path(folder) / NETWORK_FILE), as_json(entries))


@dataclass(frozen=True, eq=False)
class Contracts(Tabular):
    """What `contract` found: a `Contract` for each device by its name, or none and the `reason`.

    `notes` say how they differ from the certificate that they were made from.
    """

    found: bool
    reason: str
    contracts: dict[str, Contract] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()
    grid: OperatorsGrid | None = field(default=None, repr=False)

    def table(self) -> tuple[list[str], list[tuple]]:
        rows = [(one.name, one.bus, *map(one.range_words, range(3))) for one in self.contracts.values()]
        return ["device", "bus", "active power", "reactive power", "voltage"], rows

    def save(self, folder: PathLike) -> None:
        """Writes NAME.contract.json for each device, and the network with no models."""
        if self.grid is None:
            raise InputError(f"there are no contracts to write: {self.reason}")
        for name, contract in self.contracts.items():
            contract.save(plain_file(Path(folder) / file_name(name, CONTRACT_ENDING)))
        self.grid.save(folder)


def plain_file(path: Path) -> Path:
    """Refuses a link, which might lead out of a shared folder, and a pipe, which would block."""
    if path.is_symlink() or (path.exists() and not path.is_file()):
        raise InputError(f"{path}: it is a link or a folder, and must be an ordinary file")
    return path


def check_folder(folder: PathLike) -> None:
    """Fails before long work where the folder cannot be written, or has a network.json of another kind."""
    check_writable(path := plain_file(Path(folder) / NETWORK_FILE))
    if path.exists():
        try:
            versioned(read_json(path, "a grid"), str(path), "grid")
        except InputError:
            raise InputError(f"{path}: kras did not write it, and will not overwrite it") from None


def read_folder(folder: PathLike) -> Contracts:
    """The network and its contracts. A contract that is missing or damaged is refused."""
    if not (path := plain_file(Path(folder) / NETWORK_FILE)).exists():
        raise InputError(f"{folder}: it has no {NETWORK_FILE}. kras contract and kras negotiate write one.")
    grid = OperatorsGrid.read(read_json(path, "a grid"), str(path))
    contracts = {
        one.name: load_contract(plain_file(Path(folder) / file_name(one.name, CONTRACT_ENDING)))
        for one in stand_ins(grid.study)
    }
    return Contracts(True, "", contracts, grid=grid)


def read_statements(folder: PathLike) -> tuple[dict[str, list[Statement]], list[str]]:
    """The statements for each device's name, and what is wrong with each file that could not be read."""
    statements: dict[str, list[Statement]] = defaultdict(list)
    damaged = []
    for path in sorted(Path(folder).glob(f"*{STATEMENT_ENDING}")):
        try:
            statement = load_statement(plain_file(path))
            statements[statement.name].append(statement)
        except InputError as error:
            damaged.append(str(error))
    return statements, damaged
