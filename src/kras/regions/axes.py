"""Axes that engineers think in: a device's coordinates, its parameters, and P, Q, V and angle at its
terminal.

Along a parameter or a terminal quantity the device is put at rest anew. Each point is then a verdict on that
device alone: it does not say that the grid has an equilibrium there.
"""

import dataclasses
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kras.certificate.region import Region, find_coordinate
from kras.errors import InputError, quoted, suggest
from kras.inequality.engine import Compilable, placed
from kras.regions.nearness import reserves
from kras.regions.rests import Places, Rests
from kras.regions.retuning import surveyed_beside
from kras.system.equations import Points
from kras.system.subsystem import Subsystem
from kras.system.true_models import region_fault
from kras.verify.devices import with_own_storage
from kras.verify.local import plain_margins

_TERMINAL = {"P": "p.u.", "Q": "p.u.", "V": "p.u.", "angle": "rad"}
POWER_UNITS = {"P": "MW", "Q": "Mvar"}
_ROWS_AT_ONCE = 2048
_NEARBY = np.geomspace(1e-5, 1, 64)[:, None]  # of the axes' scales
_FEWEST_FOR_A_KERNEL = 1 << 16  # rows at rest; fewer take less time than a compilation


class AxisKind(Enum):
    """What an axis runs along."""

    COORDINATE = auto()
    PARAMETER = auto()
    TERMINAL = auto()


class Axis(NamedTuple):
    """`place` is where it stands among those of its kind."""

    name: str
    unit: str
    kind: AxisKind
    place: int

    @property
    def is_power(self) -> bool:
        """Whether it is the terminal's P or Q."""
        return self.kind is AxisKind.TERMINAL and self.name in POWER_UNITS


