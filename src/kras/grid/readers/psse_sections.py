"""Finds the sections of a raw file by their order and their closing zeros. Comments play no part."""

import contextlib
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from kras.errors import InputError
from kras.files import Problems
from kras.grid.readers.psse_layouts import OLDEST, REVISIONS, layout, section_order
from kras.grid.readers.psse_records import Record, as_number, layout_of, quoted_fields, split_fields
from kras.grid.readers.psse_slips import check_line, comment_notes, is_closing, split_thousands

Row = tuple[int, list[str], str]  # a line's number, its fields and its text
CorrectionTable = list[tuple[float, complex]]  # taps or phase shifts, each with its factor

_HEADER = layout_of("IC SBASE REV XFRRAT NXFRAT BASFRQ")
_RECORD_AFTER_ZERO = re.compile(r"\d\s*,[^,]*,\s*-?\d")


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
    """Divides a raw file into its records. A file that states no revision is known by its layout."""
    numbered = enumerate(text.split("\n"), start=1)
    lines = ((k, line) for k, line in numbered if not line.lstrip().startswith("@!"))
    number, first = next(((k, line) for k, line in lines if line.strip()), (1, ""))
    header = Record(f"{name}, line {number}", "the header", split_fields(first)[0], _HEADER)
    titles = [split_fields(line)[0] for _, line in itertools.islice(lines, 2)]
    body = list(lines)
    rows = [(k, fields, line) for k, line in body if (fields := split_fields(line)[0])]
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
    no_preamble = stated >= 34 and rows and _is_bus_record(rows[0][1])
    if no_preamble and (raw := _as_revision_33(name, header, rows)):
        raw.notes.append(
            f"The file states revision {stated}, but has the layout of revision 33 and was read so."
        )
    else:
        raw = RawFile(name, header)
        try:
            _split(raw, iter(rows), revision)
        except InputError as error:  # what follows is in the wrong sections, and would only add noise
            raw.problems.add(str(error))
            raw.problems.refuse()
    if not stated:
        raw.notes.append(f"The file states no revision. Its layout is that of revision {revision}.")
    raw.notes += comment_notes(body)
    texts = {f"{name}, line {k}": line for k, _, line in rows}
    for section in ("bus", "load", "fixed shunt", "generator", "switched shunt"):
        for problem in split_thousands([first for first, *_ in raw.sections[section]], texts):
            raw.problems.add(problem)
    return raw


def _is_bus_record(fields: list[str]) -> bool:
    numbers = [as_number(text) for text in fields]
    modern = len(fields) >= 4 and numbers[2] is not None and numbers[3] in (1, 2, 3, 4)
    oldest = len(fields) >= 10 and numbers[1] in (1, 2, 3, 4) and None not in numbers[:9]
    return (modern or oldest) and fields[0].isdigit() and fields[0] != "0"


def _revision_by_form(rows: list[Row]) -> int:
    """By where the buses have their voltage, which is near 1 and seldom a whole number."""
    top = list(itertools.takewhile(lambda row: not is_closing(row[1]), rows[:200]))
    buses = [fields for _, fields, _ in top]

    def mostly(index: int, low: float, high: float) -> bool:
        values = [as_number(fields[index]) if index < len(fields) else None for fields in buses]
        return sum(value is not None and low <= value <= high for value in values) > 0.8 * len(buses)

    # The oldest form has the type second and the name tenth. A name may be digits, and may lack quotes.
    texts = {k for _, _, line in top for k in quoted_fields(line)}
    named_second = 1 in texts if len(texts) == 1 else mostly(3, 1, 4) and mostly(9, -1e30, 1e30)
    if mostly(1, -2, 4) and mostly(7, 0.5, 1.5) and not named_second:
        return OLDEST
    return 33 if mostly(7, 0.5, 1.5) and not (mostly(8, 0.5, 1.5) and mostly(9, -360, 360)) else 30


def _as_revision_33(name: str, header: Record, rows: list[Row]) -> RawFile | None:
    """Some programs write a new header over the old layout.

    From 34 on, a branch's seventh field is a name.
    """
    with contextlib.suppress(InputError):
        raw = RawFile(name, header)
        _split(raw, iter(rows), 33)
        branches = [line for (line,) in raw.sections["branch"]]
        if (
            raw.sections["generator"]
            and branches
            and all(as_number(line.text("RATE1")) is not None for line in branches)
        ):
            return raw
    return None


def _split(raw: RawFile, rows: Iterator[Row], revision: int) -> None:
    order = section_order(revision)
    position = 0
    number = 1
    in_preamble = revision >= 34
    for number, fields, line in rows:
        if fields[0].upper() == "Q" and len(fields) == 1 or position == len(order):
            _check_the_rest(raw, [(number, fields, line), *rows])
            return
        section = order[position]
        closing = is_closing(fields)
        if closing and _RECORD_AFTER_ZERO.search(line.partition("/")[0]):
            raise InputError(f"{raw.name}, line {number}: a record follows the closing 0 on the same line")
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
            _read_record(raw, section, revision, itertools.chain([(number, fields, line)], rows))
            if section == "substation":  # it has closing zeros of its own, and comes last
                return
    if position <= order.index("switched shunt"):
        raise InputError(
            f"{raw.name}, line {number}: the file ends in the {order[position]} data, "
            "so it may be cut off, or "
            "lack the 0 that closes a section. If it is whole, end it with a line that holds Q."
        )


def _check_the_rest(raw: RawFile, rows: list[Row]) -> None:
    """Records after Q were put out of the way on purpose. Others past the last section have slipped there."""
    ended = False
    for number, fields, _ in rows:
        ended |= fields[0].upper() == "Q"
        if len(fields) > 2 and as_number(fields[0]):
            if not ended:
                raise InputError(
                    f"{raw.name}, line {number}: this record comes after the last section. Is there a "
                    "closing 0 too many, or does the header state the wrong revision?"
                )
            raw.notes.append(f"The records after the file's closing Q, from line {number} on, are not read.")
            return


def _read_record(raw: RawFile, section: str, revision: int, rows: Iterator[Row]) -> None:
    lines: list[Record] = []
    texts: list[str] = []

    def take(kind: str) -> Record:
        number, fields, text = next(rows, (0, [], ""))
        texts.append(text)
        if fields == ["0"] and kind.endswith("converter"):
            lines[0].fail("the section ends in the middle of this record; is an earlier closing 0 missing?")
        if not fields:
            lines[0].fail("the file ends in the middle of this record")
        names = layout(kind, _revision_of_line(kind, revision, fields))
        lines.append(Record(f"{raw.name}, line {number}", f"{section} data", fields, names))
        return lines[-1]

    first = take(section)
    check_line(first, section, texts[0])
    if section == "impedance correction":
        if min(quoted_fields(texts[0]), default=0) > 0:
            first.fail("an impedance correction table holds no name; is there a closing 0 too many?")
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
