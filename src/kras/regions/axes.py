"""Axes that engineers think in: a device's coordinates, its parameters, and P, Q, V and angle at its
terminal.

Along a parameter or a terminal quantity the device is put at rest anew. Each point is then a verdict on that
device alone: it does not say that the grid has an equilibrium there.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kras.certificate.region import Region, find_coordinate
from kras.errors import InputError, quoted, suggest
from kras.regions.nearness import reserves
from kras.system.equations import Points
from kras.verify.local import plain_margins

_TERMINAL = {"P": "p.u.", "Q": "p.u.", "V": "p.u.", "angle": "rad"}
_ROWS_AT_ONCE = 2048


class AxisKind(Enum):
    COORDINATE = auto()
    PARAMETER = auto()
    TERMINAL = auto()


class Axis(NamedTuple):
    name: str
    unit: str
    kind: AxisKind
    place: int


class Axes:
    """Some axes through a point (x, u) of a region."""

    def __init__(self, region: Region, names: Sequence[str], at: ArrayLike | None = None) -> None:
        self.region = region
        self.point = region.point if at is None else np.asarray(at, float)
        if self.point.shape != region.point.shape:
            raise InputError(f"a point of {quoted(region.name)} is ({', '.join(region.coordinates)})")
        self.axes = [
            _axis(region, name.strip()) for name in (names.split(",") if isinstance(names, str) else names)
        ]
        if len({axis[2:] for axis in self.axes}) < len(self.axes) or not self.axes:
            raise InputError(
                "the axes must be different coordinates or parameters, "
                f"such as {', '.join(region.coordinates)}"
            )
        self.at_rest = any(axis.kind is not AxisKind.COORDINATE for axis in self.axes)
        self.centre = self.project(region.subsystem.parameters[None], self.point[None])[0]

    @property
    def scale(self) -> np.ndarray:
        """A natural size along each axis."""
        rating = max(self.region.subsystem.device.rating, abs(self.region.subsystem.power), 0.05)
        sizes = []
        for axis, value in zip(self.axes, np.abs(self.centre), strict=True):
            if axis.kind is AxisKind.PARAMETER:
                sizes.append(value or 1.0)
            else:
                sizes.append(
                    rating if axis.kind is AxisKind.TERMINAL and axis.name in "PQ" else max(1.0, value)
                )
        return np.array(sizes)

    def project(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Where these operating points lie on the axes."""
        parameters = np.broadcast_to(parameters, (len(points), parameters.shape[-1]))
        tables = {AxisKind.COORDINATE: points, AxisKind.PARAMETER: parameters}
        if self.at_rest:
            tables[AxisKind.TERMINAL] = self._terminal(parameters, points)
        return np.column_stack([tables[axis.kind][:, axis.place] for axis in self.axes])

    def _terminal(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        subsystem = self.region.subsystem
        u = points[:, -2:] @ [1, 1j]
        y = subsystem.structure.evaluate(parameters, points)[:, -2:] @ [1, 1j]
        voltage, drawn = (u, y) if subsystem.device.port == "voltage" else (y, u)
        power = -voltage * drawn.conj()
        return np.column_stack([power.real, power.imag, np.abs(voltage), np.angle(voltage)])

    def points(self, values: np.ndarray) -> Points:
        """For each row of values. A point is NaN where the device has no state at rest."""
        subsystem = self.region.subsystem
        own = Points(self.point[None], subsystem.parameters[None])
        result = own.repeated(len(values))
        if self.at_rest:
            terminal = np.repeat(self._terminal(own.parameters, own.values), len(values), axis=0)
            self._fill(terminal, AxisKind.TERMINAL, values)
            self._fill(result.parameters, AxisKind.PARAMETER, values)
            with np.errstate(all="ignore"):
                self._put_at_rest(result, terminal)
        self._fill(result.values, AxisKind.COORDINATE, values)
        return result

    def _fill(self, table: np.ndarray, kind: AxisKind, values: np.ndarray) -> None:
        for axis, column in zip(self.axes, values.T, strict=True):
            if axis.kind is kind:
                table[:, axis.place] = column

    def _put_at_rest(self, points: Points, terminal: np.ndarray) -> None:
        subsystem = self.region.subsystem
        structure = subsystem.structure
        # Most gains and time constants move no equilibrium.
        rates = structure.evaluate(points.parameters, points.values)[:, :-2]
        change = np.hstack([rates, self._terminal(points.parameters, points.values) - terminal])
        moved = np.flatnonzero(~(np.abs(change).max(axis=1) < 1e-10))
        voltages = terminal[:, 2] * np.exp(1j * terminal[:, 3])
        currents = (terminal[:, :2] @ [1, 1j] / voltages).conj()
        tunings, which = np.unique(points.parameters[moved], axis=0, return_inverse=True)
        for k, parameters in enumerate(tunings):
            rows = moved[which.ravel() == k]
            devices, states, found = structure.device(parameters).at_other_rests(
                voltages[rows], currents[rows]
            )
            u = voltages[rows] if subsystem.device.port == "voltage" else -currents[rows]
            values = np.where(found[:, None], np.column_stack([states, u.real, u.imag]), np.nan)
            points[rows] = Points(values, structure.parameter_rows(devices, len(rows)))

    def margins(self, values: np.ndarray, backend: str | None = None) -> np.ndarray:
        """The last axis of `values` runs over the axes. With no `backend`, no kernel is compiled."""
        rows = values.reshape(-1, len(self.axes))
        if backend and not self.at_rest:
            return self.region.margin(self.points(rows).values, backend).reshape(values.shape[:-1])
        parts = [self.points(part) for part in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE)]
        return np.concatenate(
            [plain_margins(self.region, part.parameters, part.values).values for part in parts]
        ).reshape(values.shape[:-1])

    def reserves(self, values: np.ndarray) -> np.ndarray:
        """Against the centre, with nothing to compile."""
        points = self.points(np.vstack([self.centre, values.reshape(-1, len(self.axes))]))
        return reserves(self.region, points.parameters, points.values).reshape(values.shape[:-1])


def _axis(region: Region, name: str) -> Axis:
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
