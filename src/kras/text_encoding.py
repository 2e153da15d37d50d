"""Turns a file's bytes into text, and says which code page it assumed where the file does not tell."""

import codecs
import contextlib
import re
from collections.abc import Iterator
from contextvars import ContextVar

from kras.errors import InputError, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "gbk", "cp932"]
_FOREIGN_WORD = re.compile(rb"(?:[\x80-\xff][\x40-\x7e]?)+")
_given: ContextVar[str | None] = ContextVar("encoding", default=None)


@contextlib.contextmanager
def reading_as(encoding: str | None) -> Iterator[None]:
    """Within the block, files that are not Unicode are in this code page. None keeps the present choice."""
    try:
        b" ".decode(encoding or "utf-8", "ignore")
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {quoted(encoding)}; examples are cp1251, gbk and cp932") from None
    token = _given.set(encoding or _given.get())
    try:
        yield
    finally:
        _given.reset(token)


def decode(data: bytes, name: object) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed."""
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) // 4:
        marked = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(marked or "utf-8"), None
    except UnicodeDecodeError:
        if marked:
            raise InputError(f"{name}: the file is not text, or its {marked.upper()} is cut off") from None
    data = data.removeprefix(codecs.BOM_UTF8)
    if given := _given.get():
        try:
            return data.decode(given), None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{name}, line {line}: the text is not in the encoding {given}") from None
    guess = _code_page(data)
    return data.decode(guess, "replace"), guess


def _code_page(data: bytes) -> str:
    """Western text has accents one or two at a time. Among other scripts, charset-normalizer chooses."""
    if not re.search(
        rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\x7e]){2}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])", data
    ):
        return "cp1252"
    from charset_normalizer import from_bytes

    # The numbers and keywords around the names would drown them, and a detector needs some length.
    words = b" ".join(_FOREIGN_WORD.findall(data)[:500]) + b" "
    matches = from_bytes(words * (1 + 200 // len(words)), cp_isolation=_OTHER_SCRIPTS, threshold=1.0)
    ranked = sorted(matches, key=lambda match: _oddness(str(match), match.encoding))
    return ranked[0].encoding if ranked else "cp1252"


def _oddness(text: str, encoding: str) -> float:
    """The share of letters that are rare in that script. On a few names it beats the detector's own order."""
    letters = [letter for letter in text if not letter.isascii()]

    def common(letter: str) -> bool:
        code = letter.encode(encoding, "replace")
        if encoding == "cp1251":
            return code >= b"\xc0" or letter in "ёЁіїєІЇЄ№"
        if encoding == "gbk":
            return b"\xb0" <= code < b"\xd8" and code[-1] > 0xA0
        return len(code) == 2 and code < b"\x99"

    mixed_case = len(re.findall("[а-я][А-Я]|[А-Я]{2}[а-я]", text))
    return round((sum(not common(letter) for letter in letters) + 2 * mixed_case) / max(1, len(letters)), 1)