class Axes:
    """Some axes through a point (x, u) of a region. `region` then has the model that is true along them.

    With `own_storage`, a point at which the stored storage matrix fails may have one of its own.
    """

    def __init__(
        self, region: Region, names: Sequence[str], at: ArrayLike | None = None, *, own_storage: bool = False
    ) -> None:
        self.own_storage = own_storage
        self.point = region.point if at is None else np.asarray(at, float)
        if self.point.shape != region.point.shape:
            raise InputError(f"a point of {quoted(region.name)} is ({', '.join(region.coordinates)})")
        names = [name.strip() for name in (names.split(",") if isinstance(names, str) else names)]
        self.axes = [axis_named(region, name) for name in names]
        if len({axis[2:] for axis in self.axes}) < len(self.axes) or not self.axes:
            raise InputError(
                "the axes must be different coordinates or parameters, "
                f"such as {', '.join(region.coordinates)}"
            )
        self.at_rest = any(axis.kind is not AxisKind.COORDINATE for axis in self.axes)
        self.region = self._given = region
        self._given_axes = self.axes
        subsystem = region.subsystem
        self.centre = self.project(subsystem.parameters[None], self.point[None])[0]
        self.start = self.centre.copy()  # just beside it, where the centre has a model of its own
        if not self.at_rest:
            return
        terminal, own = _terminal(subsystem, subsystem.parameters, np.array([self.point, region.point]))
        if tuned := {axis.name: axis.place for axis in self.axes if axis.kind is AxisKind.PARAMETER}:
            subsystem = surveyed_beside(subsystem, tuned, own)
            self.region = dataclasses.replace(region, subsystem=subsystem)
            self.axes = [axis_named(self.region, name) for name in names]
        places = [
            {axis.place: k for k, axis in enumerate(self.axes) if axis.kind is kind}
            for kind in (AxisKind.PARAMETER, AxisKind.TERMINAL, AxisKind.COORDINATE)
        ]
        self.start[list(places[0].values())] = subsystem.parameters[list(places[0])]
        self._rests = Rests(subsystem, Places(*places), terminal, own)

    @property
    def scale(self) -> np.ndarray:
        """A natural size along each axis."""
        rating = max(self.region.subsystem.device.rating, abs(self.region.subsystem.power), 0.05)
        sizes = []
        for axis, value in zip(self.axes, np.abs(self.centre), strict=True):
            if axis.kind is AxisKind.PARAMETER:
                sizes.append(value or 1.0)
            else:
                sizes.append(rating if axis.is_power else max(1.0, value))
        return np.array(sizes)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a point inside does and does not say."""
        notes = [
            "Each point may have a storage matrix of its own."
            if self.own_storage
            else "Every point has the certificate's storage matrix."
        ]
        if self.at_rest:
            notes.append("At each point the device is put at rest anew.")
        if self.region.terminal:
            notes.append(
                "A point inside speaks of this device alone: with terminal ports, the coupling inequality is "
                "proved at each power flow."
            )
        elif self.at_rest:
            notes.append("A point inside speaks of this device alone: the grid may have no such equilibrium.")
        if self.region.requirement:
            notes.append(f"The region is the one for {self.region.requirement}.")
        return tuple(notes)

    @property
    def power_units(self) -> dict[str, str]:
        """MW or Mvar, for the axes that are the terminal's P or Q."""
        return {axis.name: POWER_UNITS[axis.name] for axis in self.axes if axis.is_power}

    def project(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Where these operating points of the given region lie on the axes."""
        parameters = np.broadcast_to(parameters, (len(points), parameters.shape[-1]))
        tables = {AxisKind.COORDINATE: points, AxisKind.PARAMETER: parameters}
        if self.at_rest:
            tables[AxisKind.TERMINAL] = _terminal(self._given.subsystem, parameters, points)
        return np.column_stack([tables[axis.kind][:, axis.place] for axis in self._given_axes])

    def points(self, values: np.ndarray) -> Points:
        """For each row of values. A point is NaN where the device has no rest at which its model is true."""
        if self.at_rest:
            return Points.joined([self._rests.points(part) for part in _in_parts(values)])
        result = Points(self.point[None], self.region.subsystem.parameters[None]).repeated(len(values))
        result.values[:, [axis.place for axis in self.axes]] = values
        return result

    def compilable(self, pilot: np.ndarray) -> Compilable | None:
        """The inequality over axes at rest, for values like `pilot`'s. A user's model may have none."""
        formula = self._rests.formula(pilot)
        return placed(self.region, formula, self._rests.further, self.start) if formula else None

    def margins(self, values: np.ndarray, backend: str | None = None) -> np.ndarray:
        """The last axis of `values` runs over the axes. With no `backend`, no kernel is compiled."""
        rows = values.reshape(-1, len(self.axes))
        if self.own_storage:
            return self._with_own_storage(rows).reshape(values.shape[:-1])
        if backend and not self.at_rest:
            return self.region.margin(self.points(rows).values, backend).reshape(values.shape[:-1])
        compiled = len(rows) >= _FEWEST_FOR_A_KERNEL if backend == "auto" else backend != "reference"
        if backend and compiled and (kernel := self.compilable(rows[:: 1 + len(rows) // _ROWS_AT_ONCE])):
            return kernel.backend(backend).margin(kernel.numbers, rows).reshape(values.shape[:-1])
        parts = map(self.points, _in_parts(rows))
        return np.concatenate(
            [plain_margins(self.region, part.parameters, part.values).values for part in parts]
        ).reshape(values.shape[:-1])

    def _with_own_storage(self, rows: np.ndarray) -> np.ndarray:
        """Each margin is that of the best storage matrix that was found. One within rounding is outside."""
        found = [
            with_own_storage(self.region, part.parameters, part.values).margins
            for part in map(self.points, _in_parts(rows))
        ]
        values, clear = map(np.concatenate, zip(*found, strict=True))
        return np.where(clear, values, np.minimum(values, -np.finfo(float).tiny))

    def reserves(self, values: np.ndarray) -> np.ndarray:
        """Against the centre, with nothing to compile."""
        points = self.points(np.vstack([self.start, values.reshape(-1, len(self.axes))]))
        return reserves(self.region, points.parameters, points.values).reshape(values.shape[:-1])


def true_axes(
    region: Region, names: Sequence[str], at: ArrayLike | None = None, *, own_storage: bool = False
) -> Axes:
    """As `Axes`, but refused where the region's model is true nowhere along them."""
    if fault := region_fault(region.subsystem):
        raise InputError(f"{quoted(region.name)} {fault}")
    space = Axes(region, names, at, own_storage=own_storage)
    if space.at_rest:
        beside = (
            space.start + space.scale * np.random.default_rng(0).normal(size=(64, len(space.axes))) * _NEARBY
        )
        if np.isnan(space.points(beside).values).all():
            raise InputError(
                f"{quoted(region.name)} has no rest along these axes at which one model is true: "
                "it may be at or past a limit, or exactly at a dead band's edge or a curve's corner"
            )
    return space


def _in_parts(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, max(1, -(-len(rows) // _ROWS_AT_ONCE)))


def _terminal(subsystem: Subsystem, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
    """P, Q, |V| and the angle, for each point."""
    u = points[:, -2:] @ [1, 1j]
    y = subsystem.structure.evaluate(parameters, points)[:, -2:] @ [1, 1j]
    voltage, drawn = (u, y) if subsystem.device.port == "voltage" else (y, u)
    power = -voltage * drawn.conj()
    return np.column_stack([power.real, power.imag, np.abs(voltage), np.angle(voltage)])


def axis_named(region: Region, name: str) -> Axis:
    """A coordinate goes before a parameter, and that before a quantity at the terminal."""
    subsystem = region.subsystem
    parameters = subsystem.parameter_places
    coordinate = find_coordinate(region.coordinates, name)
    if coordinate is not None and (name in region.coordinates or name not in [*parameters, *_TERMINAL]):
        return Axis(*subsystem.structure.coordinates[coordinate][:2], AxisKind.COORDINATE, coordinate)
    if name in parameters:
        return Axis(name, "", AxisKind.PARAMETER, parameters[name])
    if (short := name.removeprefix("terminal ")) in _TERMINAL and subsystem.structure.states:
        return Axis(short, _TERMINAL[short], AxisKind.TERMINAL, list(_TERMINAL).index(short))
    known = [*region.coordinates, *(_TERMINAL if subsystem.structure.states else ()), *parameters]
    raise InputError(
        f"{quoted(region.name)} has no coordinate or parameter {quoted(name)}; {suggest(name, known)}"
    )
