"""The margin over two coordinates of a region, zoomed to it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from kras.certificate.region import Region, coordinate_index
from kras.errors import InputError, quoted
from kras.report.figures import axis_label, literal, new_figure

_PIXELS, _RAYS = 420, 720
# Many regions have no end in some direction. A plot reaches this many times max(1, |z0|).
_FARTHEST, _FARTHEST_VOLTAGE = 3.0, 0.5
_MARKERS = "sD^vP<>"
Plane = Callable[[np.ndarray], np.ndarray]  # from pairs of coordinates to whole points


def plot_region(
    region: Region,
    axes: Sequence[str] | None = None,
    *,
    at: ArrayLike | None = None,
    marks: Mapping[str, ArrayLike] | None = None,
    backend: str = "auto",
) -> Figure:
    """The cross-section through the operating point, or through `at`. The default plane is the input's.

    `marks` names other points (x, u), or paths of them, which are projected onto the plane.
    """
    names, centre = region.coordinates, region.point if at is None else np.asarray(at, float)
    pair = [coordinate_index(names, name, region.name) for name in (names[-2:] if axes is None else axes)]
    if len(set(pair)) != 2 or len(pair) != 2:
        raise InputError(f"a cross-section needs two different coordinates out of {', '.join(names)}")
    marked = {label: np.array(points, float, ndmin=2) for label, points in (marks or {}).items()}
    if centre.shape != (len(names),) or any(points.shape[1:] != centre.shape for points in marked.values()):
        raise InputError(f"a point of {quoted(region.name)} is ({', '.join(names)})")

    def plane(pairs: np.ndarray) -> np.ndarray:
        points = np.tile(centre, (*pairs.shape[:-1], 1))
        points[..., pair] = pairs
        return points

    shown = np.vstack(
        [
            _outline(region, plane, centre[pair], pair, backend),
            *(points[:, pair] for points in marked.values()),
        ]
    )
    padding = 0.12 * np.ptp(shown, axis=0) + 1e-9
    x, y = np.linspace(shown.min(axis=0) - padding, shown.max(axis=0) + padding, _PIXELS).T
    figure = _draw(x, y, region.margin(plane(np.stack(np.meshgrid(x, y), axis=-1)), backend))
    chart, coordinates = figure.axes[0], region.subsystem.kind.coordinates
    label = "operating point" if at is None else "cut through"
    chart.plot(*centre[pair], "o", color="black", markerfacecolor="white", label=label, zorder=5)
    for k, (label, points) in enumerate(marked.items()):
        style = _MARKERS[k % len(_MARKERS)] if len(points) == 1 else "-"
        chart.plot(
            *points[:, pair].T, style, color=f"C{k + 1}", markeredgecolor="black", label=literal(label)
        )
    edge = Line2D([], [], color="black", linewidth=1.2, label="edge of the region")
    figure.legend(
        handles=[edge, *chart.get_lines()], loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    chart.set(xlabel=axis_label(coordinates[pair[0]]), ylabel=axis_label(coordinates[pair[1]]))
    chart.set_title(f"Region of {literal(region.name)}")
    return figure


def _outline(region: Region, plane: Plane, centre: np.ndarray, pair: list[int], backend: str) -> np.ndarray:
    """Where rays from the centre first leave the region."""
    voltages = [region.coordinates[k] in ("VD", "VQ", "V") for k in pair]
    scale = np.maximum(1, np.abs(centre)) * np.where(voltages, _FARTHEST_VOLTAGE, _FARTHEST)
    turns, lengths = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False), np.geomspace(1e-6, 1, 200)
    directions = np.column_stack([np.cos(turns), np.sin(turns)]) * scale
    inside = region.margin(plane(centre + lengths[:, None, None] * directions), backend) >= 0
    reach = lengths[np.minimum(np.cumprod(inside, axis=0).sum(axis=0), len(lengths) - 1)]
    if not inside[0].any():
        return centre + 0.3 * directions
    return centre + np.minimum(reach, 15 * np.median(reach))[:, None] * directions


def _draw(x: np.ndarray, y: np.ndarray, margins: np.ndarray) -> Figure:
    figure, finite = new_figure(5.2, 4.4), margins[np.isfinite(margins)]
    chart = figure.subplots()
    top = finite.max(initial=0.0) or 1e-3 * np.abs(finite).max(initial=0.0) or 1.0
    bottom = min(-top, np.median(finite[finite < 0])) if np.any(finite < 0) else -top
    values, extent = np.maximum(margins, 2 * bottom), (x[0], x[-1], y[0], y[-1])
    image = chart.imshow(
        values, "RdBu", TwoSlopeNorm(0, 1.6 * bottom, 1.4 * top), origin="lower", extent=extent, aspect="auto"
    )
    if values.min() < 0 < values.max():
        # The margin is steep outside and flat inside, so its sign gives a smoother edge than its value.
        signs = np.pad(np.where(values >= 0, 1.0, -1.0), 1, "edge")
        smooth = sum(signs[i : i + len(y), j : j + len(x)] for i in range(3) for j in range(3))
        chart.contour(x, y, smooth, [0], colors="black", linewidths=1.2)
    bar = figure.colorbar(image, label="margin (positive inside)", extend="min", format="%.3g")
    ticks = np.concatenate(
        [MaxNLocator(3).tick_values(*ends) for ends in ((1.6 * bottom, 0), (0, 1.4 * top))]
    )
    bar.set_ticks(np.unique(ticks[(ticks >= 1.6 * bottom) & (ticks <= 1.4 * top)]).tolist())
    chart.locator_params(nbins=6)
    if np.ptp(x) < 0.02:  # the labels of a thin region are long
        chart.locator_params("x", nbins=4)
    return figure
