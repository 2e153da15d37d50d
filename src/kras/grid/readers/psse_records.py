"""The lines of PSS/E files: fields between commas or spaces, with a comment after a slash."""

import re
from dataclasses import dataclass
from typing import NoReturn

from kras import limits
from kras.errors import InputError, quoted

_FIELD = re.compile(r"""\s*+(?:'([^']*+)'|"([^"]*+)"|([^\s,/]++))?\s*+,?""")


def split_fields(line: str) -> tuple[list[str], bool]:
    """The fields, and whether a slash ended them. Two commas in a row leave a field empty."""
    fields: list[str] = []
    for match in _FIELD.finditer(line):
        if not match[0].strip():
            return fields, line.startswith("/", match.end())
        fields.append((match[1] or match[2] or match[3] or "").strip())
    return fields, False


@dataclass(frozen=True)
class Record:
    file: str
    line: int
    subject: str
    fields: list[str]

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"{self.file}, line {self.line} ({self.subject}): {cause}")

    def text(self, index: int, default: str = "") -> str:
        return (self.fields[index] if index < len(self.fields) else "") or default

    def number(self, index: int, name: str, default: float | None = None) -> float:
        text = self.text(index)
        if not text:
            return self.fail(f"field {index + 1} ({name}) is missing") if default is None else default
        value = as_number(text)
        if value is None:
            self.fail(f"field {index + 1} ({name}) must be a finite number, not {quoted(text)}")
        return value

    def whole(self, index: int, name: str, default: int | None = None, among: range | None = None) -> int:
        value = self.number(index, name, default)
        if value != int(value) or abs(value) > 2**53 or (among and int(value) not in among):
            wanted = f"one of {', '.join(map(str, among))}" if among else "a whole number"
            self.fail(f"field {index + 1} ({name}) must be {wanted}, not {value:g}")
        return int(value)

    def positive(self, index: int, name: str, default: float | None = None) -> float:
        value = self.number(index, name, default)
        if value < 1 / limits.MAGNITUDE:
            self.fail(f"field {index + 1} ({name}) must be positive, not {value:g}")
        return value

    def pair(self, index: int, real: str, imaginary: str) -> complex:
        return complex(self.number(index, real, 0.0), self.number(index + 1, imaginary, 0.0))

    def in_service(self, index: int) -> bool:
        return bool(self.whole(index, "status", 1, range(2)))


def as_number(text: str) -> float | None:
    try:
        value = float(text.replace("D", "E").replace("d", "e"))  # Fortran writes 1.0D-3
    except ValueError:
        return None
    return value if abs(value) < limits.MAGNITUDE else None
