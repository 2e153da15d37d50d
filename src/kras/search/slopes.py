"""Chooses what a P with a slope follows, and turns a solver's two ends of P into that slope."""

from dataclasses import dataclass

import numpy as np

from kras.certificate.slope import LOAD_SCALE, Slope, offsets
from kras.system.study import Subsystem

_LEAST_TRAVEL = 1e-6  # of a variable's size; over less, a slope would be mostly rounding


@dataclass(frozen=True)
class Track:
    """A slope before its matrix is known."""

    subsystem: Subsystem
    along: str
    reach: tuple[float, float]

    def shifts(self, theta: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.clip(offsets(self.subsystem, self.along, theta, points), *self.reach)

    def mix(self, shifts: np.ndarray) -> np.ndarray:
        """The weights of the two ends of P at each shift."""
        low, high = self.reach
        return np.column_stack([high - shifts, shifts - low]) / (high - low)

    def split(self, ends: np.ndarray) -> tuple[np.ndarray, Slope]:
        """P at the power flow, and its slope."""
        low, high = self.reach
        rise = (ends[1] - ends[0]) / (high - low)
        return ends[0] - low * rise, Slope(self.along, self.reach, rise)


def track_through(subsystem: Subsystem, theta: np.ndarray, points: np.ndarray) -> Track | None:
    """A load follows its scale, and a device its angle. Failing that, it is the coordinate that moves most.

    The angle comes first because the filters' states stay in the common frame while the device turns.
    """
    coordinates, size = subsystem.kind.coordinates, np.maximum(1, np.abs(subsystem.point))
    travel = np.ptp(points, axis=0) / size
    moving = [coordinates[k] for k in np.argsort(-travel, kind="stable") if travel[k] > _LEAST_TRAVEL]
    choices = [LOAD_SCALE] if subsystem.is_load else []
    if not subsystem.device.linear:
        choices += [moved.name for moved in sorted(moving, key=lambda moved: "angle" not in moved.role)]
    for along in choices:
        shifts = offsets(subsystem, along, theta, points)
        if np.ptp(shifts) > _LEAST_TRAVEL:
            return Track(subsystem, along, (min(0.0, float(shifts.min())), max(0.0, float(shifts.max()))))
    return None
