"""The one error and the one warning that kras raises on purpose."""

import difflib
import warnings
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """A file or an argument cannot be used. The message names the place and the cause."""


class Notice(UserWarning):
    """Something in the input was changed or left out, and the work went on."""


def notify(message: str) -> None:
    """Tells the user of something that was changed or left out, and goes on."""
    warnings.warn(message, Notice, stacklevel=3)


def some(items: Iterable[object], most: int = 6, between: str = ", ") -> str:
    """A list for a message, cut short when it is long."""
    names = [str(item) for item in items]
    return between.join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def suggest(wrong: str, known: Iterable[str]) -> str:
    """For a message on an unknown name: the nearest known one, or else the choices."""
    names = list(known)
    close = difflib.get_close_matches(wrong[:80].lower(), [name.lower() for name in names], 1, 0.75)
    if close:
        return f"did you mean '{next(name for name in names if name.lower() == close[0])}'?"
    return f"the choices are {some(names, 20)}" if names else "there is none to choose from"


def quoted(value: object) -> str:
    """A user's value for a message: short, and with control characters spelled out."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def counted(items: Collection[object], noun: str, most: int = 4) -> str:
    """For a note: how many there are, and a few of them, as in "7 loads (3, 4, 7, 8 and 3 more)"."""
    plural = noun + ("es" if noun.endswith(("s", "ch")) else "s")
    return f"{len(items)} {noun if len(items) == 1 else plural} ({some(items, most)})"
