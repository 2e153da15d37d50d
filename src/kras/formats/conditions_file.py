"""Reads operating conditions from a CSV file, as spreadsheets save it, or from a DataFrame."""

import csv
import io
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kras import limits
from kras.errors import InputError, notify, quoted, some
from kras.files import PathLike, read_text
from kras.system.conditions import Conditions
from kras.system.dispatch import generating
from kras.system.study import Study

_COLUMN = re.compile(
    r"(?:(g|gen|generator|generation)|bus|load)?[\s_]?(\d{1,15}(?:[.,]\d{0,20})?(?:e\+?0?\d)?)", re.IGNORECASE
)
_FRACTION = re.compile(r"-?\d*[.,]\d+%?")
_DELIMITERS = ";\t,|"
_TITLE_ROWS = 50
_LARGEST_LIKELY_FACTOR = 10.0
Row = tuple[int, list[str]]
ConditionsSource = Conditions | PathLike | Any  # the last is a DataFrame


class _Column(NamedTuple):
    bus: int
    generation: bool


class _Sheet(NamedTuple):
    name: str
    columns: list[_Column]
    values: np.ndarray
    labels: list[str]


def as_conditions(source: ConditionsSource, study: Study | None = None, *, mw: bool = False) -> Conditions:
    """With `mw`, the values are powers, and become factors on the study's own."""
    if isinstance(source, Conditions):
        if mw:
            raise InputError("Conditions hold factors. Give values in MW as a file or a DataFrame.")
        return source
    if hasattr(source, "columns") and hasattr(source, "to_numpy"):
        sheet = _from_frame(source)
    elif isinstance(source, str | os.PathLike):
        sheet = _from_file(source)
    else:
        raise InputError(
            f"conditions are a CSV file, a DataFrame or kras.Conditions, not a {type(source).__name__}"
        )
    values = sheet.values
    if study and (mw or _look_like_mw(sheet, study)):
        own = _own_mw(sheet, study)
        if not mw:
            raise InputError(
                f"{sheet.name}: its values look like MW, and not like factors. If they are, give --mw."
            )
        if idle := [
            column.bus
            for column, base, some_mw in zip(
                sheet.columns, own, np.count_nonzero(values, axis=0), strict=True
            )
            if some_mw and not base
        ]:
            raise InputError(
                f"{sheet.name}: the study has no active power at bus {some(idle)} for these MW to scale"
            )
        values = np.divide(values, own, np.ones_like(values), where=own != 0)
    if np.abs(values).max() > limits.LOAD_SCALE:
        row, column = np.unravel_index(np.abs(values).argmax(), values.shape)
        raise InputError(
            f"{sheet.name}, condition {row + 1}, bus {sheet.columns[column].bus}: "
            f"{values[row, column]:g} is not a "
            f"factor between ±{limits.LOAD_SCALE:g}. For values in MW, give --mw."
        )
    generation = np.array([column.generation for column in sheet.columns])
    buses = np.array([column.bus for column in sheet.columns])
    return Conditions(
        buses[~generation].tolist(),
        values[:, ~generation],
        sheet.labels if any(sheet.labels) else (),
        name=sheet.name,
        generators=buses[generation].tolist(),
        generation=values[:, generation],
    )


def _own_mw(sheet: _Sheet, study: Study) -> np.ndarray:
    powers: dict[_Column, float] = defaultdict(float)
    for load in study.loads:
        powers[_Column(load.bus, False)] -= load.power.real
    for device in generating(study):
        powers[_Column(device.bus, True)] += (device.generation or 0).real
    return study.network.base_mva * np.array([powers[column] for column in sheet.columns])


def _look_like_mw(sheet: _Sheet, study: Study) -> bool:
    """Each column is near its bus's own MW, and far from 1."""
    own = np.abs(_own_mw(sheet, study))
    typical = np.median(np.abs(sheet.values), axis=0)
    telling = own > _LARGEST_LIKELY_FACTOR / 2
    near_own = (typical > own / 2) & (typical < 2 * own)
    return bool(
        telling.any() and near_own[telling].mean() > 0.7 and typical.max() > _LARGEST_LIKELY_FACTOR / 2
    )


