"""The messages in the shared folder. Each is one JSON file with a checksum, written whole or not at all.

    messages/owner-ID.json      an owner's announcement
    messages/to-ID.json         the coordinator's latest request to that owner
    messages/from-ID.json       the owner's answer, which names the request by its checksum
    messages/coordinator.json   the coordinator's own state

An owner's ID is a digest of its devices' names. No text of the other side's becomes part of a path.
"""

import hashlib
import json
import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from kras.certificate.contract import FORMAT
from kras.errors import InputError, notify
from kras.files import PathLike, check_writable, read_json, write_text
from kras.formats.contract_file import versioned
from kras.formats.contract_folder import plain_file
from kras.tables import Table

_ANNOUNCEMENT = re.compile(r"owner-([0-9a-f]{12})\.json")
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.005, 0.5  # s
_SECONDS_BEFORE_A_NOTICE = 10.0
Found = TypeVar("Found")


class Missing(Exception):
    """What is waited for has not come. The message says what that is."""


def checksum(entries: Any) -> str:
    """Of a message's keys."""
    return hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()


def owner_id(names: Iterable[str]) -> str:
    """The same whenever that owner starts again."""
    return checksum(sorted(names))[:12]


class Mailbox:
    """One program's view of the messages. It waits `timeout` seconds for one."""

    def __init__(self, folder: PathLike, timeout: float) -> None:
        self.folder = Path(folder)
        self._messages = self.folder / "messages"
        self._timeout = timeout
        self._sent: dict[str, dict[str, Any]] = {}
        self._read: dict[str, tuple[tuple[int, ...], Table | InputError]] = {}
        check_writable(self._path("coordinator"))

    def _path(self, name: str) -> Path:
        if self._messages.is_symlink():
            raise InputError(f"{self._messages}: it is a link, and must be an ordinary folder")
        return self._messages / f"{name}.json"

    def owners(self) -> list[str]:
        """The IDs of those that have announced themselves."""
        names = (path.name for path in self._messages.glob("owner-*.json"))
        return sorted(found[1] for name in names if (found := _ANNOUNCEMENT.fullmatch(name)))

    def send(self, name: str, entries: dict[str, Any]) -> str:
        """Returns its checksum."""
        message = {"message": FORMAT, **entries}
        self._sent[name] = message = message | {"checksum": checksum(message)}
        write_text(plain_file(self._path(name)), json.dumps(message, allow_nan=False))
        return message["checksum"]

    def discard(self, name: str) -> None:
        """Removes a message that has been dealt with."""
        self._path(name).unlink(missing_ok=True)

    def read(self, name: str) -> Table | None:
        """None if there is no such message. A damaged one raises an InputError that names it."""
        try:
            status = (path := self._path(name)).lstat()
        except OSError:
            return None
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, int(time.monotonic())
        if name not in self._read or self._read[name][0] != stamp:
            try:
                self._read[name] = stamp, _message(plain_file(path))
            except InputError as error:
                self._read[name] = stamp, InputError(f"a message is damaged: {error}")
        if isinstance(found := self._read[name][1], InputError):
            raise found
        return found

    def wait(self, look: Callable[[], Found]) -> Found:
        """Until `look` raises neither Missing nor an InputError. Its sender may mend a damaged message."""
        began = time.monotonic()
        told = None
        while True:
            try:
                return look()
            except (Missing, InputError) as lack:
                waited = time.monotonic() - began
                if waited >= self._timeout:
                    raise Missing(f"after {self._timeout:g} s, {lack}") from None
                if str(lack) != told and (isinstance(lack, InputError) or waited > _SECONDS_BEFORE_A_NOTICE):
                    told = str(lack)
                    notify(f"waiting, as {told}")
            self._mend()
            time.sleep(min(_SHORTEST_PAUSE + waited / 20, _LONGEST_PAUSE))

    def _mend(self) -> None:
        """Sends again what was damaged or removed since."""
        for name, message in self._sent.items():
            try:
                intact = self.read(name) is not None
            except InputError as error:
                intact = False
                notify(f"{error}. It was sent again.")
            if not intact:
                write_text(plain_file(self._path(name)), json.dumps(message, allow_nan=False))


def _message(path: Path) -> Table:
    table = versioned(read_json(path, "a message"), str(path), "message")
    if table.get("checksum") != checksum(table.without("checksum").entries):
        table.fail("", "its checksum is wrong")
    return table
