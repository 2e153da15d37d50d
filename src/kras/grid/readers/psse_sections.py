"""Finds the sections of a raw file by their order and their closing zeros. Comments play no part."""

from collections.abc import Iterator

from kras.errors import InputError, notify
from kras.grid.readers.psse_records import Record, as_number, split_fields

_ORDER = (
    *("bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer", "area"),
    *("two-terminal DC line", "VSC DC line", "impedance correction", "multi-terminal DC line"),
    *("multi-section line", "zone", "inter-area transfer", "owner", "FACTS device", "switched shunt"),
    *("GNE device", "induction machine"),
)
Sections = dict[str, list[list[Record]]]


def read_sections(text: str, name: str) -> tuple[Record, int, Sections]:
    """The header, the revision, and each section's records, which may span several lines."""
    lines = (
        (k, line) for k, line in enumerate(text.split("\n"), start=1) if not line.lstrip().startswith("@!")
    )
    number, first = next(((k, line) for k, line in lines if line.strip()), (1, ""))
    header = Record(name, number, "the header", split_fields(first)[0])
    if header.whole(0, "IC", 0):
        header.fail("IC is not 0, so the file holds changes to another case, not a whole network")
    revision = header.whole(2, "REV", 0)
    if not 31 <= revision <= 35:
        found = f"revision {revision}" if revision else "no revision, as in files of revision 30 and older"
        header.fail(f"kras reads revisions 31 to 35, and this file states {found}")
    next(lines, None), next(lines, None)  # two lines of title
    rows = ((k, fields) for k, line in lines if (fields := split_fields(line)[0]))
    return header, revision, _split(rows, name, revision)


def _split(rows: Iterator[tuple[int, list[str]]], name: str, revision: int) -> Sections:
    order = [section for section in _ORDER if revision >= 34 or section != "switching device"]
    sections: Sections = {section: [] for section in _ORDER}
    position, preamble, number = 0, revision >= 34, 1
    for number, fields in rows:
        if fields[0].upper() == "Q" and len(fields) == 1 or position == len(order):
            return sections
        section = order[position]
        closing = fields[0] == "0" and (len(fields) == 1 or as_number(fields[1]) is None)
        if preamble and (closing or fields[0][:1].isalpha()):  # solver settings and rating names
            preamble = not closing
        elif closing:
            if section == "two-terminal DC line" and _repeats(sections[section], sections["area"]):
                notify(f"{name}, line {number}: the area section appears twice, and was read once")
                sections[section] = []
            else:
                position += 1
        else:
            preamble, record = False, [Record(name, number, f"{section} data", fields)]
            while len(record) < _length(record[0], section, sections["area"]):
                number, fields = next(rows, (number, []))
                if not fields:
                    record[0].fail("the file ends in the middle of this record")
                record.append(Record(name, number, f"{section} data", fields))
            sections[section].append(record)
    if position <= order.index("switched shunt"):
        raise InputError(
            f"{name}, line {number}: the file ends in the {order[position]} data, "
            "so it may be cut off, or lack "
            "the 0 that closes a section. If it is whole, end it with a line that holds Q."
        )
    return sections


def _length(first: Record, section: str, areas: list[list[Record]]) -> int:
    if section == "transformer":
        return 5 if first.whole(2, "K", 0) else 4
    if section in ("two-terminal DC line", "VSC DC line"):
        return 1 if any(first.fields == area[0].fields for area in areas[:1000]) else 3
    return 1


def _repeats(records: list[list[Record]], earlier: list[list[Record]]) -> bool:
    return bool(records) and [record[0].fields for record in records] == [
        record[0].fields for record in earlier
    ]
