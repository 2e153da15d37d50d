"""A P that follows the operating point, along one coordinate or a load's scale.

At any one equilibrium such a P is a constant matrix, so the equilibrium is stable as before. Between
equilibria the storage function need not fall.
"""

from dataclasses import dataclass

import numpy as np

from kras.system.subsystem import Subsystem

LOAD_SCALE = "scale"


@dataclass(frozen=True, eq=False)
class Slope:
    """P gains `P` times the shift: how far `along` lies from the power flow, clipped to `reach`."""

    along: str
    reach: tuple[float, float]  # the least and the greatest shift
    P: np.ndarray


def variables(subsystem: Subsystem) -> dict[str, int]:
    """What a slope may follow, and where that stands in the vector (parameters, x, u)."""
    structure = subsystem.structure
    coordinates = {
        coordinate.name: structure.parameters + k for k, coordinate in enumerate(structure.coordinates)
    }
    return ({LOAD_SCALE: subsystem.scale_place} if subsystem.is_load else {}) | coordinates


def value_of(subsystem: Subsystem, along: str, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
    """At each point. `parameters` broadcasts against the points' leading axes."""
    index = variables(subsystem)[along]
    count = subsystem.structure.parameters
    values = parameters[..., index] if index < count else points[..., index - count]
    return np.broadcast_to(values, points.shape[:-1])


def origin(subsystem: Subsystem, along: str) -> float:
    """The value at the power flow of what a slope follows."""
    return float(value_of(subsystem, along, subsystem.parameters, subsystem.point))


def offsets(subsystem: Subsystem, along: str, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The shifts, before they are clipped."""
    return value_of(subsystem, along, parameters, points) - origin(subsystem, along)
