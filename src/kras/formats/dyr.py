"""Reads a PSS/E dyr file into the parts of each generator, and the models of the loads."""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from kras.devices.base import Parameters
from kras.devices.ieel import IeeeLoad
from kras.devices.units.parts import MOTOR_PARTS, Part, all_parts
from kras.errors import InputError, counted, quoted, some
from kras.files import PathLike, Problems, read_text
from kras.formats.dyr_loads import LoadRule
from kras.formats.dyr_names import IDLE_KIND, LOAD_SCOPES, USUAL_NAME, may_be_a_generators, named
from kras.formats.dyr_records import USER_MODEL, scan
from kras.grid.network import Network
from kras.grid.readers.psse_records import Record
from kras.tables import Table

Parts = dict[str, dict[str, Any]]  # "machine", "exciter" and so on, to that part's table


@dataclass
class DynamicData:
    """What a dyr file says of one network."""

    units: list[Parts]  # one for each of the network's generators
    loads: list[LoadRule] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_dyr(path: PathLike, network: Network, *, skip_unknown: bool, local_signals: bool) -> DynamicData:
    """Each record is used, or named in a note, or named in the one error that lists all problems."""
    reader = _Reader(network)
    found = scan(read_text(path, names_matter=False), str(path), reader.is_model)
    errors = list(found.problems)
    for record in found.records:
        try:
            reader.read(record)
        except InputError as error:
            errors.append(str(error))
    problems = Problems(path)
    if reader.unknown and not skip_unknown:
        counts = some((f"{name} ({len(records)})" for name, records in reader.unknown.items()), 100)
        with problems.gathering():
            next(iter(reader.unknown.values()))[0].fail(
                f"kras has no such model. The file's unknown models, with their counts, are: {counts}. "
                "--skip-unknown leaves such records out, which changes the model, and --models adds your own."
            )
    if reader.remote and not local_signals:
        (first, cause), *others = reader.remote
        places = [_where(record) for record, _ in others]
        also = f" The same goes for {counted(places, 'more record')}." if others else ""
        with problems.gathering():
            first.fail(
                f"{cause}, and a unit sees only its own terminal.{also} --local-signals measures there "
                "instead, which changes the model."
            )
    for message in errors:
        problems.add(message)
    problems.refuse()
    notes = reader.data.notes
    for name, records in reader.unknown.items():
        buses = some((quoted(record.text("BUS"))[1:-1] for record in records), 4)
        notes.append(f"Left out of the dynamic data, because kras has no such model: {name} at bus {buses}.")
    notes += [f"{cause}: {counted(places, 'record', 3)}." for cause, places in reader.remarks.items()]
    notes += [f"{cause}: {some(places, 4)}." for cause, places in found.remarks.items()]
    return reader.data


