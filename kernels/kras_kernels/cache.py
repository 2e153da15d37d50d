"""Keeps compiled kernels between runs, each under the digest of all that it was made from."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs


def cache_folder() -> Path | None:
    """`KRAS_CACHE` names the folder; set to nothing, it turns the cache off."""
    folder = os.environ.get("KRAS_CACHE", platformdirs.user_cache_dir("kras"))
    return Path(folder) if folder else None


def cached(recipe: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, or what it gave before for the same recipe."""
    folder = cache_folder()
    if folder is None:
        return make()
    path = folder / hashlib.sha256(recipe.encode()).hexdigest()
    code = _read(path)
    if code is None:
        _write(path, code := make())
    return code


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def _write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):  # a read-only home costs only time
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        Path(file.name).replace(path)
