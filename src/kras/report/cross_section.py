"""Draws a cross-section of a region."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from kras.certificate.region import Region
from kras.errors import InputError, quoted
from kras.regions.sections import Section, plane_of, section_on
from kras.report.figures import axis_label, literal, new_figure, with_wide_fonts

_NOTE_WIDTH = 84  # characters
_MARKERS = "sD^vP<>"


def plot_region(
    region: Region,
    axes: Sequence[str] | None = None,
    *,
    at: ArrayLike | None = None,
    limits: ArrayLike | None = None,
    marks: Mapping[str, ArrayLike] | None = None,
    backend: str = "auto",
    own_storage: bool = False,
) -> Figure:
    """Draws what `section` gives for `region`, `axes`, `at`, `limits`, `backend` and `own_storage`.

    `marks` names other points (x, u), or paths of them, which are projected onto the plane. With a terminal
    port, P and Q are drawn in MW and Mvar. `limits` are in per unit even then.
    """
    plane = plane_of(region, axes, at, own_storage=own_storage)
    base = region.base_mva if region.terminal else None
    factors = np.array([base if base and axis.is_power else 1.0 for axis in plane.axes])
    units = [plane.power_units[axis.name] if base and axis.is_power else axis.unit for axis in plane.axes]
    marked = {label: np.array(points, float, ndmin=2) for label, points in (marks or {}).items()}
    if any(points.shape[1:] != plane.point.shape for points in marked.values()):
        raise InputError(f"a point of {quoted(region.name)} is ({', '.join(region.coordinates)})")
    projected = {
        label: plane.project(region.subsystem.parameters, points) for label, points in marked.items()
    }
    figure = _draw(section_on(plane, limits, backend, list(projected.values())), factors)
    chart = figure.axes[0]
    label = "operating point" if at is None else "cut through"
    chart.plot(
        *(factors * plane.centre),
        "o",
        color="black",
        markerfacecolor="white",
        label=label,
        zorder=5,
        scalex=False,
        scaley=False,
    )
    for k, (label, points) in enumerate(projected.items()):
        style = _MARKERS[k % len(_MARKERS)] if len(points) == 1 else "-"
        chart.plot(
            *(factors * points).T,
            style,
            color=f"C{k + 1}",
            markeredgecolor="black",
            label=literal(label),
            scalex=False,
            scaley=False,
        )
    edge = Line2D([], [], color="black", linewidth=1.2, label="edge of the region")
    figure.legend(
        handles=[edge, *chart.get_lines()],
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=9,
        title=textwrap.fill(" ".join(plane.notes), _NOTE_WIDTH),
        title_fontsize=8,
    )
    xlabel, ylabel = (axis_label(axis.name, unit) for axis, unit in zip(plane.axes, units, strict=True))
    chart.set(xlabel=xlabel, ylabel=ylabel)
    chart.set_title(f"Region of {literal(region.name)}" + (", at rest and alone" if plane.at_rest else ""))
    return with_wide_fonts(figure)


def _draw(section: Section, factors: np.ndarray) -> Figure:
    x = factors[0] * section.x
    y = factors[1] * section.y
    margins = section.margins
    finite = margins[np.isfinite(margins)]
    figure = new_figure(5.2, 4.8)
    chart = figure.subplots()
    top = finite.max(initial=0.0) or 1e-3 * np.abs(finite).max(initial=0.0) or 1.0
    bottom = min(-top, np.median(finite[finite < 0])) if np.any(finite < 0) else -top
    values = np.maximum(margins, 2 * bottom)
    extent = (x[0], x[-1], y[0], y[-1])
    image = chart.imshow(
        values, "RdBu", TwoSlopeNorm(0, 1.6 * bottom, 1.4 * top), origin="lower", extent=extent, aspect="auto"
    )
    chart.add_collection(
        LineCollection([factors * line for line in section.edge], colors="black", linewidths=1.2),
        autolim=False,
    )
    bar = figure.colorbar(image, label="margin (positive inside)", extend="min", format="%.3g")
    ticks = np.concatenate(
        [MaxNLocator(3).tick_values(*ends) for ends in ((1.6 * bottom, 0), (0, 1.4 * top))]
    )
    bar.set_ticks(np.unique(ticks[(ticks >= 1.6 * bottom) & (ticks <= 1.4 * top)]).tolist())
    chart.locator_params(nbins=6)
    if np.ptp(x) < 0.02:  # the labels of a thin region are long
        chart.locator_params("x", nbins=4)
    return figure
