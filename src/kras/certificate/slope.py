"""A P that follows the operating point, along one coordinate or a load's scale.

At any one equilibrium such a P is a constant matrix, so the equilibrium is stable as before. Between
equilibria the storage function need not fall.
"""

from dataclasses import dataclass

import numpy as np

from kras.system.study import Subsystem

LOAD_SCALE = "scale"


@dataclass(frozen=True, eq=False)
class Slope:
    """P gains `P` times the shift: how far `along` lies from the power flow, clipped to `reach`."""

    along: str
    reach: tuple[float, float]  # the least and the greatest shift
    P: np.ndarray


def variables(subsystem: Subsystem) -> dict[str, int]:
    """What a slope may follow, and where that stands in the vector (theta, x, u)."""
    kind = subsystem.kind
    coordinates = {coordinate.name: kind.parameters + k for k, coordinate in enumerate(kind.coordinates)}
    return ({LOAD_SCALE: 0} if subsystem.is_load else {}) | coordinates


def value_of(subsystem: Subsystem, along: str, theta: np.ndarray, points: np.ndarray) -> np.ndarray:
    """At each point. `theta` broadcasts against the points' leading axes."""
    index, parameters = variables(subsystem)[along], subsystem.kind.parameters
    values = theta[..., index] if index < parameters else points[..., index - parameters]
    return np.broadcast_to(values, points.shape[:-1])


def origin(subsystem: Subsystem, along: str) -> float:
    return float(value_of(subsystem, along, subsystem.theta, subsystem.point))


def offsets(subsystem: Subsystem, along: str, theta: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The shifts, before they are clipped."""
    return value_of(subsystem, along, theta, points) - origin(subsystem, along)