class _Reader:
    def __init__(self, network: Network) -> None:
        self.data = DynamicData([{} for _ in network.generators.bus])
        self.unknown: dict[str, list[Record]] = defaultdict(list)
        self.remote: list[tuple[Record, str]] = []
        self.remarks: dict[str, list[str]] = defaultdict(list)
        self._network = network
        self._row_of = {(bus, label.upper()): row for row, (bus, label) in enumerate(network.generator_ids)}
        self._idle = {(str(bus), label.upper()) for bus, label in network.idle_generators}
        parts = all_parts()
        self._parts = {name: part for name, part in parts.items() if part[0] not in MOTOR_PARTS}
        loads: dict[str, type[Parameters]] = {"IEEL": IeeeLoad}
        loads |= {name: model for name, (key, model) in parts.items() if key in MOTOR_PARTS}
        self._loads = {name + scope: model for name, model in loads.items() for scope in LOAD_SCOPES}
        self._load_targets: set[tuple[str, int, str]] = set()

    def is_model(self, name: str) -> bool:
        known = (self._parts, self._loads, USUAL_NAME, IDLE_KIND)
        return any(name in names for names in known) or bool(USER_MODEL.fullmatch(name))

    def _value_count(self, name: str) -> int | None:
        if name in self._parts:
            return len(self._parts[name][1].record())
        return len(self._loads[name].declared()) if name in self._loads else None

    def read(self, record: Record) -> None:
        record, by_length = named(record, self._value_count)
        name = record.subject
        if by_length:
            self._remark("A user-written model was taken for the model of that name and length", record)
        if name in IDLE_KIND and name not in self._parts:
            self._remark(f"Left out, as {IDLE_KIND[name]} cannot matter for small signals", record)
        elif len(record.fields) < 3:
            record.fail("a record needs a bus, a model's name and an id")
        elif name in self._loads:
            self._read_load(record)
        elif name in self._parts:
            self._read_part(record)
        elif (record.text("BUS"), record.text("ID").upper()) in self._idle and may_be_a_generators(record):
            self._remark(_NOT_IN_SERVICE, record)
        else:
            self.unknown[name].append(record)

    def _remark(self, rule: str, record: Record) -> None:
        self.remarks[rule].append(_where(record))

    def _read_part(self, record: Record) -> None:
        row = self._row_of.get((record.whole("BUS"), record.text("ID").upper()))
        if row is None:
            self._remark(_NOT_IN_SERVICE, record)
            return
        name = record.subject
        key, model = self._parts[name]
        if key in self.data.units[row]:
            record.fail(
                f"generator {quoted(record.text('ID'))} at bus {record.text('BUS')} has a second "
                + key.replace("_", " ")
            )
        texts, rule = model.fitted(record.fields[3:])
        if rule:
            self._remark(rule, record)
        used = [one for one in model.record() if not one.metadata.get("unused")]
        values = _values(replace(record, fields=[*record.fields[:3], *texts]), model.record(), used)
        impedance = complex(self._network.generators.impedance[row])
        for one in model.declared():
            if one.metadata.get("from_network"):
                values[one.name] = impedance.real if one.name == "ra" else impedance.imag
        if remote := _make_local(model, values, self._network, int(self._network.generators.bus[row])):
            self.remote.append((record, remote))
            self._remark(
                "Signals from other places are taken at the unit's own terminal, which changes the model",
                record,
            )
        if values.get("S12") and not values.get("S10", 1):
            values["S12"] = 0.0
            self._remark(
                "As in PSS/E, a machine with S(1.0) = 0 does not saturate, whatever its S(1.2)", record
            )
        self.data.units[row][key] = {"model": name, **values}
        if name != "GENCLS" or values["H"]:  # with no inertia, GENCLS stands for an infinite bus
            model.from_table(Table(values, f"{record.place} ({name})"))

    def _read_load(self, record: Record) -> None:
        model = self._loads[record.subject]
        scope = record.subject[-2:]
        target = scope, 0 if scope == "AL" else record.whole("BUS"), record.text("ID").upper()
        if target in self._load_targets:
            record.fail("an earlier record gives these loads a model already")
        self._load_targets.add(target)
        values = _values(record, model.declared(), model.declared())
        table = Table(values, f"{record.place} ({record.subject})")
        if issubclass(model, Part):
            model.from_table(table)
        else:
            IeeeLoad(**values).prepared(table)
        self.data.loads.append(LoadRule(*target, model.model, values, table.place("")))


_NOT_IN_SERVICE = "Left out of the dynamic data, because no such generator is in service"


def _where(record: Record) -> str:
    bus = record.text("BUS")
    return f"{record.subject} at bus {bus}" if bus.isdecimal() else record.subject


def _values(
    record: Record, declared: list[dataclasses.Field], used: list[dataclasses.Field]
) -> dict[str, Any]:
    names = [one.name for one in declared]
    if len(record.fields) != 3 + len(names):
        record.fail(f"it has {len(record.fields) - 3} values, and needs {len(names)}: {', '.join(names)}")
    record = replace(record, layout={name: 3 + k for k, name in enumerate(names)})
    return {one.name: record.number(one.name) for one in used}


def _make_local(model: type[Part], values: dict[str, Any], network: Network, own_bus: int) -> str:
    """Takes the fields that name a place out of `values`.

    Describes one that is not the unit's own terminal.
    """
    own = network.position[own_bus]
    remote = ""
    for declared in model.declared():
        if declared.metadata.get("elsewhere") and (bus := values.pop(declared.name)):
            at_terminal = (
                network.position.get(abs(int(bus))) == own and declared.metadata["elsewhere"] == "measurement"
            )
            if not at_terminal:
                remote = remote or f"{declared.name} = {bus:g} names {declared.metadata['meaning']}"
    return remote
