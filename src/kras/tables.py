"""Checked reading of the key-and-value tables in study and certificate files."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NoReturn

import numpy as np

from kras import limits
from kras.errors import InputError, quoted, suggest

Sign = Literal["any", "positive", "not negative"]
REQUIRED: Any = object()


class Table:
    """`place(key)` says where a key stands, or with no key where the table does."""

    def __init__(self, entries: Any, place: Callable[[str], str] | str) -> None:
        self.place = (lambda key: place) if isinstance(place, str) else place
        if not isinstance(entries, Mapping):
            raise InputError(f"{self.place('')}: expected a table of keys and values, not {quoted(entries)}")
        self.entries = entries

    def __contains__(self, key: str) -> bool:
        return self.entries.get(key) is not None

    def fail(self, key: str, cause: str) -> NoReturn:
        """Refuses the file, and says where the key stands."""
        raise InputError(f"{self.place(key)}: {cause}")

    def allow_only(self, known: Collection[str]) -> None:
        """Refuses any other key, and suggests the nearest."""
        for key in self.entries:
            if key not in known:
                self.fail(key, f"unknown key {quoted(key)}; {suggest(key, known)}")

    def without(self, *keys: str) -> "Table":
        """The same table, less these keys."""
        return Table({key: value for key, value in self.entries.items() if key not in keys}, self.place)

    def get(self, key: str, default: Any = REQUIRED) -> Any:
        """A value of any kind. With no default, the key must be there."""
        if key not in self and default is REQUIRED:
            self.fail("", f"'{key}' is missing")
        return self.entries[key] if key in self else default

    def table(self, key: str, default: Any = REQUIRED) -> "Table":
        """A table within this one."""
        return Table(self.get(key, default), lambda inner: f"{self.place(key)}, {key}")

    def text(self, key: str, default: Any = REQUIRED, choices: Collection[str] | None = None) -> str:
        """Text that is not empty, and is one of `choices` if they are given."""
        value = self.get(key, default)
        if key in self and (not isinstance(value, str) or not value.strip()):
            self.fail(key, f"'{key}' must be text in quotes, not {quoted(value)}")
        if key in self and choices is not None and value not in choices:
            self.fail(key, f"unknown {key} {quoted(value)}; {suggest(value, choices)}")
        return value

    def flag(self, key: str) -> bool:
        """True or false; false if the key is absent."""
        if not isinstance(value := self.get(key, False), bool):
            self.fail(key, f"'{key}' must be true or false, not {quoted(value)}")
        return value

    def list(self, key: str, default: Any = REQUIRED) -> list[Any]:
        """A list of values of any kind."""
        value = self.get(key, default)
        if not isinstance(value, list | tuple):
            self.fail(key, f"'{key}' must be a list, not {quoted(value)}")
        return list(value)

    def number(self, key: str, default: Any = REQUIRED, sign: Sign = "any") -> float:
        """A finite number, with the sign that is asked for."""
        value = self.get(key, default)
        if key not in self:
            return value
        if not is_number(value):
            self.fail(key, f"'{key}' must be a finite number of ordinary size, not {quoted(value)}")
        if (sign == "positive" and value < 1 / limits.MAGNITUDE) or (sign == "not negative" and value < 0):
            self.fail(
                key, f"'{key}' must {'be positive' if sign == 'positive' else 'not be negative'}, not {value}"
            )
        return float(value)

    def integer(self, key: str) -> int:
        """A whole number."""
        if not self.number(key).is_integer():
            self.fail(key, f"'{key}' must be a whole number, not {self.get(key)}")
        return int(self.get(key))

    def array(self, key: str, *shape: int | None, default: Any = REQUIRED) -> np.ndarray:
        """Finite numbers. A size of None in `shape` is free."""
        if None in shape:
            wanted = "a list of" if len(shape) == 1 else f"rows of {shape[-1] or 'equally many'}"
        else:
            wanted = " by ".join(map(str, shape))
        try:
            values = np.array(self.get(key, default))
        except (ValueError, OverflowError) as error:
            if isinstance(error, InputError):
                raise
            self.fail(key, f"'{key}' must hold {wanted} numbers, in rows of equal length")
        if not values.size and values.ndim < len(shape):
            values = np.empty([size or 0 for size in (0, *shape[1:])])
        fits = values.ndim == len(shape) and all(
            a in (None, b) for a, b in zip(shape, values.shape, strict=True)
        )
        if not fits or values.dtype.kind not in "iuf":
            self.fail(key, f"'{key}' must hold {wanted} numbers")
        if not np.all(np.abs(values) < 1e100):
            self.fail(key, f"'{key}' holds a number that is not finite, or is absurdly large")
        return values.astype(float)


def is_number(value: Any) -> bool:
    """Whether it is a finite real number of ordinary size. True and False are not."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    return real and abs(value) < limits.MAGNITUDE and math.isfinite(value)


def check_nesting(value: Any, place: str) -> None:
    """Refuses lists and tables that are nested past the limit."""
    level = [value]
    for _ in range(limits.NESTING):
        containers = (item for item in level if isinstance(item, dict | list))
        level = [
            inner for item in containers for inner in (item.values() if isinstance(item, dict) else item)
        ]
    if level:
        raise InputError(f"{place}: brackets are nested more than {limits.NESTING} deep")


def is_whole(values: np.ndarray) -> np.ndarray:
    """Which values are whole numbers that an integer holds exactly."""
    return (np.abs(values) < 2**53) & (values == np.round(values))
