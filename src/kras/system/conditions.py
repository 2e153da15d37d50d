"""Operating conditions: a factor for the load at some buses, in each row of a CSV file."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kras import limits
from kras.errors import InputError, notify, quoted, some
from kras.files import PathLike, read_text
from kras.system.study import Study

_BUS = re.compile(r"(?:bus|load)?[ _]?(\d{1,15}(?:[.,]\d{0,20})?(?:e\+?0?\d)?)", re.IGNORECASE)
_DELIMITERS = ";\t,|"
_TITLE_ROWS = 50
Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Conditions:
    """`factors` has a row for each condition and a column for each of `buses`."""

    buses: Sequence[int]
    factors: Any
    labels: Sequence[str] = ()
    name: str = field(default="the conditions", kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "buses", tuple(map(int, self.buses)))
        object.__setattr__(self, "factors", np.array(self.factors, float))
        if self.factors.ndim != 2 or self.factors.shape[1] != len(self.buses) or not self.factors.size:
            raise InputError(f"{self.name}: the factors must be one or more rows, with a column for each bus")
        if len(set(self.buses)) < len(self.buses):
            twice = next(bus for bus in self.buses if self.buses.count(bus) > 1)
            raise InputError(f"{self.name}: the header names bus {twice} twice; it must hold bus numbers")
        if not np.all(np.abs(self.factors) <= limits.LOAD_SCALE):
            raise InputError(f"{self.name}: a factor is not a number between ±{limits.LOAD_SCALE:g}")
        if len(self.labels) not in (0, len(self)):
            raise InputError(f"{self.name}: there must be one label for each row")

    def __len__(self) -> int:
        return len(self.factors)

    def label(self, row: int) -> str:
        return f"condition {row + 1}" + (f" ({quoted(self.labels[row])})" if len(self.labels) else "")

    def for_loads(self, study: Study) -> np.ndarray:
        """The factors with a column for each of the study's loads."""
        unknown = [bus for bus in self.buses if bus not in study.network.position]
        if unknown:
            raise InputError(
                f"{self.name}: the header names bus {some(unknown)}, which {study.name} does not have"
            )
        idle = sorted(set(self.buses) - {load.bus for load in study.loads})
        if idle:
            notify(
                f"{self.name}: the factors for bus {some(idle)} change nothing: no load is there, "
                "or a device has taken it"
            )
        column = {bus: k for k, bus in enumerate(self.buses)}
        padded = np.column_stack([self.factors, np.ones(len(self))])
        return padded[:, [column.get(load.bus, -1) for load in study.loads]]


def as_conditions(source: Conditions | PathLike) -> Conditions:
    return source if isinstance(source, Conditions) else read_conditions(source)


def read_conditions(path: PathLike) -> Conditions:
    text = read_text(path)
    headers = [(delimiter, _header(_rows(text, delimiter, path))) for delimiter in _DELIMITERS]
    found = [(delimiter, *header) for delimiter, header in headers if header]
    if not found:
        starts = (
            row
            for delimiter in _DELIMITERS
            for row in itertools.islice(_rows(text, delimiter, path), _TITLE_ROWS)
        )
        line, cells = max(starts, key=lambda row: len(row[1]), default=(1, [""]))
        wrong = next((cell for cell in cells[1:] if _bus(cell) is None), cells[0])
        cause = f"no header was found, as {quoted(wrong)} is not a bus number"
        raise InputError(
            f"{path}, line {line}: {cause}. A header holds those, after at most one column of labels."
        )
    delimiter, header_line, header = max(found, key=lambda choice: (len(choice[2]), -choice[1]))
    first = next(k for k, cell in enumerate(header) if _bus(cell) is not None)
    buses = [bus for cell in header[first:] if (bus := _bus(cell)) is not None]
    factors, labels = [], []
    for line, cells in _rows(text, delimiter, path):
        if line > header_line:
            if len(cells) != len(header):
                counts = (
                    f"{max(0, len(cells) - first)} factors, "
                    f"but the header on line {header_line} has {len(buses)} buses"
                )
                raise InputError(f"{path}, line {line}: the row has {counts}")
            factors.append(
                [_factor(cell, path, line, bus) for cell, bus in zip(cells[first:], buses, strict=True)]
            )
            labels.append(cells[first - 1] if first else "")
            if len(factors) > limits.CONDITIONS:
                raise InputError(f"{path}: it has more than the limit of {limits.CONDITIONS} rows")
    if labels and labels[-1].lower() in ("total", "sum", "average", "mean"):
        notify(f"{path}: the last row, {quoted(labels[-1])}, was read as one more condition")
    if not factors:
        raise InputError(f"{path}: there is no condition under the header on line {header_line}")
    return Conditions(buses, factors, labels if any(labels) else (), name=str(path))


def _rows(text: str, delimiter: str, path: PathLike) -> Iterator[Row]:
    """The rows that are not empty, without the empty cells at their ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: it is not CSV: {error}") from None


def _bus(cell: str) -> int | None:
    match = _BUS.fullmatch(cell)
    number = float(match[1].replace(",", ".")) if match else 0.5
    return int(number) if number.is_integer() else None


def _header(rows: Iterator[Row]) -> Row | None:
    """The first row that names buses. One with a single number is a title when wider rows follow it."""
    top = list(itertools.islice(rows, _TITLE_ROWS))
    for k, (line, cells) in enumerate(top):
        named = [_bus(cell) is not None for cell in cells]
        first = named.index(True) if any(named) else len(cells)
        narrow = sum(named) == 1 and k + 1 < len(top) and len(top[k + 1][1]) > len(cells)
        if first < len(cells) and all(named[first:]) and not any(cells[: max(0, first - 1)]) and not narrow:
            return line, cells
        if len(cells) > 2 and k + 1 < len(top) and len(top[k + 1][1]) == len(cells) and sum(named) > 1:
            return None  # a header with a mistake in it; a later row of whole factors must not stand in
    return None


def _factor(cell: str, path: PathLike, line: int, bus: int) -> float:
    try:
        value = float(cell.replace(",", ".").replace("\u2212", "-").removesuffix("%")) / (
            100 if cell.endswith("%") else 1
        )
    except ValueError:
        value = np.nan
    if not abs(value) <= limits.LOAD_SCALE:
        found = quoted(cell) if cell else "an empty cell"
        raise InputError(
            f"{path}, line {line}, bus {bus}: {found} is not a factor between ±{limits.LOAD_SCALE:g}"
        )
    return value
