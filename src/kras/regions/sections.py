"""The margin over two axes, in a window that shows the region's edge."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import contourpy
import numpy as np
from numpy.typing import ArrayLike

from kras.certificate.region import Region
from kras.errors import InputError
from kras.formats.arguments import as_region
from kras.inequality.engine import check_backend
from kras.regions.axes import Axes, AxisKind, true_axes
from kras.tabular import Tabular

# Points along a side, rays, and lengths on each ray. Putting a device at rest is done with no kernel.
_FINE, _AT_REST, _OWN_STORAGE = (420, 720, 200), (81, 32, 30), (71, 16, 24)
# Many regions have no end in some direction. A window reaches this many times an axis's scale.
_FARTHEST, _FARTHEST_VOLTAGE, _FARTHEST_PARAMETER = 3.0, 0.5, 20.0
_LARGE, _MOST_ROWS_FOR_FINE = (161, 120, 120), 32  # a larger matrix's margins take too long to compile
_FURTHER = 30.0  # times as far, where that shows no edge at all


@dataclass(frozen=True)
class Section(Tabular):
    """`margins[j, i]` belongs to (`x[i]`, `y[j]`).

    `edge` has the curves at which it is zero, as rows (x, y). With `own_storage`, each point may have a
    storage matrix of its own. `notes` say what a point inside does and does not mean.
    """

    names: tuple[str, ...]
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    margins: np.ndarray = field(repr=False)
    edge: list[np.ndarray] = field(repr=False)
    centre: np.ndarray
    own_storage: bool = False
    notes: tuple[str, ...] = field(default=(), repr=False)

    def table(self) -> tuple[list[str], list[tuple]]:
        columns = (*np.meshgrid(self.x, self.y), self.margins)
        return [*self.names, "margin"], list(
            zip(*(column.ravel().tolist() for column in columns), strict=True)
        )


def section(
    region: Region,
    axes: Sequence[str] | None = None,
    *,
    at: ArrayLike | None = None,
    limits: ArrayLike | None = None,
    backend: str = "auto",
    own_storage: bool = False,
) -> Section:
    """Returns the margins of `region` over two `axes`, and its edge there, as arrays.

    An axis is a coordinate, a parameter, or the terminal's P, Q, V or angle, in per unit. The default is the
    two inputs, or P and Q with a terminal port. The cut goes through the operating point, or through the
    point `at`. `limits` is ((x from, x to), (y from, y to)), and by default a window in which the edge shows.
    `backend` and `own_storage` are as in `sweep`.
    """
    return section_on(plane_of(region, axes, at, own_storage=own_storage), limits, backend)


def plane_of(
    region: Region, names: Sequence[str] | None, at: ArrayLike | None, *, own_storage: bool = False
) -> Axes:
    """The two axes of a section."""
    region = as_region(region)
    if names is None:
        charted = region.terminal and region.subsystem.structure.states
        names = ("terminal P", "terminal Q") if charted else region.coordinates[-2:]
    plane = true_axes(region, names, at, own_storage=own_storage)
    if len(plane.axes) != 2:
        raise InputError(
            f"a cross-section needs two different coordinates out of {', '.join(region.coordinates)}"
        )
    return plane


def checked_limits(limits: ArrayLike, count: int) -> np.ndarray:
    """The lowest and the highest corner."""
    try:
        ends = np.array(limits, float).reshape(count, 2).T
    except (TypeError, ValueError):
        ends = np.zeros((2, count))
    if not (np.all(ends[0] < ends[1]) and np.all(np.abs(ends) < 1e30)):
        raise InputError(f"the limits must be a lower and a higher number for each of the {count} axes")
    return ends


def section_on(
    plane: Axes, limits: ArrayLike | None, backend: str, shown: Sequence[np.ndarray] = ()
) -> Section:
    """With no `limits`, the window also holds the points `shown`."""
    check_backend(backend)
    side, rays, lengths = _resolution(plane)
    if limits is None:
        corners = window(plane, lambda values: plane.margins(values, backend), rays, lengths, shown)
    else:
        corners = checked_limits(limits, 2)
    x, y = np.linspace(corners[0], corners[1], side).T
    margins = plane.margins(np.stack(np.meshgrid(x, y), axis=-1), backend)
    # The margin is steep outside and flat inside, so its smoothed sign gives a better edge than its value.
    signs = np.pad(np.where(margins >= 0, 1.0, -1.0), 1, "edge")
    smooth = sum(signs[i : i + side, j : j + side] for i in range(3) for j in range(3))
    edge = [np.asarray(line) for line in contourpy.contour_generator(x, y, smooth).lines(0)]
    return Section(
        tuple(axis.name for axis in plane.axes),
        x,
        y,
        margins,
        edge,
        plane.centre,
        plane.own_storage,
        plane.notes,
    )


def _resolution(plane: Axes) -> tuple[int, int, int]:
    if plane.own_storage:
        return _OWN_STORAGE
    if plane.at_rest:
        return _AT_REST
    rows = len(plane.region.P) * (2 if plane.region.requirement.damping else 1)
    return _FINE if rows <= _MOST_ROWS_FOR_FINE else _LARGE


def window(
    plane: Axes,
    margins: Callable[[np.ndarray], np.ndarray],
    rays: int,
    count: int,
    shown: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """Its corners. It holds the points `shown`, and where rays from the centre first leave the region."""
    is_parameter = np.array([axis.kind is AxisKind.PARAMETER for axis in plane.axes])
    is_voltage = [axis.name in ("VD", "VQ", "V") for axis in plane.axes]
    scale = plane.scale * np.select(
        [is_parameter, is_voltage], [_FARTHEST_PARAMETER, _FARTHEST_VOLTAGE], _FARTHEST
    )
    turns = np.linspace(0, 2 * np.pi, rays, endpoint=False)
    circle = np.column_stack([np.cos(turns), np.sin(turns)])
    lengths = np.geomspace(1e-6 if count > 100 else 1e-4, 1, count)

    def reach(directions: np.ndarray) -> np.ndarray:
        inside = margins(plane.start + lengths[:, None, None] * directions) >= 0
        return np.where(
            inside[0].any(), lengths[np.minimum(np.cumprod(inside, axis=0).sum(axis=0), count - 1)], 0.3
        )

    if plane.at_rest or plane.own_storage:  # with few rays, the axes' own reach first sets their proportion
        scale = scale * np.minimum(
            1, 8 * reach(np.vstack([np.diag(scale), -np.diag(scale)])).reshape(2, 2).max(axis=0)
        )
    found = reach(circle * scale)
    if found.min() == 1 and (further := reach(circle * scale * _FURTHER)).min() < 1:
        found = np.minimum(further, 1.5 * further.min()) * _FURTHER
    outline = plane.centre + np.minimum(found, 15 * np.median(found))[:, None] * circle * scale
    points = np.vstack([outline, *shown])
    padding = 0.12 * np.ptp(points, axis=0) + 1e-9
    low = points.min(axis=0) - padding
    high = points.max(axis=0) + padding
    # A gain or a time constant keeps its sign.
    return np.array(
        [np.where(is_parameter & (plane.centre > 0), np.maximum(low, 1e-3 * plane.centre), low), high]
    )
