"""The lines of PSS/E files: fields between commas or spaces, with a comment after a slash."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

from kras import limits
from kras.errors import InputError, quoted

# An apostrophe before a letter belongs to the name, as in 'KING'S MILL'.
# The group is atomic, because Python before 3.11.5 misreads a possessive quantifier on a group.
_FIELD = re.compile(r"""\s*+(?:'((?>(?:[^']|'(?=[^\W\d][^',]*+'))*))'|"([^"]*+)"|([^\s,/]++))?\s*+,?""")


def split_fields(line: str) -> tuple[list[str], bool]:
    """The fields, and whether a slash ended them. Two commas in a row leave a field empty."""
    fields: list[str] = []
    for match in _FIELD.finditer(line):
        if not match[0].strip():
            return fields, line.startswith("/", match.end())
        fields.append((match[1] or match[2] or match[3] or "").strip())
    return fields, False


def _field_matches(line: str) -> list[re.Match[str]]:
    return list(itertools.takewhile(lambda match: match[0].strip(), _FIELD.finditer(line)))


def comment_of(line: str) -> str:
    """What follows the slash that ends a line's fields."""
    end = max((match.end() for match in _field_matches(line)), default=0)
    return line[end:].partition("/")[2]


def quoted_fields(line: str) -> list[int]:
    """Where the fields in quotes stand among a line's fields."""
    return [k for k, match in enumerate(_field_matches(line)) if match.lastindex in (1, 2)]


@dataclass(frozen=True)
class Record:
    """`layout` says which field has which name. A name that it lacks reads as an empty field."""

    place: str
    subject: str
    fields: list[str]
    layout: Mapping[str, int]

    def fail(self, cause: str) -> NoReturn:
        """Refuses the record, and says where it stands."""
        raise InputError(f"{self.place} ({self.subject}): {cause}")

    def text(self, name: str, default: str = "") -> str:
        """A field as it is written."""
        index = self.layout.get(name, len(self.fields))
        return (self.fields[index] if index < len(self.fields) else "") or default

    def number(self, name: str, default: float | None = None) -> float:
        """A finite number. With no default, the field must be there."""
        text = self.text(name)
        if not text:
            return self._refuse(name, "is missing") if default is None else default
        value = as_number(text)
        if value is None:
            self._refuse(name, f"must be a finite number, not {quoted(text)}")
        return value

    def number_or(self, name: str, default: float) -> float:
        """For a field that the power flow does not need, so that a bad one must not refuse the file."""
        value = as_number(self.text(name))
        return default if value is None else value

    def whole(self, name: str, default: int | None = None, among: range | None = None) -> int:
        """A whole number, which must be `among` these if they are given."""
        value = self.number(name, default)
        if value != int(value) or abs(value) > 2**53 or (among and int(value) not in among):
            wanted = f"one of {', '.join(map(str, among))}" if among else "a whole number"
            self._refuse(name, f"must be {wanted}, not {value:g}")
        return int(value)

    def positive(self, name: str, default: float | None = None) -> float:
        """A number above zero."""
        value = self.number(name, default)
        if value < 1 / limits.MAGNITUDE:
            self._refuse(name, f"must be positive, not {value:g}")
        return value

    def pair(self, real: str, imaginary: str) -> complex:
        """Two fields as one complex number. An empty one is 0."""
        return complex(self.number(real, 0.0), self.number(imaginary, 0.0))

    @property
    def in_service(self) -> bool:
        """By the field STAT, which is 1 unless given."""
        return bool(self.whole("STAT", 1, range(2)))

    def _refuse(self, name: str, cause: str) -> NoReturn:
        self.fail(
            f"field {self.layout[name] + 1} ({name}) {cause}" if name in self.layout else f"{name} {cause}"
        )


def layout_of(names: str) -> dict[str, int]:
    """The place of each field, from their names in order."""
    return {name: k for k, name in enumerate(names.split())}


def as_number(text: str) -> float | None:
    """None if the text is no finite number."""
    try:
        value = float(text.replace("D", "E").replace("d", "e"))  # Fortran writes 1.0D-3
    except ValueError:
        return None
    return value if abs(value) < limits.MAGNITUDE else None
