"""Numbers as spreadsheets write them: with decimal commas, thousands separators and percent signs."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from kras import limits
from kras.errors import notify, quoted
from kras.files import Problems

_SPACED = re.compile(r"(?<![\d.,])\d{1,3}(?:[ \xa0\u2009\u202f'\u2019]\d{3})+(?!\d)")
# For each mark: a number that it may divide into thousands, and one in which it can only be the decimal mark.
_GROUPED = {
    mark: re.compile(rf"(?m)^[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:\{other}\d*)?$")
    for mark, other in (",.", ".,")
}
_EITHER = {mark: re.compile(rf"(?m)^[-+]?[1-9]\d{{0,2}}\{mark}\d{{3}}$") for mark in ",."}
_DECIMAL = {
    mark: re.compile(rf"(?m)^(?![-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:\{other}\d*)?$)[^\n{mark}]*\{mark}")
    for mark, other in (",.", ".,")
}
_NUMBER = re.compile(r"[-+\u2212]?(?:\d[\d.,'\xa0\u202f]*|[.,]\d+)(?:[eE][-+]?\d+)? ?%?")


def looks_like_number(cell: str) -> bool:
    """Whether a cell is a number in some spelling. A date such as 1.2.2030 is not."""
    if not _NUMBER.fullmatch(cell):
        return False
    return max(cell.count("."), cell.count(",")) < 2 or any(one.match(cell) for one in _GROUPED.values())


def read_numbers(
    cells: Sequence[str], place: Callable[[int], str], problems: Problems, *, delimiter: str, mw: bool
) -> np.ndarray:
    """All the numbers of one table, which together show what a comma or a point means in it.

    What cannot be read, or can be read in two ways, goes to `problems`. `place` says where a cell stands.
    """
    values = None if mw and delimiter != "," else _plain(cells)
    if values is None:
        values = _spelled(cells, place, problems, delimiter, mw)
    for k in np.flatnonzero(~(np.abs(values) < limits.MAGNITUDE)).tolist():
        cell = cells[k].strip()
        wanted = "a number of MW" if mw and cell.endswith("%") else "a number"
        problems.add(f"{place(k)}: {quoted(cell) if cell else 'an empty cell'} is not {wanted}")
    return values


def _plain(cells: Sequence[str]) -> np.ndarray | None:
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None


def _spelled(
    cells: Sequence[str], place: Callable[[int], str], problems: Problems, delimiter: str, mw: bool
) -> np.ndarray:
    """Works on one text with a line for each cell, which is much faster than cell by cell."""
    text = "\n".join(map(str.strip, cells))
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.strip().replace("\n", "?") for cell in cells)
    text = text.replace("\u2212", "-")
    if not text.isascii() or " " in text or "'" in text:
        text = _SPACED.sub(lambda match: re.sub(r"\D", "", match[0]), text)
    decimal = {mark for mark in ",." if mark in text and _DECIMAL[mark].search(text)}
    for mark in ",.":
        if mark not in text or decimal == {mark}:
            continue
        if doubtful := _EITHER[mark].search(text):
            if mark == "." and not (mw and ("," in decimal or "," in text or delimiter != ",")):
                continue  # no factor is in the thousands, and a point is the usual decimal mark
            if len(decimal) != 1:
                at = place(text.count("\n", 0, doubtful.start()))
                _doubt(at, doubtful[0], mark, problems, likely=delimiter in _LIKELY_DECIMAL[mark, mw])
                continue
        text = _GROUPED[mark].sub(lambda match, mark=mark: match[0].replace(mark, ""), text)  # type: ignore[misc]
    numbers = text.replace(",", ".").split("\n")
    values = _plain(numbers)
    return np.array([_one(number, mw) for number in numbers]) if values is None else values


# For a mark, and whether the values are MW: the delimiters beside which it is taken for the decimal mark.
_LIKELY_DECIMAL = {(",", False): (";", "\t", "|"), (",", True): (), (".", True): ("\t", "|")}


def _doubt(place: str, cell: str, mark: str, problems: Problems, *, likely: bool) -> None:
    small, large = float(cell.replace(",", ".")), int(cell.replace(mark, ""))
    if likely:
        notify(f"{place}: {quoted(cell)} was read as {small:g}, and not as {large}")
    else:
        problems.add(
            f"{place}: {quoted(cell)} may be {large} or {small:g}, and the other numbers do not tell. "
            "Save the file with no thousands separators, or with other than three decimals."
        )


def _one(number: str, mw: bool) -> float:
    try:
        return float(number[:-1]) / 100 if number.endswith("%") and not mw else float(number)
    except ValueError:
        return np.nan
