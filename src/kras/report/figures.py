"""What all plots share. They are plain Matplotlib figures, which need no display and no global state."""

import warnings
from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from kras.devices.base import Coordinate
from kras.errors import InputError
from kras.files import PathLike, check_writable, replacing

_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg")
_SYMBOLS = {
    **{name: rf"$\{name}$" for name in ("delta", "omega", "theta", "xi")},
    **{"VD": "$V_D$", "VQ": "$V_Q$", "uD": "$-I_D$", "uQ": "$-I_Q$"},
}


def new_figure(width: float, height: float) -> Figure:
    figure = Figure((width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics or hide from a legend."""
    shown = text.replace("$", r"\$") if len(text) <= 60 else text[:57].replace("$", r"\$") + "..."
    return f" {shown}" if shown.startswith("_") else shown


def axis_label(coordinate: Coordinate) -> str:
    name = _SYMBOLS.get(coordinate.name, literal(coordinate.name))
    return f"{name} ({coordinate.unit})" if coordinate.unit else name


def check_figure_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a figure's name must end in {', '.join(_FORMATS)}")
    check_writable(path)


def save_figure(figure: Figure, path: PathLike, dpi: int = 200) -> None:
    check_figure_path(path)
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(draft, dpi=dpi, format=Path(path).suffix[1:].lower())
