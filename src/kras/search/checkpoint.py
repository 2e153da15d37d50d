"""Lets a long search go on where it was stopped.

A search is a fixed set of solves, so each is known by its problem's digest.
On a second run the finished ones return at once, and the interrupted one starts from its last iterate.
"""

import hashlib
import time
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from kras.errors import InputError, notify
from kras.files import PathLike, check_writable, replacing

_SECONDS_BETWEEN_SAVES = 2.0
_MARK = "kras search state"


class Checkpoint:
    """With no `path` nothing is kept."""

    def __init__(self, path: PathLike | None) -> None:
        self.path = None if path is None else Path(path)
        self.arrays: dict[str, Any] = {_MARK: 1}
        self.resumed = False
        self._saved_at = time.monotonic()
        if self.path:
            check_writable(self.path)
            if self.path.exists():
                self.arrays = _read(self.path)

    def slot(self, method: str, data: Iterable[np.ndarray]) -> "Slot":
        digest = hashlib.sha256(method.encode())
        for array in data if self.path else ():
            digest.update((np.round(array, 6) + 0.0).astype(np.float32).tobytes())  # last bits may differ
        return Slot(self, f"{digest.hexdigest()[:16]} ")

    def write(self, *, now: bool = False) -> None:
        if (
            self.path
            and len(self.arrays) > 1
            and (now or time.monotonic() > self._saved_at + _SECONDS_BETWEEN_SAVES)
        ):
            self._saved_at = time.monotonic()
            with replacing(self.path) as draft, draft.open("wb") as file:
                np.savez(file, **self.arrays)

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            self.write(now=True)
            if self.path and self.path.exists():
                notify(f"the search was saved in {self.path}; the same command goes on from there")
        elif kind is None and self.path:
            self.path.unlink(missing_ok=True)


class Slot:
    """The saved state of one solve."""

    def __init__(self, checkpoint: Checkpoint, prefix: str) -> None:
        self._checkpoint = checkpoint
        self._prefix = prefix

    def load(self) -> dict[str, np.ndarray]:
        owner = self._checkpoint
        found = {
            key.removeprefix(self._prefix): value
            for key, value in owner.arrays.copy().items()  # pieces are searched side by side
            if key.startswith(self._prefix)
        }
        if found and not owner.resumed:
            owner.resumed = True
            notify(f"going on from the search saved in {owner.path}")
        return found

    def save(self, **arrays: Any) -> None:
        if self._checkpoint.path:
            self._checkpoint.arrays |= {self._prefix + key: value for key, value in arrays.items()}
            self._checkpoint.write()


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        arrays = {}
    if _MARK not in arrays:
        raise InputError(
            f"{path}: it is not the saved state of a search. Delete it, or name another file with --state."
        )
    return arrays
