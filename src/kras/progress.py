"""Long work reports here. Nothing is shown unless the command line has set a display."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar

Advance = Callable[[int], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]

display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextlib.contextmanager
def task(description: str, total: int | None = None) -> Iterator[Advance]:
    """Shows a long step, where a display is set. What it gives advances the count."""
    show = display.get()
    with show(description, total) if show else contextlib.nullcontext(lambda count: None) as advance:
        yield advance
