"""For the report: how near each device is to its edge, and its charts as numbers."""

from typing import Any, NamedTuple

import numpy as np

from kras import progress
from kras.analysis.ranges import LoadRange
from kras.certificate.model import Certificate
from kras.certificate.region import Region
from kras.regions.axes import Axes
from kras.regions.nearness import reserves_at
from kras.regions.sections import window
from kras.search.budget import Budget
from kras.system.equations import Points
from kras.system.loading import Loading

_SMALL_CHANGES = 0.1 * 0.6 ** np.arange(16)  # of load scale
_SIDE, _RAYS, _LENGTHS = 31, 12, 16
_SECONDS = 25.0


class Nearness(NamedTuple):
    """Each subsystem's least reserve, over operating points at these load scales."""

    reserves: dict[str, float]
    scales: np.ndarray
    points: Points


def nearness(certificate: Certificate, ranges: LoadRange) -> Nearness:
    """Over the single certificate's load range, or else as far as the load goes before some device leaves."""
    loading = Loading(certificate.study, certificate.claims.rule)
    low, high = ranges.single or (1.0, 1.0)
    choices = [np.linspace(low, high, 13)] if low < high else 1 + np.outer(_SMALL_CHANGES, [-1, 0, 1])
    for scales in choices:
        points, found = loading.at_scales(scales)
        least = reserves_at(certificate, points[found], scales[found]).min(axis=0, initial=1.0)
        if least.min() > 0:
            break
    reserves = dict(zip(certificate.matrices, np.clip(least, 0, 1).tolist(), strict=True))
    return Nearness(reserves, scales[found], points[found])


def device_charts(certificate: Certificate, near: Nearness) -> dict[str, list[dict[str, Any]]]:
    """The tightest devices first, for as long as the time lasts."""
    reserves, scales, points = near
    regions = sorted(
        (region for region in certificate.regions if region.subsystem.structure.states),
        key=lambda region: reserves[region.name],
    )
    budget = Budget(_SECONDS)
    charts = {}
    with progress.task("Drawing the devices' charts", len(regions)) as advance:
        for region in regions:
            if budget.left > 0:
                parameters, own = certificate.study.equations.local(region.subsystem, points)
                charts[region.name] = [
                    _chart(plane, parameters, own, scales, certificate.study.network.base_mva)
                    for plane in _planes(region)
                ]
            advance(1)
    return charts


def _planes(region: Region) -> list[Axes]:
    names = region.coordinates
    states = [state.name for state in region.subsystem.device.states if state.role != "speed"]
    pairs = [("terminal P", "terminal Q"), names[-2:], *([states[:2]] if len(states) > 1 else [])]
    return [Axes(region, pair) for pair in pairs]


def _chart(
    plane: Axes, parameters: np.ndarray, points: np.ndarray, scales: np.ndarray, mva: float
) -> dict[str, Any]:
    path = plane.project(parameters, points)
    low, high = window(plane, plane.reserves, _RAYS, _LENGTHS, [path] * plane.at_rest)
    x, y = np.linspace(low, high, _SIDE).T
    values = np.clip(plane.reserves(np.stack(np.meshgrid(x, y), axis=-1)), -1, 1)
    unit = mva if plane.at_rest else 1.0
    labels = (
        ["P (MW)", "Q (Mvar)"] if plane.at_rest else [f"{axis.name} ({axis.unit})" for axis in plane.axes]
    )
    return {
        "title": "At rest, at its power-flow voltage" if plane.at_rest else "The other coordinates held",
        "labels": labels,
        "x": (unit * x).round(9).tolist(),
        "y": (unit * y).round(9).tolist(),
        "percent": np.round(100 * values).astype(int).tolist(),
        "centre": (unit * plane.centre).tolist(),
        "path": (unit * path).T.tolist(),
        "scales": scales.round(4).tolist(),
    }