def _from_frame(frame: Any) -> _Sheet:
    columns = {name: _column(str(name)) for name in frame.columns}
    texts = [name for name, column in columns.items() if column is None]
    try:
        values = frame.drop(columns=texts).to_numpy(float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not values.size or not np.isfinite(values).all():
        raise InputError(
            "the DataFrame needs columns named by bus numbers, with a finite number in every row"
        )
    labels = (
        [" ".join(map(str, row)) for row in frame[texts].to_numpy()] if texts else list(map(str, frame.index))
    )
    return _Sheet("the DataFrame", [column for column in columns.values() if column], values, labels)


def _from_file(path: PathLike) -> _Sheet:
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
        wrong = next((cell for cell in cells[1:] if _column(cell) is None), cells[0])
        cause = f"no header was found, as {quoted(wrong)} is not a bus number"
        raise InputError(f"{path}, line {line}: {cause}. A header holds those, after any columns of labels.")
    delimiter, header_line, header = max(found, key=lambda choice: (len(choice[2]), -choice[1]))
    columns = [column for cell in header if (column := _column(cell))]
    first = len(header) - len(columns)
    values, labels = [], []
    for line, cells in _rows(text, delimiter, path):
        if line > header_line:
            if len(cells) != len(header):
                raise InputError(
                    f"{path}, line {line}: the row has {max(0, len(cells) - first)} factors, "
                    f"but the header on line {header_line} has {len(columns)} buses"
                )
            values.append(
                [
                    _number(cell, path, line, column.bus)
                    for cell, column in zip(cells[first:], columns, strict=True)
                ]
            )
            labels.append(" ".join(filter(None, cells[:first])))
            for name, cell in zip(header[1:first], cells[1:first], strict=True):
                if _FRACTION.fullmatch(cell):
                    raise InputError(
                        f"{path}, line {header_line}: {quoted(name)} is not a bus number, "
                        "but its column holds factors"
                    )
            if len(values) > limits.CONDITIONS:
                raise InputError(f"{path}: it has more than the limit of {limits.CONDITIONS} rows")
    if labels and labels[-1].lower() in ("total", "sum", "average", "mean"):
        notify(f"{path}: the last row, {quoted(labels[-1])}, was read as one more condition")
    if not values:
        raise InputError(f"{path}: there is no condition under the header on line {header_line}")
    return _Sheet(str(path), columns, np.array(values), labels)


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


def _column(cell: str) -> _Column | None:
    match = _COLUMN.fullmatch(cell)
    number = float(match[2].replace(",", ".")) if match else 0.5
    return _Column(int(number), bool(match[1])) if match and number.is_integer() else None


def _header(rows: Iterator[Row]) -> Row | None:
    """The first row that names buses. One with a single number is a title when wider rows follow it."""
    top = list(itertools.islice(rows, _TITLE_ROWS))
    for k, (line, cells) in enumerate(top):
        named = [_column(cell) is not None for cell in cells]
        first = named.index(True) if any(named) else len(cells)
        narrow = sum(named) == 1 and k + 1 < len(top) and len(top[k + 1][1]) > len(cells)
        # Several labels and one number may be a title, such as "Loads, winter, 2030".
        title = (
            sum(map(bool, cells[:first])) > 1
            and sum(named) == 1
            and any(len(row) != len(cells) for _, row in top[k:])
        )
        if first < len(cells) and all(named[first:]) and not narrow and not title:
            return line, cells
        if len(cells) > 2 and k + 1 < len(top) and len(top[k + 1][1]) == len(cells) and sum(named) > 1:
            return None  # a header with a mistake in it; a later row of whole factors must not stand in
    return None


def _number(cell: str, path: PathLike, line: int, bus: int) -> float:
    try:
        value = float(cell.replace(",", ".").replace("\u2212", "-").removesuffix("%"))
    except ValueError:
        value = np.nan
    if not abs(value) < limits.MAGNITUDE:
        raise InputError(
            f"{path}, line {line}, bus {bus}: {quoted(cell) if cell else 'an empty cell'} is not a number"
        )
    return value / 100 if cell.endswith("%") else value
