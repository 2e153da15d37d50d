"""rawx, the JSON form of a PSS/E network, as the same records that a raw file gives."""

import re
from collections.abc import Iterator
from typing import Any

from kras.errors import InputError
from kras.files import PathLike, read_json
from kras.grid.readers.psse_records import Record
from kras.grid.readers.psse_sections import RawFile
from kras.tables import Table

_ONE_LINE = {
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "generator": "generator",
    "acline": "branch",
    "sysswd": "switching device",
    "facts": "FACTS device",
    "swshunt": "switched shunt",
    "indmach": "induction machine",
    "sub": "substation",
    "voltagedroop": "voltage droop control",
}
_READ_OTHERWISE = ("caseid", "transformer", "twotermdc", "vscdc", "impcor")
# Solver settings, ratings, groupings, and the details of what is read or noted above.
_WITHOUT_EFFECT = re.compile(
    r"general|gauss|newton|adjust|tysl|solver|rating|swdrat.*|area|zone|owner|iatrans.*|msline|sub.+|ntermdc.*"
)


def read_rawx(path: PathLike) -> RawFile:
    """The records of a rawx file. A table of equipment that kras does not know is refused."""
    tables = Table(read_json(path, "a rawx file"), str(path)).table("network")
    header = next(_records(tables, "caseid"), None) or tables.fail("", "'caseid' is missing")
    if header.whole("IC", 0):
        header.fail("IC is not 0, so the file holds changes to another case, not a whole network")
    raw = RawFile(str(path), header)
    for key, section in _ONE_LINE.items():
        raw.sections[section] = [[record] for record in _records(tables, key)]
    for record in _records(tables, "transformer"):
        windings = [_part(record, str(k + 1)) for k in range(3 if record.whole("KBUS", 0) else 2)]
        raw.sections["transformer"].append([record, record, *windings])
    for key, section, endings in (
        ("twotermdc", "two-terminal DC line", "RI"),
        ("vscdc", "VSC DC line", "12"),
    ):
        raw.sections[section] = [
            [line, *(_part(line, end) for end in endings)] for line in _records(tables, key)
        ]
    for line in _records(tables, "ntermdc"):
        converters = [one for one in _records(tables, "ntermdcconv") if one.text("NAME") == line.text("NAME")]
        raw.sections["multi-terminal DC line"].append([line, *converters])
    for point in _records(tables, "impcor"):
        if factor := point.pair("REFACT", "IMFACT"):
            raw.corrections.setdefault(point.whole("ITABLE"), []).append((point.number("TAP"), factor))
    for key in tables.entries:
        if key not in (*_ONE_LINE, *_READ_OTHERWISE) and not _WITHOUT_EFFECT.fullmatch(key):
            with raw.problems.gathering():
                for record in _records(tables, key):
                    record.fail("kras has no model of the equipment in this table")
    return raw


def _records(tables: Table, key: str) -> Iterator[Record]:
    if key not in tables:
        return
    table = tables.table(key)
    layout = {str(name).upper(): k for k, name in enumerate(table.list("fields"))}
    rows = table.list("data", [])
    for number, row in enumerate([rows] if rows and not isinstance(rows[0], list) else rows, start=1):
        place = f"{tables.place('')}, row {number}"
        if not isinstance(row, list) or len(row) > len(layout):
            raise InputError(f"{place} ({key}): a row must be a list of at most {len(layout)} values")
        yield Record(place, key, [_text(value) for value in row], layout)


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _part(record: Record, ending: str) -> Record:
    """A winding or a converter, whose fields end in its number or its letter."""
    layout = {name.removesuffix(ending): k for name, k in record.layout.items() if name.endswith(ending)}
    return Record(record.place, record.subject, record.fields, layout)
