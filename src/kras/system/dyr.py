"""Reads a PSS/E dyr file into the machine, exciter and governor of each generator."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from kras.devices.blocks.base import Block
from kras.devices.unit import PARTS, block_models
from kras.errors import InputError, quoted, some
from kras.files import PathLike, read_text
from kras.grid.network import Network
from kras.grid.readers.psse_records import Record, split_fields
from kras.tables import Table

Parts = dict[str, dict[str, Any]]  # "machine", "exciter" or "governor", to that part's table
_EVENTS = ("TOGGLE", "TOGGLER", "FAULT")  # switching for a simulation, which some tools keep in this file


@dataclass
class DynamicData:
    units: list[Parts]  # one for each of the network's generators
    notes: list[str] = field(default_factory=list)


def generator_labels(network: Network) -> list[str]:
    """MATPOWER's generators have none, and are numbered from 1 on each bus."""
    seen: Counter[int] = Counter()
    labels = []
    for bus, label in zip(network.generators.bus.tolist(), network.generators.label.tolist(), strict=True):
        seen[bus] += 1
        labels.append(label or str(seen[bus]))
    return labels


def read_dyr(path: PathLike, network: Network, *, skip_unknown: bool) -> DynamicData:
    models = {
        name: (part, model) for part, kind in PARTS.items() for name, model in block_models(kind).items()
    }
    keys = zip(network.generators.bus.tolist(), generator_labels(network), strict=True)
    row_of = {(bus, label.upper()): row for row, (bus, label) in enumerate(keys)}
    data, unknown, idle, events = DynamicData([{} for _ in network.generators.bus]), [], [], []
    for record in _records(read_text(path), str(path)):
        name = record.text(1).upper()
        if name in _EVENTS:
            events.append(record.line)
        elif name not in models:
            unknown.append(record)
        elif (row := row_of.get((record.whole(0, "bus"), record.text(2).upper()))) is None:
            idle.append(f"{name} at bus {record.text(0)} (line {record.line})")
        else:
            part, model = models[name]
            if part in data.units[row]:
                record.fail(f"generator {quoted(record.text(2))} at bus {record.text(0)} has a second {part}")
            data.units[row][part] = _parameters(record, model, complex(network.generators.impedance[row]))
    if unknown and not skip_unknown:
        others = sorted({record.subject for record in unknown} - {unknown[0].subject})
        also = f" It also lacks {some(others)}." if others else ""
        unknown[0].fail(
            f"kras has no such model; it has {', '.join(models)}.{also} --skip-unknown leaves such "
            "records out."
        )
    for name in dict.fromkeys(record.subject for record in unknown):
        buses = [quoted(record.text(0))[1:-1] for record in unknown if record.subject == name]
        data.notes.append(
            f"Left out of the dynamic data, because kras has no such model: {name} at bus {some(buses, 50)}."
        )
    if idle:
        data.notes.append(
            f"Left out of the dynamic data, because no such generator is in service: {some(idle, 50)}."
        )
    if events:
        data.notes.append(
            f"The switching events on line {some(events)} of the dynamic data are not part of the model."
        )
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
            if len(fields) < 3:
                Record(name, start, "dynamic data", fields).fail(
                    "a record needs a bus, a model's name and an id"
                )
            yield Record(name, start, quoted(fields[1].upper())[1:-1], fields)
            fields = []
    if fields:
        raise InputError(f"{name}, line {start}: this record has no closing slash; is the file cut off?")


def _parameters(record: Record, model: type[Block], impedance: complex) -> dict[str, Any]:
    names = model.record()
    if len(record.fields) != 3 + len(names):
        record.fail(f"it has {len(record.fields) - 3} values, and needs {len(names)}: {', '.join(names)}")
    values = {name: record.number(3 + k, name) for k, name in enumerate(names)}
    from_network = {"ra": impedance.real, "xd1": impedance.imag}
    values |= {f.name: from_network[f.name] for f in model.declared() if f.name not in values}
    if model.model != "GENCLS" or values["H"]:  # with no inertia, GENCLS stands for an infinite bus
        model.from_table(Table(values, f"{record.file}, line {record.line} ({record.subject})"))
    return {"model": model.model, **values}
