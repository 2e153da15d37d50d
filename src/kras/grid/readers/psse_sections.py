"""Finds the sections of a raw file by their order and their closing zeros. Comments play no part."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from kras.errors import InputError
from kras.files import Problems
from kras.grid.readers.psse_layouts import OLDEST, REVISIONS, layout, section_order
from kras.grid.readers.psse_records import Record, as_number, layout_of, split_fields

Row = tuple[int, list[str]]  # a line's number and its fields
CorrectionTable = list[tuple[float, complex]]  # taps or phase shifts, each with its factor

_HEADER = layout_of("IC SBASE REV XFRRAT NXFRAT BASFRQ")
# A longer record in these sections means that the sections have slipped.
_MOST_FIELDS = {
    "fixed shunt": 7,
    "voltage droop control": 12,
    "area": 6,
    "zone": 3,
    "inter-area transfer": 5,
    "owner": 3,
}


@dataclass
class RawFile:
    """The records of a raw or rawx file. One record may span several lines."""

    name: str
    header: Record
    sections: dict[str, list[list[Record]]] = field(default_factory=lambda: defaultdict(list))
    corrections: dict[int, CorrectionTable] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    problems: Problems = field(init=False)  # those that did not stop the reading

    def __post_init__(self) -> None:
        self.problems = Problems(self.name)


def read_raw(text: str, name: str) -> RawFile:
    numbered = enumerate(text.split("\n"), start=1)
    lines = ((k, line) for k, line in numbered if not line.lstrip().startswith("@!"))
    number, first = next(((k, line) for k, line in lines if line.strip()), (1, ""))
    header = Record(f"{name}, line {number}", "the header", split_fields(first)[0], _HEADER)
    titles = [split_fields(line)[0] for _, line in itertools.islice(lines, 2)]
    rows = [(k, fields) for k, line in lines if (fields := split_fields(line)[0])]
    if header.whole("IC", 0):
        header.fail("IC is not 0, so the file holds changes to another case, not a whole network")
    if any(_is_bus_record(fields) for fields in titles):
        header.fail(
            "two title lines must follow this one, but a bus stands there. Add the missing lines; "
            "they may be empty"
        )
    stated = header.whole("REV", 0)
    if stated and stated not in REVISIONS:
        header.fail(f"kras reads revisions {OLDEST} and 29 to 36, and this file states revision {stated}")
    revision = stated or _revision_by_form(rows)
    if (
        stated >= 34
        and rows
        and _is_bus_record(rows[0][1])
        and (older := _as_revision_33(name, header, rows))
    ):
        older.notes.append(
            f"The file states revision {stated}, but has the layout of revision 33 and was read so."
        )
        return older
    raw = _split(RawFile(name, header), iter(rows), revision)
    if not stated:
        raw.notes.append(f"The file states no revision. Its layout is that of revision {revision}.")
    return raw


def _is_bus_record(fields: list[str]) -> bool:
    numbers = [as_number(text) for text in fields]
    modern = len(fields) >= 4 and numbers[2] is not None and numbers[3] in (1, 2, 3, 4)
    oldest = len(fields) >= 10 and numbers[1] in (1, 2, 3, 4) and None not in numbers[:9]
    return (modern or oldest) and fields[0].isdigit() and fields[0] != "0"


def _revision_by_form(rows: list[Row]) -> int:
    """By where the buses have their voltage, which is near 1 and seldom a whole number."""
    buses = list(itertools.takewhile(lambda fields: fields[0] != "0", (fields for _, fields in rows)))[:200]

    def mostly(index: int, low: float, high: float) -> bool:
        values = [as_number(fields[index]) if index < len(fields) else None for fields in buses]
        return sum(value is not None and low <= value <= high for value in values) > 0.8 * len(buses)

    if mostly(1, 1, 4) and mostly(7, 0.5, 1.5) and not mostly(9, -1e30, 1e30):
        return OLDEST
    return 33 if mostly(7, 0.5, 1.5) and not (mostly(8, 0.5, 1.5) and mostly(9, -360, 360)) else 30


def _as_revision_33(name: str, header: Record, rows: list[Row]) -> RawFile | None:
    """Some programs write a new header over the old layout.

    From 34 on, a branch's seventh field is a name.
    """
    with contextlib.suppress(InputError):
        raw = _split(RawFile(name, header), iter(rows), 33)
        branches = [line for (line,) in raw.sections["branch"]]
        if (
            raw.sections["generator"]
            and branches
            and all(as_number(line.text("RATE1")) is not None for line in branches)
        ):
            return raw
    return None


def _split(raw: RawFile, rows: Iterator[Row], revision: int) -> RawFile:
    order = section_order(revision)
    position = 0
    number = 1
    in_preamble = revision >= 34
    for number, fields in rows:
        if fields[0].upper() == "Q" and len(fields) == 1 or position == len(order):
            return raw
        section = order[position]
        closing = fields[0] == "0" and (len(fields) == 1 or as_number(fields[1]) is None)
        if in_preamble and (closing or fields[0][:1].isalpha()):  # solver settings and rating names
            in_preamble = not closing
        elif closing and section == "two-terminal DC line" and raw.sections.pop("repeated area", []):
            raw.notes.append("The file's area section appears twice, and was read once.")
        elif closing:
            position += 1
        else:
            in_preamble = False
            if section == "two-terminal DC line" and any(
                fields == area.fields for (area,) in raw.sections["area"][:1000]
            ):
                section = "repeated area"
            _read_record(raw, section, revision, itertools.chain([(number, fields)], rows))
            if section == "substation":  # it has closing zeros of its own, and comes last
                return raw
    if position <= order.index("switched shunt"):
        raise InputError(
            f"{raw.name}, line {number}: the file ends in the {order[position]} data, "
            "so it may be cut off, or "
            "lack the 0 that closes a section. If it is whole, end it with a line that holds Q."
        )
    return raw


def _read_record(raw: RawFile, section: str, revision: int, rows: Iterator[Row]) -> None:
    lines: list[Record] = []

    def take(kind: str) -> Record:
        number, fields = next(rows, (0, []))
        if not fields:
            lines[0].fail("the file ends in the middle of this record")
        names = layout(kind, _revision_of_line(kind, revision, fields))
        lines.append(Record(f"{raw.name}, line {number}", f"{section} data", fields, names))
        return lines[-1]

    first = take(section)
    if any(first.fields[_MOST_FIELDS.get(section, len(first.fields)) :]):
        first.fail(f"this is too long for a record of {section} data; is a section's closing 0 missing?")
    if section == "impedance correction":
        values = first.fields[1:]
        width = 3 if revision >= 35 else 2
        while revision >= 35 and len(lines[-1].fields) >= 18 and any(map(as_number, values[-3:])):
            values += take(section).fields
        _add_correction(raw, first, values, width)
        return
    for kind in _further_lines(section, first):
        take(kind)
    raw.sections[section].append(lines)


def _revision_of_line(kind: str, revision: int, fields: list[str]) -> int:
    """Two lines differ between revisions that a header does not tell apart."""
    if kind == "switched shunt" and revision == 30 and len(fields) > 6 and as_number(fields[5]) is None:
        return 29 if as_number(fields[6]) is not None else 30
    if kind == "switching device" and len(fields) > 16:  # twelve ratings, not the name of a set of them
        return 35
    return revision


def _further_lines(section: str, first: Record) -> Iterator[str]:
    if section == "transformer":
        yield from ["impedances", *["winding"] * (3 if first.whole("KBUS", 0) else 2)]
    elif section in ("two-terminal DC line", "VSC DC line"):
        yield from ["VSC converter" if section == "VSC DC line" else "DC converter"] * 2
    elif section == "multi-terminal DC line":
        yield from itertools.repeat("multi-terminal converter", first.whole("NCONV"))
        yield from itertools.repeat("DC bus or link", first.whole("NDCBS") + first.whole("NDCLN"))
    elif section == "GNE device":
        first.fail("kras has no model of a GNE device. Put loads in its place.")


def _add_correction(raw: RawFile, first: Record, texts: list[str], width: int) -> None:
    numbers = [as_number(text or "0") for text in (first.fields[0], *texts)]
    number, *values = [value for value in numbers if value is not None] or [0.0]
    if None in numbers:
        first.fail("an impedance correction table must hold only numbers")
    points = [(values[k], complex(*values[k + 1 : k + width])) for k in range(0, len(values) - 1, width)]
    raw.corrections[int(number)] = [point for point in points if point[1]]
