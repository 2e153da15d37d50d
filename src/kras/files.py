"""Reading files as people save them, and writing them without ever leaving half of one."""

import contextlib
import csv
import json
import os
import secrets
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from kras import limits
from kras.errors import InputError, notify, quoted, some
from kras.tables import check_nesting
from kras.text_encoding import decode

PathLike = str | os.PathLike[str]
_MOST_PROBLEMS = 30
_OTHER_FORMATS = {
    ".dyd": "dynamic data of GE PSLF. Save it as a PSS/E .dyr file, which PSLF and PowerWorld can do",
    ".epc": "a network of GE PSLF. Save it as a PSS/E .raw file, which PSLF and PowerWorld can do",
    ".sav": "a binary case of PSS/E or PSLF. Save it from that program as a PSS/E .raw file",
    ".pwb": "a binary case of PowerWorld. Save it from there as a PSS/E .raw file",
    ".pfd": "a PowerFactory project. Export it from there as PSS/E .raw and .dyr files",
    ".xlsx": "a spreadsheet. Save conditions as CSV. For a network of pandapower, use its from_excel and "
    "to_json; for one of ANDES, take the .raw and .dyr files that it was made from",
}


class Problems:
    """Gathers what is wrong with a file, so that one refusal lists it all."""

    def __init__(self, name: object) -> None:
        self._name = name
        self._messages: dict[str, None] = {}

    def add(self, message: str) -> None:
        """`message` names the file and the place. Too many of them end the reading at once."""
        self._messages[message] = None
        if len(self._messages) > _MOST_PROBLEMS:
            self.refuse()

    @contextlib.contextmanager
    def gathering(self) -> Iterator[None]:
        """An InputError ends the block, and is kept for later."""
        try:
            yield
        except InputError as error:
            if len(self._messages) > _MOST_PROBLEMS:
                raise
            self.add(str(error))

    def refuse(self) -> None:
        """Raises one InputError with all the problems, if there are any."""
        messages = list(self._messages)
        if len(messages) == 1:
            raise InputError(messages[0]) from None
        if messages:
            count = len(messages) if len(messages) <= _MOST_PROBLEMS else f"more than {_MOST_PROBLEMS}"
            lines = [f"{self._name} has {count} problems:", *messages[:_MOST_PROBLEMS]]
            raise InputError("\n  ".join(lines)) from None


def refuse_other_formats(path: PathLike) -> None:
    """Tells the user of a well-known format that kras does not read what it is, and how to convert it."""
    if advice := _OTHER_FORMATS.get(Path(path).suffix.lower()):
        raise InputError(f"{path}: kras does not read this format. It is {advice}.")


def read_bytes(path: PathLike, most: int = limits.FILE_BYTES) -> bytes:
    """A file's bytes. One that is larger than `most` is refused without being read."""
    try:
        with Path(path).open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > most
            data = b"" if too_large else file.read(most + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it: {_cause(error)}") from None
    if too_large or len(data) > most:
        raise InputError(f"{path}: the file is larger than the limit of {most >> 20} MB")
    return data


def read_text(path: PathLike, most: int = limits.FILE_BYTES, *, names_matter: bool = True) -> str:
    """The text with Unix line ends. Where `names_matter`, a notice tells of a code page that was guessed."""
    text, note = read_text_and_note(path, most)
    if note and names_matter:
        notify(note)
    return text


def read_text_and_note(path: PathLike, most: int = limits.FILE_BYTES) -> tuple[str, str | None]:
    """The text with Unix line ends, and a note if its code page was guessed."""
    refuse_other_formats(path)
    text, guess = decode(read_bytes(path, most), path)
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: the file holds binary data, not text")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    note = f"{Path(path).name} is not Unicode, and was read as {guess}. If names look wrong, give --encoding."
    return text, note if guess else None


def read_json(path: PathLike, what: str) -> Any:
    """A JSON file's contents. `what` names its kind for a message, as in "a certificate"."""
    text = read_text(path)
    repeated: list[str] = []

    def table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        repeated.extend(key for key, count in Counter(key for key, _ in pairs).items() if count > 1)
        return dict(pairs)

    try:
        entries = json.loads(text, object_pairs_hook=table)
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: {what} is JSON, and this is not ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: it is nested more than {limits.NESTING} deep, or a number is too long"
        ) from None
    if repeated:
        raise InputError(
            f"{path}: a key stands twice, and the first would be lost: {some(map(quoted, repeated))}"
        )
    check_nesting(entries, str(path))
    return entries


def check_writable(path: PathLike) -> None:
    """Fails before long work, rather than after it."""
    target = Path(path)
    with _writing(path):
        if target.is_dir():
            raise InputError(f"{path}: cannot write it: it is a folder")
        folder = next(parent for parent in target.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(target if target.exists() else folder, os.W_OK):
            raise InputError(f"{path}: cannot write it: {folder} is not a folder that you may write to")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only when the block ends well."""
    check_writable(path)
    with _writing(path):
        if Path(path).exists() and not Path(path).is_file():  # a device or a pipe must stay one
            yield Path(path)
            return
        target = Path(path).resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Writes UTF-8 with Unix line ends, whole or not at all."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Writes a table in which no cell can run as a formula, whole or not at all."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows(map(_as_text, row) for row in rows)


def _as_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


@contextlib.contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()
