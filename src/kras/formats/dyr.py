"""Reads a PSS/E dyr file into the parts of each generator."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from kras.devices.units.parts import Part, all_parts
from kras.errors import InputError, counted, quoted, some
from kras.files import PathLike, read_text
from kras.grid.network import Network
from kras.grid.readers.psse_records import Record, as_number, layout_of, split_fields
from kras.tables import Table

Parts = dict[str, dict[str, Any]]  # "machine", "exciter" and so on, to that part's table

_HEAD = layout_of("BUS MODEL ID")
_USER_MODEL = re.compile(r"USR[A-Z]{2,4}")  # the model's own name then follows the id
_OTHER_NAMES = {"REGCAU1": "REGCA1", "REECAU1": "REECA1", "REECBU1": "REECB1", "REPCAU1": "REPCA1"}
# Models that do nothing until a threshold is crossed, or that only record.
_WITHOUT_EFFECT = {
    "switching events": "TOGGLE TOGGLER FAULT",
    "relays": (
        "VTGTPAT VTGDCAT FRQTPAT FRQDCAT VTGTPA VTGDCA FRQTPA FRQDCA DISTR1 CIROS1 RXR1 SLLP1 SLNOS1 SLYPN1 "
        "SCGAP2 TIOCR1 DPDTR1 LOEXR1 UVUFBLU1"
    ),
    "load shedding": " ".join(
        f"{relay}{scope}"
        for relay in ("LDSH", "LDS3", "LDST", "LVSH", "LVS3", "DLSH")
        for scope in ("BL", "OW", "ZN", "AR", "AL")
    ),
    "monitors": "VOLMAG VOLMG2 FLOW1 FLOW2 FLOW3 RELAY2 RELAY3 GENTMC SYSANG BSFREQ",
}
_IDLE_KIND = {name: kind for kind, names in _WITHOUT_EFFECT.items() for name in names.split()}


@dataclass
class DynamicData:
    units: list[Parts]  # one for each of the network's generators
    notes: list[str] = field(default_factory=list)


def read_dyr(path: PathLike, network: Network, *, skip_unknown: bool, local_signals: bool) -> DynamicData:
    models = all_parts()
    keys = zip(network.generators.bus.tolist(), network.generator_labels, strict=True)
    row_of = {(bus, label.upper()): row for row, (bus, label) in enumerate(keys)}
    data = DynamicData([{} for _ in network.generators.bus])
    unknown: dict[str, list[Record]] = defaultdict(list)
    remarks: dict[str, list[str]] = defaultdict(list)
    for record in _records(read_text(path, names_matter=False), str(path)):
        name = record.subject
        bus = record.text("BUS")
        where = f"{name} at bus {bus}" if bus.isdecimal() else name
        if name in _IDLE_KIND:
            remarks[f"Left out, as {_IDLE_KIND[name]} cannot matter for small signals"].append(where)
        elif name not in models:
            unknown[name].append(record)
        elif (row := row_of.get((record.whole("BUS"), record.text("ID").upper()))) is None:
            remarks["Left out of the dynamic data, because no such generator is in service"].append(where)
        else:
            part, model = models[name]
            if part in data.units[row]:
                record.fail(
                    f"generator {quoted(record.text('ID'))} at bus {record.text('BUS')} has a second {part}"
                )
            values = _values(record, model, complex(network.generators.impedance[row]))
            if remote := _make_local(record, model, values, network):
                if not local_signals:
                    record.fail(
                        f"{remote}, and a unit sees only its own terminal. --local-signals measures there "
                        "instead, which changes the model."
                    )
                remarks[
                    "Signals from other places are taken at the unit's own terminal, which changes the model"
                ].append(where)
            if values.get("S12") and not values["S10"]:
                values["S12"] = 0.0
                remarks[
                    "As in PSS/E, a machine with S(1.0) = 0 does not saturate, whatever its S(1.2)"
                ].append(where)
            if name != "GENCLS" or values["H"]:  # with no inertia, GENCLS stands for an infinite bus
                model.from_table(Table(values, f"{record.place} ({name})"))
            data.units[row][part] = {"model": name, **values}
    if unknown and not skip_unknown:
        counts = ", ".join(f"{name} ({len(records)})" for name, records in unknown.items())
        next(iter(unknown.values()))[0].fail(
            f"kras has no such model. The file's unknown models, with their counts, are: {counts}. "
            "--skip-unknown leaves such records out, which changes the model."
        )
    for name, records in unknown.items():
        buses = some((quoted(record.text("BUS"))[1:-1] for record in records), 4)
        data.notes.append(
            f"Left out of the dynamic data, because kras has no such model: {name} at bus {buses}."
        )
    data.notes += [f"{cause}: {counted(places, 'record', 3)}." for cause, places in remarks.items()]
    return data


def _records(text: str, name: str) -> Iterator[Record]:
    """A record runs over any number of lines, up to a slash."""
    fields: list[str] = []
    start = 0
    for number, line in enumerate(text.split("\n"), start=1):
        found, ended = ([], False) if line.lstrip().startswith("@!") else split_fields(line)
        start = start if fields else number
        fields += found
        if ended and fields and not line.lstrip().startswith("//"):
            record = Record(f"{name}, line {start}", "dynamic data", fields, _HEAD)
            if len(fields) < 3 and not set(map(str.upper, fields)) & set(_IDLE_KIND):
                record.fail("a record needs a bus, a model's name and an id")
            yield _named(record)
            fields = []
    if fields:
        raise InputError(f"{name}, line {start}: this record has no closing slash; is the file cut off?")


def _named(record: Record) -> Record:
    """With its model as its subject. A user-written model has six numbers of its own before its values."""
    fields = record.fields
    name = record.text("MODEL").upper()
    if _USER_MODEL.fullmatch(name):
        name = next((text.upper() for text in fields[2:4] if len(text) > 2 and as_number(text) is None), name)
        if name in _OTHER_NAMES:
            return replace(record, subject=_OTHER_NAMES[name], fields=fields[:3] + fields[10:])
        if name not in _IDLE_KIND:
            name += " (user-written)"
    return replace(record, subject=quoted(name)[1:-1])


def _values(record: Record, model: type[Part], impedance: complex) -> dict[str, Any]:
    declared = model.record()
    names = [field.name for field in declared]
    if len(record.fields) != 3 + len(names):
        record.fail(f"it has {len(record.fields) - 3} values, and needs {len(names)}: {', '.join(names)}")
    record = replace(record, layout={name: 3 + k for k, name in enumerate(names)})
    values = {field.name: record.number(field.name) for field in declared if not field.metadata.get("unused")}
    from_network = {"ra": impedance.real, "xd1": impedance.imag}
    return values | {
        field.name: from_network[field.name] for field in model.declared() if field not in declared
    }


def _make_local(record: Record, model: type[Part], values: dict[str, Any], network: Network) -> str:
    """Takes the fields that name a place out of `values`.

    Describes one that is not the unit's own terminal.
    """
    own = network.position[record.whole("BUS")]
    remote = ""
    for declared in model.declared():
        if declared.metadata.get("elsewhere") and (bus := values.pop(declared.name)):
            at_terminal = (
                network.position.get(abs(int(bus))) == own and declared.metadata["elsewhere"] == "measurement"
            )
            if not at_terminal:
                remote = remote or f"{declared.name} = {bus:g} names {declared.metadata['meaning']}"
    return remote
