"""Puts a run's files into a folder, in the place of those of an earlier run.

A report ends with a comment that has a digest of itself and of each file that was written with it. Only a
file that still has its digest is known to be kras's own, and no other is ever removed.
"""

import contextlib
import hashlib
import json
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from kras.errors import InputError, counted, notify, some
from kras.files import check_writable

REPORT, REFUSAL, CERTIFICATE = "report.html", "report-not-certified.html", "certificate.json"
_OPENING, _CLOSING = b"<!-- written by kras: ", b" -->\n"


def write_report(path: Path, page: str) -> None:
    """Writes the page among the drafts, with the list of all of them."""
    body = page.encode()
    digests = {file.name: _digest(file.read_bytes()) for file in path.parent.iterdir()}
    listing = json.dumps(digests | {path.name: _digest(body)}, sort_keys=True)
    path.write_bytes(body + _OPENING + listing.encode() + _CLOSING)


def refusal_name(folder: Path) -> str:
    """A run that certifies nothing leaves an earlier certificate with its own report."""
    has_results = (folder / CERTIFICATE).exists() or len(_unchanged_files(folder / REPORT)) > 1
    return REFUSAL if has_results else REPORT


def publish(drafts: Path, folder: Path) -> list[Path]:
    """Moves every draft into `folder`, or none, and returns the new files."""
    names = sorted(draft.name for draft in drafts.iterdir())
    for name in names:
        check_writable(folder / name)
    reports = [REFUSAL] if REFUSAL in names else [REPORT, REFUSAL]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = [file for report in reports for file in _unchanged_files(folder / report)]
        in_the_way = [file for name in names if _is_there(file := folder / name) and file not in earlier]
        kept = {file: _free_name(file) for file in in_the_way}
        _exchange(drafts, folder, earlier, kept)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write into it: {(error.strerror or str(error)).lower()}"
        ) from None
    if earlier:
        notify(f"removed an earlier run's results from {folder}: {counted(_names(earlier), 'file')}")
    if kept:
        notify(
            f"{folder} had files of the same names that were changed, or that no report there lists. "
            f"They are kept as {some(_names(kept.values()))}"
        )
    if REFUSAL in names:
        notify(f"the results in {folder}, but for {REFUSAL}, are from an earlier run, and stay")
    elif strays := [file for file in folder.glob("region-*.png") if file.name not in names]:
        notify(f"not from this run, and left as they are in {folder}: {some(_names(strays))}")
    return [folder / name for name in names]


def _exchange(drafts: Path, folder: Path, earlier: list[Path], kept: dict[Path, Path]) -> None:
    """All copying comes first. What follows is renaming alone, which is undone if it is cut short."""
    stage = Path(tempfile.mkdtemp(prefix=".kras-", dir=folder))
    done: list[tuple[Path, Path]] = []
    try:
        new = [Path(shutil.copyfile(draft, stage / draft.name)) for draft in sorted(drafts.iterdir())]
        moves = [(file, stage / f"earlier-{file.name}") for file in earlier]
        for source, target in [*moves, *kept.items(), *((file, folder / file.name) for file in new)]:
            done.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(done):
            if not _is_there(source):
                target.rename(source)
        shutil.rmtree(stage, ignore_errors=True)  # not reached while it holds an earlier result
        raise
    shutil.rmtree(stage, ignore_errors=True)


def _unchanged_files(report: Path) -> list[Path]:
    """Those that this report lists and that nobody has changed since, itself among them."""
    with contextlib.suppress(OSError, ValueError):
        body, opening, rest = report.read_bytes().rpartition(_OPENING) if report.is_file() else (b"",) * 3
        digests = json.loads(rest.removesuffix(_CLOSING)) if opening else {}
        if isinstance(digests, dict) and report.name in digests:  # a report that was renamed is the user's
            listed = [file for file in sorted(report.parent.iterdir()) if file.name in digests]
            return [
                file
                for file in listed
                if file.is_file()
                and not file.is_symlink()
                and digests[file.name] == _digest(body if file == report else file.read_bytes())
            ]
    return []


def _free_name(file: Path) -> Path:
    number = 1
    while _is_there(path := file.with_name(f"{file.stem}-kept-{number}{file.suffix}")):
        number += 1
    return path


def _is_there(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _names(files: Iterable[Path]) -> list[str]:
    return sorted(file.name for file in files)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
