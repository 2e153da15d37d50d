"""What all plots share. They are plain Matplotlib figures, which need no display and no global state."""

import contextlib
import functools
import warnings
from pathlib import Path

from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font
from matplotlib.text import Text

from kras.errors import InputError
from kras.files import PathLike, check_writable, replacing

_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg")
_SYMBOLS = {
    **{name: rf"$\{name}$" for name in ("delta", "omega", "theta", "xi")},
    **{"VD": "$V_D$", "VQ": "$V_Q$", "uD": "$-I_D$", "uQ": "$-I_Q$"},
}


def new_figure(width: float, height: float) -> Figure:
    """An empty one, with its size in inches."""
    figure = Figure((width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics or hide from a legend."""
    shown = text.replace("$", r"\$") if len(text) <= 60 else text[:57].replace("$", r"\$") + "..."
    return f" {shown}" if shown.startswith("_") else shown


def axis_label(name: str, unit: str) -> str:
    """With the usual symbol, where a coordinate has one."""
    name = _SYMBOLS.get(name, literal(name))
    return f"{name} ({unit})" if unit else name


def with_wide_fonts(figure: Figure) -> Figure:
    """Names in a script that Matplotlib's own font lacks get an installed font that has it."""
    texts = figure.findobj(Text)
    own = get_font(font_manager.findfont("DejaVu Sans")).get_charmap()
    missing = frozenset(
        letter for text in texts for letter in map(ord, text.get_text()) if letter > 127 and letter not in own
    )
    if families := _families_with(missing):
        for text in texts:
            text.set_fontfamily(["DejaVu Sans", *families])
    return figure


@functools.cache
def _families_with(letters: frozenset[int]) -> list[str]:
    families = []
    for path in (
        sorted(font_manager.findSystemFonts(), key=lambda path: ("Regular" not in path, path))
        if letters
        else ()
    ):
        with contextlib.suppress(OSError, RuntimeError):  # a font that FreeType cannot read
            font = get_font(path)
            if found := frozenset(letter for letter in letters if font.get_char_index(letter)):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                letters -= found
        if not letters:
            break
    return families


def check_figure_path(path: PathLike) -> None:
    """Refuses an unknown format, or a place that cannot be written."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a figure's name must end in {', '.join(_FORMATS)}")
    check_writable(path)


def save_figure(figure: Figure, path: PathLike, dpi: int = 200) -> None:
    """Writes it whole or not at all, in the format of the name's ending."""
    check_figure_path(path)
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that no installed font has
        figure.savefig(draft, dpi=dpi, format=Path(path).suffix[1:].lower())
