"""A table of conditions as it is written, from a CSV file or a DataFrame: its columns, values and labels."""

import csv
import io
import itertools
import operator
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kras import limits
from kras.errors import InputError, notify, quoted
from kras.files import PathLike, Problems, read_text
from kras.formats.sheet_header import HEADINGS, Column, check_header, column_of, may_be_values, says_mw
from kras.formats.sheet_numbers import looks_like_number, read_numbers

_TITLE_ROWS = 50
_YEAR = re.compile(r"(19|20)\d\d")
Row = tuple[int, list[str]]  # a line's number and its cells


class Sheet(NamedTuple):
    """`values` has a row for each condition and a column for each of `columns`."""

    name: str
    columns: list[Column]
    values: np.ndarray
    labels: list[str]


def sheet_from_frame(frame: Any, *, mw: bool) -> Sheet:
    """The labels are the columns that name no load or generation, and an index that is more than a count."""
    name = "the DataFrame"
    header = [str(heading).strip() for heading in frame.columns]
    columns = {k: column for k, heading in enumerate(header) if (column := column_of(heading))}
    if not columns or not len(frame):
        raise InputError(f"{name} needs one or more rows, and columns named by bus numbers. {HEADINGS}")
    _check_size_and_unit(name, header, len(frame), mw)
    problems = Problems(name)
    labels = {k: list(map(str, frame.iloc[:, k].tolist())) for k in range(len(header)) if k not in columns}
    check_header(header, labels, name, problems)
    table = frame.iloc[:, list(columns)].to_numpy()
    if table.dtype.kind not in "iuf" or not np.all(np.abs(table) < limits.MAGNITUDE):
        named = list(columns.values())
        table = read_numbers(
            list(map(str, table.ravel())),
            lambda k: f"{name}, row {k // len(named) + 1}, {named[k % len(named)]}",
            problems,
            delimiter=",",
            mw=mw,
        ).reshape(table.shape)
    problems.refuse()
    parts = list(labels.values())
    if not parts or frame.index.dtype.kind not in "iu":
        parts.insert(
            0, [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frame.index]
        )
    return Sheet(name, list(columns.values()), table.astype(float), _joined(parts))


def sheet_from_file(path: PathLike, *, mw: bool) -> Sheet:
    """Reads a CSV file as spreadsheets save it. With `mw` its numbers may be in the thousands."""
    text = read_text(path)
    delimiter, (header_line, header) = _delimiter_and_header(text, path)
    columns = {k: column for k, heading in enumerate(header) if (column := column_of(heading))}
    named = list(columns.values())
    problems = Problems(path)
    lines, rows = [], []
    for line, cells in itertools.islice(_rows(text, delimiter, path), limits.CONDITIONS + 2 * _TITLE_ROWS):
        if line <= header_line:
            continue
        if not max(columns) < len(cells) <= len(header):
            problems.add(
                f"{path}, line {line}: the row has {max(0, len(cells) - min(columns))} factors, "
                f"but the header on line {header_line} has {len(columns)}"
            )
        elif cells == header and not all(map(looks_like_number, header)):
            notify(f"{path}, line {line}: the header stands here again, and is not a condition")
        else:
            lines.append(line)
            rows.append(cells + [""] * (len(header) - len(cells)))
    _check_size_and_unit(str(path), header, len(rows), mw)
    labels = {k: [row[k].strip() for row in rows] for k in range(len(header)) if k not in columns}
    check_header(header, labels, f"{path}, line {header_line}", problems)
    picked = map(operator.itemgetter(*columns), rows)
    values = (
        read_numbers(
            list(itertools.chain.from_iterable(picked) if len(columns) > 1 else picked),
            lambda k: f"{path}, line {lines[k // len(named)]}, {named[k % len(named)]}",
            problems,
            delimiter=delimiter,
            mw=mw,
        )
        if rows
        else np.empty(0)
    )
    problems.refuse()
    if not rows:
        raise InputError(f"{path}: there is no condition under the header on line {header_line}")
    return _without_sums(
        Sheet(str(path), named, values.reshape(len(rows), -1), _joined(list(labels.values())))
    )


def _without_sums(sheet: Sheet) -> Sheet:
    """A last row that is called a total is left out only if it is the sum of the others."""
    last = sheet.labels[-1] if sheet.labels else ""
    if last.lower() not in ("total", "sum", "average", "mean"):
        return sheet
    if len(sheet.values) > 2 and np.allclose(sheet.values[:-1].sum(axis=0), sheet.values[-1], rtol=1e-3):
        notify(f"{sheet.name}: the last row, {quoted(last)}, is the sum of the others, and was left out")
        return sheet._replace(values=sheet.values[:-1], labels=sheet.labels[:-1])
    notify(f"{sheet.name}: the last row, {quoted(last)}, was read as one more condition")
    return sheet


