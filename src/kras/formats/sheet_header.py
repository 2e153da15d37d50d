"""What the headings of a table of conditions mean, and whether a row is the header at all."""

import re
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from kras.errors import notify, quoted
from kras.files import Problems
from kras.formats.sheet_numbers import looks_like_number

HEADINGS = (
    "A header holds bus numbers, 'gen N', 'area N', 'zone N' or 'all', and names for columns of labels."
)
_HEADING = re.compile(
    r"(?:(?P<all>all)|(?:(?P<word>g|gen|generator|generation|bus|load|area|zone)[\s_#-]*)?"
    r"(?P<number>\d{1,15}(?:[.,]\d{0,20})?(?:e\+?0?\d)?))(?P<mw>[\s_]*[(\[]MW[)\]]|(?<!\d)[\s_]+MW)?",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]000")  # bus 15 or bus 15000
_LABEL_WORDS = frozenset(
    [
        "time",
        "timestamp",
        "stamp",
        "datetime",
        "date",
        "year",
        "month",
        "week",
        "weekday",
        "day",
        "hour",
        "hours",
        "hr",
        "he",
        "h",
        "minute",
        "min",
        "second",
        "t",
        "utc",
        "gmt",
        "epoch",
        "period",
        "interval",
        "step",
        "snapshot",
        "season",
        "index",
        "row",
        "id",
        "no",
        "nr",
        "name",
        "label",
        "case",
        "scenario",
        "condition",
        "note",
        "comment",
        "unnamed",
        "zeit",
        "zeitstempel",
        "uhrzeit",
        "datum",
        "stunde",
        "tag",
        "heure",
        "jour",
        "horodatage",
        "hora",
        "fecha",
        "ora",
        "tijd",
        "tid",
        "время",
        "дата",
        "час",
        "时间",
        "日期",
        "時刻",
        "日時",
    ]
)
_VALUE_WORDS = frozenset(
    ["bus", "load", "loads", "demand", "gen", "area", "all", "total", "mw", "factor", "scale"]
)
_TIME_STAMP = re.compile(r"\d:\d\d|\d[-/.]\w+[-/.]\d|\d ?[ap]m\b|^[\W\d]+$", re.IGNORECASE)
_LARGEST_USUAL_FACTOR = 3


class Kind(Enum):
    """What a column sets. Those of loads are in order, from the narrowest to the widest."""

    GENERATION = "gen"
    BUS = "bus"
    ZONE = "zone"
    AREA = "area"
    ALL = "all"


class Column(NamedTuple):
    """A column of values: the load or the generation at a bus, or the load of many buses."""

    kind: Kind
    number: int = 0

    def __str__(self) -> str:
        return "'all'" if self.kind is Kind.ALL else f"{self.kind.value} {self.number}"


def column_of(heading: str) -> Column | None:
    """None if the heading names no column of values."""
    match = _HEADING.fullmatch(heading)
    if not match or match["all"]:
        return Column(Kind.ALL) if match else None
    number = float(match["number"].replace(",", "."))
    word = (match["word"] or "bus").lower()
    kind = Kind.GENERATION if word.startswith("g") else Kind.BUS if word == "load" else Kind(word)
    return Column(kind, int(number)) if number.is_integer() else None


def says_mw(heading: str) -> bool:
    """As "area 1 (MW)" does."""
    match = _HEADING.fullmatch(heading)
    return bool(match and match["mw"])


def names_labels(heading: str) -> bool:
    """Whether it is a usual heading of time stamps or names, as "Hour ending" and "TimeUTC" are."""
    plain = re.sub(r"(?i)(?<=unnamed): \d+|(?<=utc|gmt) ?[-+][\d:]+|iso.?8601", "", heading)
    words = _words(plain)
    return bool(words & _LABEL_WORDS) and not words & _VALUE_WORDS and not re.search(r"\d", plain)


def _words(heading: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def _is_index(numbers: list[str]) -> bool:
    """Whole numbers, or times that rise."""
    if all(cell.isdecimal() for cell in numbers):
        return True
    try:
        times = [float(cell.replace(",", ".")) for cell in numbers]
    except ValueError:
        return False
    return times == sorted(set(times))


def may_be_values(header: Sequence[str], above: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row of bare bus numbers may just as well be the first condition.

    `above` is the row before it, which is a title or a header that was not understood.
    """
    numbers = {k: column.number for k, cell in enumerate(header) if (column := column_of(cell))}
    if not all(header[k][0].isdigit() for k in numbers):
        return False
    labels = [cell for k, cell in enumerate(header) if cell and k not in numbers]
    named = any(map(names_labels, labels))
    if not named and any(map(_TIME_STAMP.search, labels)):
        return True
    alike = [
        _like_its_column(number, [row[k] for row in below if k < len(row)]) for k, number in numbers.items()
    ]
    if len(above) >= len(header):
        if not named and all(looks_like_number(above[k]) for k in numbers):
            return True
        return all(alike) if named else len(alike) == 1 or any(alike)
    plain = not above and not labels and all(header[k].isdigit() for k in numbers)
    return all(alike) and not named and not plain


def _like_its_column(number: int, cells: list[str]) -> bool:
    sizes = [
        float(found[0].replace(",", ".")) for cell in cells if (found := re.search(r"\d+([.,]\d+)?", cell))
    ]
    return number <= _LARGEST_USUAL_FACTOR or (bool(sizes) and min(sizes) / 2 <= number <= 2 * max(sizes))


def check_header(header: Sequence[str], labels: dict[int, list[str]], place: str, problems: Problems) -> None:
    """Finds columns that stand twice, and columns of values that a mistyped heading would make labels."""
    columns = [column_of(cell) for cell in header]
    seen = set()
    for heading, column in zip(header, columns, strict=True):
        if column and column in seen:
            problems.add(f"{place}: the header names {column} twice; it must hold bus numbers")
        elif _THOUSANDS.fullmatch(heading):
            problems.add(f"{place}: write the bus number {quoted(heading)} with no comma or point")
        seen.add(column)
    for k, cells in labels.items():
        heading = header[k]
        numbers = [] if names_labels(heading) else [cell for cell in cells if looks_like_number(cell)]
        if 2 * len(numbers) <= sum(map(bool, cells)) or (not heading and k == 0 and _is_index(numbers)):
            continue
        if any(columns[:k]):
            problems.add(
                f"{place}: no header was found, as {quoted(heading)} is not a bus number. {HEADINGS}"
            )
        elif (
            _VALUE_WORDS & _words(heading)
            or re.search(r"\d", heading)
            or not all(cell.isdecimal() for cell in numbers)
        ):
            problems.add(
                f"{place}: {quoted(heading)} is not a bus number, but its column holds numbers. {HEADINGS} "
                "If these are labels, call the column 'time' or 'label'."
            )
        elif numbers not in ([str(n) for n in range(start, start + len(numbers))] for start in (0, 1)):
            notify(f"{place}: the numbers under {quoted(heading)} were taken as labels, and change no load")
