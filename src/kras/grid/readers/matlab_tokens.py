"""Splits MATLAB text into tokens, and knows the line of each."""

import re
from typing import NamedTuple, NoReturn

from kras.errors import InputError

JOINED = "\x01"  # stands for a line end after "..."
# Groups are atomic, because Python before 3.11.5 misreads a possessive quantifier on a group.
_STRING = r"""(?<![\w)\]}.'])'(?>(?:[^'\n]|'')*)'|"[^"\n]*+\""""
_COMMENT = re.compile(rf"{_STRING}|(?P<comment>[%#]|\.\.\.)")
_TOKEN = re.compile(
    rf"""(?P<space>(?>(?:[^\S\n]|{JOINED})*))(?:
        (?P<number>(?:\d++(?:\.(?![*/^'])\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?(?!\w))
      | (?P<name>[A-Za-z]\w*+)
      | (?P<string>{_STRING})
      | (?P<symbol>\.[*/^']|[<>=~!]=|&&|\|\||[\s\S]|\Z))""",
    re.VERBOSE,
)
_BRACKET = re.compile(rf"{_STRING}|[\[\]{{}}]")


class Token(NamedTuple):
    """A number, a name, a string or a symbol, and where it stands in the text."""

    kind: str
    text: str
    start: int
    stop: int
    spaced: bool  # inside brackets, a space separates cells


def without_comments(text: str, name: str) -> str:
    """Every line keeps its number."""
    lines = []
    depth = 0
    for number, line in enumerate(text.split("\n"), start=1):
        if not depth:
            opened = number
        mark = line.strip()
        end = "\n"
        if depth or mark in ("%{", "#{"):
            depth += (mark in ("%{", "#{")) - (mark in ("%}", "#}"))
            line = ""
        elif "%" in line or "#" in line or "..." in line:
            found = next((match for match in _COMMENT.finditer(line) if match["comment"]), None)
            if found:
                line = line[: found.start()]
                end = JOINED if found["comment"] == "..." else "\n"
        lines.append(line + end)
    if depth:
        raise InputError(
            f"{name}, line {opened}: this comment has no closing %}}, and hides all that follows"
        )
    return "".join(lines)


class Tokens:
    """Goes through a text token by token. `next` is the one that has not been taken yet."""

    def __init__(self, text: str, name: str) -> None:
        self.text = without_comments(text, name)
        self.name = name
        self.seek(0)

    def seek(self, position: int) -> None:
        """Goes on from this position in the text."""
        self.next = self.at(position)

    def at(self, position: int) -> Token:
        """The first token from this position on."""
        match = _TOKEN.match(self.text, position)
        assert match is not None and match.lastgroup is not None
        return Token(
            match.lastgroup, match[match.lastgroup], match.end("space"), match.end(), bool(match["space"])
        )

    def take(self) -> Token:
        """Returns the next token, and passes it."""
        token = self.next
        self.seek(token.stop)
        return token

    def accept(self, *texts: str) -> str | None:
        """Takes the next token if it is one of these."""
        return self.take().text if self.next.text in texts else None

    def expect(self, text: str) -> None:
        """Takes the next token, which must be this one."""
        if not self.accept(text):
            self.unexpected()

    def closing(self, start: int) -> int:
        """The position of the bracket that closes the one at `start`."""
        depth = 0
        for match in _BRACKET.finditer(self.text, start):
            depth += (match[0] in "[{") - (match[0] in "]}")
            if not depth:
                return match.start()
        self.fail("this bracket is never closed; is the file cut off?", start)

    def line(self, position: int) -> int:
        """The file's line at a position in the text."""
        return 1 + self.text.count("\n", 0, position) + self.text.count(JOINED, 0, position)

    def fail(self, cause: str, position: int | None = None) -> NoReturn:
        """Refuses the file, at the next token unless a position is given."""
        raise InputError(
            f"{self.name}, line {self.line(self.next.start if position is None else position)}: {cause}"
        )

    def unexpected(self) -> NoReturn:
        """Refuses the next token, and quotes its statement."""
        start = self.text.rfind("\n", 0, self.next.start) + 1
        statement = " ".join(self.text[start : start + 70].split("\n")[0].replace(JOINED, " ").split())
        found = repr(self.next.text[:20]) if self.next.text.strip() else "the end of the line"
        self.fail(f"cannot understand {found} in {statement!r}")