def _check_size_and_unit(name: str, header: list[str], rows: int, mw: bool) -> None:
    if rows > limits.CONDITIONS:
        raise InputError(f"{name}: it has more than the limit of {limits.CONDITIONS} rows")
    if not mw and (heading := next(filter(says_mw, header), None)):
        raise InputError(f"{name}: the column {quoted(heading)} is in MW, so give --mw")


def _joined(columns: list[list[str]]) -> list[str]:
    return [" ".join(filter(None, cells)) for cells in zip(*columns, strict=True)]


def _rows(text: str, delimiter: str, path: PathLike) -> Iterator[Row]:
    """The rows that are not empty, without the empty cells at their ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: it is not CSV: {error}") from None


def _top(text: str, delimiter: str, path: PathLike) -> list[Row]:
    rows = itertools.islice(_rows(text, delimiter, path), 2 * _TITLE_ROWS)
    return [(line, [cell.strip() for cell in cells]) for line, cells in rows]


def _delimiter_and_header(text: str, path: PathLike) -> tuple[str, Row]:
    """A comma comes last, as it may be a decimal mark or part of a date."""
    tops = {delimiter: _top(text, delimiter, path) for delimiter in "\t;|,"}
    dividing = [mark for mark in "\t;|" if sum(len(cells) > 1 for _, cells in tops[mark]) > 1]
    dividing.sort(key=lambda mark: -sum(len(cells) > 1 for _, cells in tops[mark]))
    choices = [*dividing, ";"] if "," in text and _is_one_column(tops[";"]) else [*dividing, ",", *"\t;|"]
    for delimiter in choices:
        top = tops[delimiter]
        at = _header_at(top)
        divided = {line for mark in dividing for line, cells in tops[mark] if len(cells) > 1}
        if at is not None and not (delimiter == "," and top[at][0] in divided):
            _refuse_values_as_header(top, at, path)
            return delimiter, top[at]
    raise InputError(_no_header(path, max(tops[choices[0]], key=lambda row: len(row[1]), default=(1, [""]))))


def _refuse_values_as_header(top: list[Row], at: int, path: PathLike) -> None:
    line, header = top[at]
    if not may_be_values(header, top[at - 1][1] if at else [], [cells for _, cells in top[at + 1 :]]):
        return
    start = at
    while start and len(top[start - 1][1]) >= len(header):
        start -= 1
    doubt = f"line {line} looks like values. If it is the header, write its buses as 'bus 5'."
    if start < at or not all(map(column_of, header[1:])):
        raise InputError(f"{_no_header(path, top[start])} And {doubt}")
    raise InputError(f"{path}: no header was found: {doubt} {HEADINGS}")


def _no_header(path: PathLike, row: Row) -> str:
    line, cells = row
    wrong = next((cell for cell in cells[1:] if column_of(cell) is None), cells[0])
    return f"{path}, line {line}: no header was found, as {quoted(wrong)} is not a bus number. {HEADINGS}"


def _is_one_column(top: list[Row]) -> bool:
    """One heading above single numbers, in which a comma divides no cells."""
    at = next((k for k, (_, cells) in enumerate(top) if column_of(cells[0])), len(top))
    return (
        at < len(top)
        and all(len(cells) == 1 for _, cells in top)
        and not (_YEAR.fullmatch(top[at][1][0]) or "," in top[at][1][0])
        and all(looks_like_number(cells[0]) for _, cells in top[at + 1 :])
    )


def _header_at(top: list[Row]) -> int | None:
    """The first row that names columns of values, and is not a title such as "Loads, winter, 2030"."""
    widths = [len(cells) for _, cells in top]
    for k, (_, cells) in enumerate(top[:_TITLE_ROWS]):
        named = [column_of(cell) is not None for cell in cells]
        if not any(named):
            continue
        first = named.index(True)
        following = widths[k + 1 : k + 2] or [len(cells)]
        if not all(named[first:]):  # labels after values, or a mistake that a later row must not cover up
            title = not len(named) - named[::-1].index(True) <= following[0] <= len(cells)
        elif sum(named) == 1:
            uneven = sum(map(bool, cells[:first])) > 1 and len(set(widths[k:])) > 1
            title = following[0] > len(cells) or (uneven and cells[first][0].isdigit())
        else:
            title = False
        if not title:
            return k
    return None
