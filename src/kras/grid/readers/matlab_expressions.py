"""The arithmetic that case files use, on two-dimensional arrays. Nothing in a file is executed."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from kras import limits
from kras.grid.readers.matlab_tokens import JOINED, Tokens

_FUNCTIONS: dict[str, Callable[[np.ndarray], Any]] = {
    **{
        name: getattr(np, name)
        for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "isinf", "isnan")
    },
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan")},
    "find": lambda mask: np.flatnonzero(mask.T)[:, None] + 1.0,
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1, "false": 0}
_LEVELS: tuple[dict[str, Any], ...] = (
    {"|": np.logical_or, "||": np.logical_or},
    {"&": np.logical_and, "&&": np.logical_and},
    {
        "==": np.equal,
        "~=": np.not_equal,
        "<": np.less,
        "<=": np.less_equal,
        ">": np.greater,
        ">=": np.greater_equal,
    },
    {":": None},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
)
_ROW = re.compile(r"[^;\n]+")
_WORK = 20 * limits.MATRIX_CELLS


class Expressions:
    """`variables` maps dotted names to arrays, to text, or to None for what cannot be computed with."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.variables: dict[str, Any] = {}
        self.row_starts: list[int] = []  # of the last table read
        self._in_brackets, self._depth, self._work = False, 0, 0
        self._end: int | None = None

    def value(self, *, in_brackets: bool = False) -> np.ndarray:
        """Reads one expression, and returns its value as a matrix."""
        outer = self._in_brackets
        self._in_brackets = in_brackets
        self._depth += 1
        if self._depth > limits.NESTING:
            self.tokens.fail(f"brackets are nested more than {limits.NESTING} deep")
        result = self._binary(0)
        self._in_brackets = outer
        self._depth = self._depth - 1
        return result

    def dotted_name(self) -> str:
        """Reads a name such as mpc.bus."""
        parts = [self.tokens.take().text]
        while self.tokens.next.text == "." and self.tokens.at(self.tokens.next.stop).kind == "name":
            self.tokens.take()
            parts.append(self.tokens.take().text)
        return ".".join(parts)

    def array(self, name: str) -> np.ndarray:
        """A variable that must hold numbers."""
        if not isinstance(self.variables.get(name), np.ndarray):
            known = (
                "does not hold numbers"
                if name in self.variables
                else "is not a variable or function that kras knows"
            )
            self.tokens.fail(f"'{name[:40]}' {known}, and a statement is never skipped")
        return self.variables[name]

    def subscripts(self, array: np.ndarray) -> tuple[np.ndarray, ...]:
        """Reads "rows, columns)"."""
        indices = []
        outer = self._end
        for size, closer in zip(array.shape, ",)", strict=True):
            self._end = size
            chosen = np.arange(1, size + 1) if self.tokens.accept(":") else self.value().ravel("F")
            chosen = np.flatnonzero(chosen) + 1 if chosen.dtype == bool else chosen
            if not np.all((chosen >= 1) & (chosen <= size) & (chosen == np.round(chosen))):
                self.tokens.fail(
                    f"an index lies outside the table, which is {array.shape[0]} by {array.shape[1]}"
                )
            indices.append(chosen.astype(int) - 1)
            self.tokens.expect(closer)
        self._end = outer
        self.spend(len(indices[0]) * len(indices[1]))
        return np.ix_(*indices)

    def spend(self, cells: float) -> None:
        """Counts cells against the limits, before they are made."""
        self._work += int(min(cells, _WORK)) if cells > 0 else 0
        if not cells <= limits.MATRIX_CELLS or self._work > _WORK:
            self.tokens.fail(f"the tables grow past the limit of {limits.MATRIX_CELLS} cells")

    def _binary(self, level: int) -> np.ndarray:
        if level == len(_LEVELS):
            return self._signed(self._power)
        left = self._binary(level + 1)
        tokens = self.tokens
        while tokens.next.text in _LEVELS[level] and not self._starts_cell():
            symbol = tokens.take().text
            right = self._binary(level + 1)
            if symbol == ":":
                left = self._range(left, right, self._binary(level + 1) if tokens.accept(":") else None)
            else:
                left = self._combine(symbol, _LEVELS[level][symbol], left, right)
        return left

    def _starts_cell(self) -> bool:
        """In brackets, "1 -2" is two cells and "1 - 2" is one."""
        sign = self.tokens.next
        return (
            self._in_brackets
            and sign.text in ("+", "-")
            and sign.spaced
            and not self.tokens.at(sign.stop).spaced
        )

    def _combine(self, symbol: str, function: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        on_matrices = {"*": min(left.size, right.size), "/": right.size, "^": max(left.size, right.size)}
        if on_matrices.get(symbol, 1) > 1:
            self.tokens.fail(f"'{symbol}' between tables is not supported; '.{symbol}' works cell by cell")
        try:
            self.spend(math.prod(np.broadcast_shapes(left.shape, right.shape)))
        except ValueError:
            self.tokens.fail(f"the tables on the two sides of '{symbol}' differ in size, or are too large")
        return function(left.astype(float), right.astype(float))

    def _range(self, start: np.ndarray, second: np.ndarray, third: np.ndarray | None) -> np.ndarray:
        step, stop = (np.ones((1, 1)), second) if third is None else (second, third)
        if not start.size == step.size == stop.size == 1:
            self.tokens.fail("a range needs single numbers")
        count = max(np.floor((1.0 * stop - start) / step + 1e-10).item() + 1, 0)
        self.spend(count)
        return start + step * np.arange(float(count))

    def _signed(self, operand: Callable[[], np.ndarray]) -> np.ndarray:
        negative = False
        while sign := self.tokens.accept("+", "-"):
            negative ^= sign == "-"
        return -1.0 * operand() if negative else operand()

    def _power(self) -> np.ndarray:
        base = self._primary()
        while symbol := self.tokens.accept("^", ".^", "'", ".'"):
            base = (
                base.T
                if "'" in symbol
                else self._combine(symbol, np.power, base, self._signed(self._primary))
            )
        return base

    def _primary(self) -> np.ndarray:
        tokens = self.tokens
        if tokens.next.kind == "number":
            return np.array([[float(tokens.take().text.lower().replace("d", "e"))]])
        if tokens.next.text == "[":
            return self._table()
        if tokens.next.text == "(":
            return self._in_parentheses()
        if tokens.next.kind != "name":
            tokens.unexpected()
        name = self.dotted_name()
        called = tokens.next.text == "(" and not (self._in_brackets and tokens.next.spaced)
        if name not in self.variables:
            if name in _FUNCTIONS and called:
                argument = self._in_parentheses()
                self.spend(argument.size)
                return _FUNCTIONS[name](1.0 * argument)
            if name in _CONSTANTS or (name == "end" and self._end is not None):
                return np.array([[_CONSTANTS.get(name, self._end)]], float)
        array = self.array(name)
        self.spend(array.size if not called else 0)
        return array[self.subscripts(array)] if called and tokens.accept("(") else array

    def _in_parentheses(self) -> np.ndarray:
        self.tokens.expect("(")
        inner = self.value()
        self.tokens.expect(")")
        return inner

    def _table(self) -> np.ndarray:
        tokens = self.tokens
        start = self.tokens.next.start
        rows: list[list[float]] = []
        position = start + 1
        stop = tokens.closing(start)
        starts = []
        while match := _ROW.search(tokens.text, position, stop):
            try:  # nearly every row is plain numbers
                found = [list(map(float, match[0].replace(",", " ").replace(JOINED, " ").split()))]
                position = match.end()
            except ValueError:
                tokens.seek(match.start())
                found = self._computed_rows()
                position = tokens.next.start + 1
            for row in filter(None, found):
                if rows and len(row) != len(rows[0]):
                    cause = (
                        f"this row has {len(row)} values, but the first row of its table has {len(rows[0])}"
                    )
                    tokens.fail(cause, match.start())
                rows.append(row)
                starts.append(match.start())
            self.spend(
                len(rows) * len(rows[0]) if rows and len(rows) * len(rows[0]) > limits.MATRIX_CELLS else 0
            )
        tokens.seek(stop)
        tokens.expect("]")
        self.row_starts = starts
        return np.array(rows, float) if rows else np.empty((0, 0))

    def _computed_rows(self) -> list[list[float]]:
        tokens = self.tokens
        cells = []
        while tokens.next.text not in (";", "\n", "]"):
            cells.append(self.value(in_brackets=True))
            if not (tokens.accept(",") or tokens.next.spaced or tokens.next.text in (";", "\n", "]")):
                tokens.unexpected()
        cells = [cell for cell in cells if cell.size]
        if len({len(cell) for cell in cells}) > 1:
            tokens.fail("the parts of this row differ in height")
        size = sum(cell.size for cell in cells)
        self.spend(size)
        self._work += 20 * size  # lists cost more than arrays
        return np.hstack(cells).tolist() if cells else []
