"""Splits the text of a dyr file into records, so that none hides in a comment or in another record."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from kras.errors import quoted
from kras.grid.readers.psse_records import Record, as_number, layout_of, split_fields

HEAD = layout_of("BUS MODEL ID")
USER_MODEL = re.compile(r"USR[A-Z]{2,4}")  # the model's own name then follows the id

_TYPED = str.maketrans("\u2018\u2019\u201c\u201d\u2212", "''\"\"-", "\ufeff\x1a")
_COMMENT_LINE = re.compile(r"\s*+(?://|@!|--|[#!%;]|\*(?!\s*+[-+.\d]++\s++[-+.\d]))")
_QUOTE_OR_END = re.compile(r"""'[^']*+'|"[^"]*+"|(/|(?<![^\s,])(?:#|@?!))""")
_HEAD_IN_TEXT = re.compile(r"""(?<![\w.])\d++[\s,]++(['"]?)\s*+([A-Za-z]\w{2,}+)""")


class _Field(NamedTuple):
    text: str
    line: int
    starts_line: bool
    is_quoted: bool


@dataclass
class Scan:
    """A file's records, the rules that were applied with their places, and what cannot be read."""

    records: list[Record] = field(default_factory=list)
    remarks: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    problems: list[str] = field(default_factory=list)


def scan(text: str, name: str, is_model: Callable[[str], bool]) -> Scan:
    """A record runs over any number of lines, up to a slash. `is_model` takes a name in capitals."""
    scanner = _Scanner(name, is_model)
    for number, line in enumerate(text.translate(_TYPED).split("\n"), start=1):
        scanner.read(number, line)
    scanner.close(by_slash=False)
    return scanner.found


class _Scanner:
    def __init__(self, name: str, is_model: Callable[[str], bool]) -> None:
        self.found = Scan()
        self._name = name
        self._is_model = is_model
        self._fields: list[_Field] = []  # since the last slash
        self._commented_head: int | None = None  # the line of one whose slash is yet to come

    def read(self, number: int, line: str) -> None:
        if marker := _COMMENT_LINE.match(line):
            self._comment(number, line[marker.end() :], alone=True)
            return
        end = next((match for match in _QUOTE_OR_END.finditer(line) if match[1]), None)
        code = line[: end.start()] if end else line
        in_quotes = {match[0][1:-1].strip() for match in _QUOTE_OR_END.finditer(code)}
        texts = split_fields(code)[0]
        self._fields += [_Field(text, number, not k, text in in_quotes) for k, text in enumerate(texts)]
        if end and end[1] == "/":
            self.close(by_slash=True)
        if end:
            self._comment(number, line[end.end() :], alone=not texts)

    def _comment(self, number: int, text: str, *, alone: bool) -> None:
        heads = (head for head in _HEAD_IN_TEXT.finditer(text) if head[1] or self._is_model(head[2].upper()))
        head = next(heads, None)
        if head is None:
            if alone and "/" in text and not self._fields:
                self._commented_head = None
            return
        rest = text[head.end() :]
        has_values = sum(as_number(value) is not None for value in split_fields(rest.lstrip(" '\""))[0]) > 1
        if has_values and not alone and not text[: head.start()].strip():
            self._refuse(
                number,
                f"a {head[2]} record follows the end of another, where PSS/E takes it for a comment. "
                "Give it a line of its own, or delete it",
            )
        elif has_values:
            self.found.remarks["Left out of the dynamic data, as they stand in comments"].append(
                f"{head[2].upper()} in line {number}"
            )
        if alone:
            self._commented_head = None if "/" in rest else number

    def close(self, *, by_slash: bool) -> None:
        fields, self._fields = self._fields, []
        starts = self._heads(fields)
        self._stray(fields[: starts[0]] if starts else fields, fields[starts[0]].line if starts else 0)
        self._commented_head = None
        for start, stop in itertools.pairwise([*starts, len(fields)]):
            line = fields[start].line
            if stop == len(fields) and not by_slash:
                self._refuse(line, "this record has no closing slash; is the file cut off?")
                continue
            if stop < len(fields):
                self.found.remarks["A record with no closing slash ends where the next begins"].append(
                    f"line {line}"
                )
            texts = [one.text for one in fields[start:stop]]
            self.found.records.append(Record(f"{self._name}, line {line}", "dynamic data", texts, HEAD))

    def _heads(self, fields: list[_Field]) -> list[int]:
        """Where a bus and a model's name follow each other."""
        starts: list[int] = []
        for k, (bus, model) in enumerate(itertools.pairwise(fields)):
            if len(model.text) < 3 or as_number(model.text) is not None or not model.text[0].isalnum():
                continue
            if starts and k < starts[-1] + 3:  # within a head, as a user model's own name is
                continue
            numbered = as_number(bus.text) is not None
            if self._is_model(model.text.upper()):
                is_head = numbered or model.is_quoted
            elif starts or not numbered:
                is_head = model.is_quoted and (numbered or (bus.starts_line and not starts))
                is_head |= bus.starts_line and bus.text.isdecimal() and model.text[0].isalpha()
            else:
                is_head = bus.starts_line and (model.is_quoted or model.text[0].isalpha())
            if is_head:
                starts.append(k)
        return starts

    def _stray(self, fields: list[_Field], next_record: int) -> None:
        """What stands before a record's head: words, the rest of a comment's record, or an error."""
        for line, group in itertools.groupby(fields, lambda one: one.line):
            texts = [one.text for one in group]
            numbers = sum(as_number(text) is not None for text in texts)
            names_a_model = numbers and self._is_model(texts[0].upper())
            if line == next_record or names_a_model:
                self._refuse(
                    line, f"a record must begin with a bus and a model's name, not {quoted(texts[0])}"
                )
            elif self._commented_head and line > self._commented_head and numbers:
                self.found.remarks["Left out with the first line of their record, which is a comment"].append(
                    f"line {line}"
                )
            elif 2 * numbers <= len(texts) and as_number(texts[0]) is None:
                self.found.remarks["Lines of the dynamic data that hold no record were skipped"].append(
                    f"line {line}"
                )
            elif texts != ["0"] or len(fields) > 1:  # some tools end a file with "0 /"
                self._refuse(line, "these values belong to no record; does a slash come too early?")
                return

    def _refuse(self, line: int, cause: str) -> None:
        self.found.problems.append(f"{self._name}, line {line}: {cause}")
