"""Signs that a record of a raw file is not where it was meant to be, and would be lost or shifted."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from kras.errors import counted, quoted
from kras.grid.readers.psse_records import Record, as_number, comment_of, quoted_fields, split_fields

# In any revision. A longer record means that the sections have slipped.
_MOST_FIELDS = {
    "fixed shunt": 7,
    "voltage droop control": 12,
    "area": 6,
    "multi-section line": 13,
    "zone": 3,
    "inter-area transfer": 5,
    "owner": 3,
}
# Some programs add a field or two of their own to these. More than that is a second record.
_FULL_LENGTH = {"bus": 13, "load": 18, "generator": 30, "branch": 34, "switched shunt": 36}
_NAMES_AT_FIXED_PLACES = (*_FULL_LENGTH, "fixed shunt", "FACTS device")
_TEXT_FIELDS = ("NAME", "LOADID", "SHNTID", "MACHID", "CKT", "RMIDNT")
_NEVER_ZERO = ("two-terminal DC line", "VSC DC line", "multi-section line", "FACTS device")
_ADVICE = "is a section's closing 0 or the end of a line missing, or is the revision another?"
_RECORD_FIELDS = 3  # fewer are not taken for a record
_POWERS = ("PL", "QL", "PG", "QG", "GL", "BL", "BINIT")
_THOUSANDS = re.compile(r"(?<![\d.])(-?[1-9]\d{0,2}),(\d{3}(?:\.\d*)?)(?![\d.])")
_SLASH_IN_WORD = re.compile(r"\w/\w")
_NAMED_BY = {
    "load": ("IBUS", "LOADID"),
    "fixed shunt": ("IBUS", "SHNTID"),
    "generator": ("IBUS", "MACHID"),
    "branch": ("IBUS", "JBUS", "CKT"),
}


def check_line(record: Record, section: str, line: str) -> None:
    """Refuses the first line of a record if it is of another section, holds two records or is cut short."""
    fields = record.fields
    most = (
        _FULL_LENGTH[section] + _RECORD_FIELDS - 1 if section in _FULL_LENGTH else _MOST_FIELDS.get(section)
    )
    if most and any(fields[most:]):
        record.fail(f"this is too long for a record of {section} data; {_ADVICE}")
    if section in _NEVER_ZERO and line.lstrip().startswith("0") and fields[0] == "0":
        record.fail("a record follows the closing 0 on the same line")
    if section in _NAMES_AT_FIXED_PLACES and (k := _misplaced_text(record, line)):
        record.fail(
            f"field {k + 1} is in quotes, and a record of {section} data has no name there; {_ADVICE}"
        )
    comment = comment_of(line) if _SLASH_IN_WORD.search(line) else ""
    if _holds_data(comment) and _SLASH_IN_WORD.match(line, len(line) - len(comment) - 2):
        record.fail(f"a slash ends the record before {quoted(comment)}; a name with a slash needs quotes")


def _misplaced_text(record: Record, line: str) -> int | None:
    """A field in quotes where a number belongs, with more after it. Some files quote every field."""
    layout = record.layout
    names = [layout[key] for key in _TEXT_FIELDS if key in layout]
    if line.count("'") == 2 and names and line.count(",", 0, line.index("'")) == min(names):
        return None  # the usual case, and quick
    found = quoted_fields(line)
    if found[:3] == [0, 1, 2]:
        return None
    if "MODE" in layout:  # a FACTS device has a second name, further on
        found = [k for k in found if k < len(layout)]
    if "BINIT" in layout:  # a switched shunt may have one before its blocks
        names.append(len(layout))
    return next((k for k in found if k not in names and k <= len(record.fields) - _RECORD_FIELDS), None)


def _holds_data(comment: str) -> bool:
    return any(map(_is_data, comment.split("/")))


def _is_data(text: str) -> bool:
    fields = split_fields(text)[0]
    numbers = sum(as_number(field) is not None for field in fields)
    return numbers >= 2 and 2 * numbers >= len(fields) and ("," in text or numbers > 4)


def is_closing(fields: Sequence[str]) -> bool:
    """Whether a line is the 0 that ends a section, and not a record of bus 0."""
    numbers = [as_number(text) is not None for text in fields[1:4]] if fields[0] == "0" else [True]
    return not any(numbers[:1]) and sum(numbers) < 2


def comment_notes(lines: Iterable[tuple[int, str]]) -> list[str]:
    """A record that has slipped behind a slash is a comment, as it is in PSS/E."""
    hiding = [k for k, line in lines if "/" in line and _holds_data(comment_of(line))]
    note = f"What follows a slash is a comment, though it looks like data on {counted(hiding, 'line')}."
    return [note] if hiding else []


def split_thousands(records: Sequence[Record], lines: Mapping[str, str]) -> Iterator[str]:
    """Problems with a power such as 15,000, which is two fields. `lines` has the text of each place."""
    lengths = Counter(len(record.fields) for record in records)
    usual = max(sorted(lengths), key=lengths.__getitem__, default=0)
    for record in records:
        for match in _THOUSANDS.finditer(lines[record.place]):
            at = [record.layout[key] for key in _POWERS if key in record.layout]
            if any(record.fields[k : k + 2] == list(match.groups()) for k in at) and (
                match[2].startswith("0") or len(record.fields) == usual + 1
            ):
                yield (
                    f"{record.place} ({record.subject}): {quoted(match[0])} is two fields. If it is one "
                    "number, remove the comma; if not, put a space after it."
                )


def twin_notes(sections: Mapping[str, list[list[Record]]]) -> list[str]:
    """Two records with one name may be one that was pasted twice."""
    twins = []
    for section, keys in _NAMED_BY.items():
        seen = set()
        for record, *_ in sections.get(section, ()):
            name = tuple(record.text(key, "1").lstrip("-").upper() for key in keys)
            if name in seen:
                twins.append(record.place.rpartition(", ")[2])
            seen.add(name)
    note = f"Added to an earlier record that has the same buses and id: {counted(twins, 'record', 3)}."
    return [note] if twins else []
