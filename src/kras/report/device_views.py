"""Each device's charts of its region, as numbers for the page and as a picture."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import ndimage

from kras import progress
from kras.certificate.model import Certificate
from kras.certificate.region import Region
from kras.regions.axes import Axes
from kras.regions.sections import window
from kras.report.figures import literal, new_figure, with_wide_fonts
from kras.report.wording import Interval
from kras.search.budget import Budget
from kras.system.loading import Loading
from kras.system.true_models import region_fault

INSIDE, OUTSIDE = "#cfe8d5", "#eceef1"
_SIDE, _RAYS, _LENGTHS = 31, 12, 16
_COARSE_SIDE, _REFINEMENTS = 16, 2
_PATH_POINTS = 13
_SECONDS = 25.0


class Chart(NamedTuple):
    """A cut through a region. `depth[j][i]` is positive where (`x[i]`, `y[j]`) is inside.

    `path` has the operating points at the load `scales`, projected onto the chart.
    """

    title: str
    note: str
    labels: list[str]
    x: list[float]
    y: list[float]
    depth: list[list[int]]
    centre: list[float]
    path: list[list[float]]
    scales: list[float]


def device_charts(certificate: Certificate, names: Sequence[str], loads: Interval) -> dict[str, list[Chart]]:
    """In the order of `names`, for as long as the time lasts. The paths run over these `loads`."""
    study = certificate.study
    scales = np.unique(np.linspace(*loads, _PATH_POINTS))
    points, found = Loading(study, certificate.claims.rule).at_scales(scales)
    regions = [
        region
        for region in map(certificate.region, names)
        if region.subsystem.structure.states and not region_fault(region.subsystem)
    ]
    budget = Budget(_SECONDS)
    charts = {}
    with progress.task("Drawing the devices' charts", len(regions)) as advance:
        for region in regions:
            if budget.left > 0:
                along = study.equations.local(region.subsystem, points[found])
                charts[region.name] = [
                    _chart(plane, plane.project(*along), scales[found], study.network.base_mva)
                    for plane in _planes(region, certificate.storage_for_each_point)
                ]
            advance(1)
    return charts


def _planes(region: Region, own_storage: bool) -> list[Axes]:
    """Terminal ports speak of steady states alone, so only the chart at rest means something with them."""
    at_rest = Axes(region, ("terminal P", "terminal Q"), own_storage=own_storage)
    if region.terminal:
        return [at_rest]
    states = [state.name for state in region.subsystem.device.states if state.role != "speed"]
    pairs = [region.coordinates[-2:], *([states[:2]] if len(states) > 1 else [])]
    return [at_rest, *(Axes(region, pair) for pair in pairs)]


def _chart(plane: Axes, path: np.ndarray, scales: np.ndarray, mva: float) -> Chart:
    measure = plane.margins if plane.own_storage else plane.reserves
    low, high = window(plane, measure, _RAYS, _LENGTHS, [path] * plane.at_rest)
    values = _signs(plane, low, high) if plane.own_storage else plane.reserves(_grid(low, high, _SIDE))
    x, y = np.linspace(low, high, len(values)).T
    unit = mva if plane.at_rest else 1.0
    if plane.at_rest:
        labels = ["P (MW)", "Q (Mvar)"]
        title = f"{'Capability chart' if plane.region.terminal else 'At rest'}, at its power-flow voltage"
    else:
        labels = [f"{axis.name} ({axis.unit})" if axis.unit else axis.name for axis in plane.axes]
        title = "The other coordinates held"
    return Chart(
        title,
        " ".join(plane.notes) + (" PMAX and the reactive limits are not drawn." if plane.at_rest else ""),
        labels,
        (unit * x).round(9).tolist(),
        (unit * y).round(9).tolist(),
        np.floor(1000 * np.clip(values, -1, 1)).astype(int).tolist(),
        (unit * plane.centre).tolist(),
        (unit * path).T.tolist(),
        scales.round(4).tolist(),
    )


def _grid(low: np.ndarray, high: np.ndarray, side: int) -> np.ndarray:
    return np.stack(np.meshgrid(*np.linspace(low, high, side).T), axis=-1)


def _signs(plane: Axes, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Margins of different storage matrices do not compare, so only their sign is drawn, a little smoothed.

    Each point costs a Riccati equation, so a coarse grid is refined along the edge alone.
    """
    signs = np.where(plane.margins(_grid(low, high, _COARSE_SIDE)) >= 0, 1.0, -1.0)
    for _ in range(_REFINEMENTS):
        side = 2 * len(signs) - 1
        signs = ndimage.zoom(signs, side / len(signs), order=1, mode="nearest")
        if (unsure := np.abs(signs) < 0.9).any():
            signs[unsure] = np.where(plane.margins(_grid(low, high, side)[unsure]) >= 0, 1.0, -1.0)
    return 0.1 * signs + 0.9 * np.where(signs * (mean := ndimage.uniform_filter(signs, 3)) > 0, mean, 0)


def plot_chart(name: str, chart: Chart) -> Figure:
    """The same picture as on the page."""
    figure = new_figure(5.6, 5.2)
    axes = figure.subplots()
    axes.contourf(chart.x, chart.y, chart.depth, [-2000, 0, 2000], colors=[OUTSIDE, INSIDE])
    if np.min(chart.depth) < 0 < np.max(chart.depth):
        axes.contour(chart.x, chart.y, chart.depth, [0], colors="black", linewidths=1.2)
    if len(chart.scales) > 1:
        axes.plot(*chart.path, ".-", color="#2166ac", label="along the range, projected")
    axes.plot(*chart.centre, "o", color="black", markerfacecolor="white", label="power flow")
    axes.set(xlabel=literal(chart.labels[0]), ylabel=literal(chart.labels[1]))
    axes.set_title(f"Region of {literal(name)}\n{chart.title}", fontsize=11)
    figure.legend(
        handles=[Patch(color=INSIDE, label="inside"), *axes.get_lines()],
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=9,
        title=textwrap.fill(chart.note, 88),
        title_fontsize=8,
    )
    return with_wide_fonts(figure)
