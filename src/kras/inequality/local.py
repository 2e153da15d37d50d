"""One subsystem's inequality, with its numbers."""

from dataclasses import dataclass

import numpy as np

from kras.inequality.port import Port
from kras.inequality.slope import Slope
from kras.system.requirement import STABLE, Requirement
from kras.system.subsystem import Subsystem


@dataclass(frozen=True, eq=False, repr=False)
class LocalInequality:
    """A subsystem with its storage matrix P, its supply matrix X, and the port on which X acts."""

    subsystem: Subsystem
    P: np.ndarray
    X: np.ndarray
    epsilon: float
    filters: tuple[float, ...]
    slope: Slope | None = None
    turn: np.ndarray | None = None
    terminal: bool = False
    requirement: Requirement = STABLE
    base_mva: float | None = None  # of the network, for showing powers

    @property
    def name(self) -> str:
        return self.subsystem.name

    @property
    def coordinates(self) -> tuple[str, ...]:
        return tuple(coordinate.name for coordinate in self.subsystem.structure.coordinates)

    @property
    def point(self) -> np.ndarray:
        """The operating point at the power flow."""
        return self.subsystem.point.copy()

    @property
    def port(self) -> Port:
        return Port(len(self.filters), self.turn is not None, self.terminal)
