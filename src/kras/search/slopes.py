"""Chooses what a P with a slope follows, and turns a solver's two ends of P into that slope."""

from dataclasses import dataclass

import numpy as np

from kras.inequality.slope import LOAD_SCALE, Slope, offsets
from kras.system.subsystem import Subsystem

_LEAST_TRAVEL = 1e-6  # of a variable's size; over less, a slope would be mostly rounding


@dataclass(frozen=True)
class SchedulingVariable:
    """The coordinate or load scale that P follows, and how far it moves among the wanted points."""

    subsystem: Subsystem
    along: str
    reach: tuple[float, float]

    def shifts(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.clip(offsets(self.subsystem, self.along, parameters, points), *self.reach)

    def mix(self, shifts: np.ndarray) -> np.ndarray:
        """The weights of the two ends of P at each shift."""
        low, high = self.reach
        return np.column_stack([high - shifts, shifts - low]) / (high - low)

    def split(self, ends: np.ndarray) -> tuple[np.ndarray, Slope]:
        """P at the power flow, and its slope."""
        low, high = self.reach
        rise = (ends[1] - ends[0]) / (high - low)
        return ends[0] - low * rise, Slope(self.along, self.reach, rise)


def scheduling_variable(
    subsystem: Subsystem, parameters: np.ndarray, points: np.ndarray
) -> SchedulingVariable | None:
    """A load follows its scale, and a device its angle. Failing that, it is the coordinate that moves most.

    The angle comes first because the filters' states stay in the common frame while the device turns.
    """
    coordinates = subsystem.structure.coordinates
    travel = np.ptp(points, axis=0) / np.maximum(1, np.abs(subsystem.point))
    moving = [coordinates[k] for k in np.argsort(-travel, kind="stable") if travel[k] > _LEAST_TRAVEL]
    choices = [LOAD_SCALE] if subsystem.is_load else []
    if not subsystem.device.linear:
        choices += [moved.name for moved in sorted(moving, key=lambda moved: "angle" not in moved.role)]
    for along in choices:
        shifts = offsets(subsystem, along, parameters, points)
        if np.ptp(shifts) > _LEAST_TRAVEL:
            return SchedulingVariable(
                subsystem, along, (min(0.0, float(shifts.min())), max(0.0, float(shifts.max())))
            )
    return None
