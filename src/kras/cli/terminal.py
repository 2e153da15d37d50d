"""Results go to standard output; progress and warnings go to standard error."""

import contextlib
import json
import math
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import typer

from kras.errors import Notice
from kras.progress import Advance

_shown: set[str] = set()
_SECONDS_BETWEEN_LINES = 30.0
_IN_ASCII = str.maketrans({"±": "+/-", "·": "*", "ε": "epsilon", "ζ": "zeta", "≻": ">"})


def printable(text: str) -> str:
    """Control characters from a user's file are spelled out, so that none reaches the terminal.

    So are kras's own signs, where the console lacks them.
    """
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        text = text.translate(_IN_ASCII)
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    """Prints each notice or warning once."""
    if str(message) not in _shown and "compilation cache" not in str(message):
        _shown.add(str(message))
        print(f"{'notice' if category is Notice else 'warning'}: {printable(str(message))}", file=sys.stderr)


def finish(as_json: bool, values: dict[str, Any], lines: Iterable[str], *, success: bool = True) -> None:
    """Prints a command's result, and exits 1 unless it is a `success`."""
    print(json.dumps(_plain(values)) if as_json else "\n".join(map(printable, lines)))
    if not success:
        raise typer.Exit(1)


def _plain(value: Any) -> Any:
    """JSON has no infinity, so that becomes null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """Lines with the cells in columns."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def note_lines(notes: Iterable[str]) -> list[str]:
    """What was assumed, dropped or changed."""
    return [f"Note: {note}" for note in notes]


def point_text(names: Sequence[str], values: Iterable[float]) -> str:
    """Such as "delta = 0.3, E = 1.1"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))


class ProgressBars:
    """A bar for each task under way. They leave nothing on the screen."""

    def __init__(self) -> None:
        self._bars: Any = None

    @contextlib.contextmanager
    def __call__(self, description: str, total: int | None) -> Iterator[Advance]:
        from rich import console, progress

        if self._bars is None:
            text = progress.TextColumn("{task.description}", markup=False)
            columns = text, progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
            self._bars = progress.Progress(
                *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
            )
        bars = self._bars
        task = bars.add_task(printable(description), total=total)
        bars.start()
        try:
            yield lambda count: bars.advance(task, count)
        finally:
            bars.remove_task(task)
            if not bars.tasks:
                bars.stop()


class ProgressLines:
    """For a pipe or a log: now and then, a line on the task under way, even in one long step of it."""

    def __init__(self, seconds: float = _SECONDS_BETWEEN_LINES) -> None:
        self._seconds = seconds
        self._began = self._last = time.monotonic()
        self._tasks: list[Callable[[], str]] = []  # each gives its line; the innermost is the last

    @contextlib.contextmanager
    def __call__(self, description: str, total: int | None) -> Iterator[Advance]:
        done = 0
        lock = threading.Lock()

        def advance(count: int) -> None:
            nonlocal done
            with lock:
                done += count

        def line() -> str:
            amount = f": {done:,}" + (f" of {total:,}" if total else "")
            return printable(description) + (amount if done else "")

        with contextlib.nullcontext() if self._tasks else self._printing():
            self._tasks.append(line)
            try:
                yield advance
            finally:
                self._tasks.remove(line)

    @contextlib.contextmanager
    def _printing(self) -> Iterator[None]:
        finished = threading.Event()

        def print_lines() -> None:
            while not finished.wait(self._last + self._seconds - time.monotonic()):
                self._last = time.monotonic()
                for line in self._tasks[-1:]:
                    print(f"[{self._last - self._began:.0f} s] {line()}", file=sys.stderr, flush=True)

        printer = threading.Thread(target=print_lines, daemon=True)
        printer.start()
        try:
            yield
        finally:
            finished.set()
            printer.join()
