"""Rows of the whole system's vector, and where its parts stand in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kras.devices.structure import ModelStructure
from kras.system.subsystem import Subsystem

Rows = slice | np.ndarray | list[int]


@dataclass(frozen=True)
class Points:
    """Rows of the system's vector, each with the parameters that go with it."""

    values: np.ndarray
    parameters: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Rows) -> "Points":
        return Points(self.values[rows], self.parameters[rows])

    def __setitem__(self, rows: Rows, points: "Points") -> None:
        self.values[rows] = points.values
        self.parameters[rows] = points.parameters

    def repeated(self, count: int) -> "Points":
        """Copies of its first row."""
        return self[np.zeros(count, int)]

    @staticmethod
    def joined(parts: Sequence["Points"]) -> "Points":
        """The rows of all of them."""
        return Points(
            np.vstack([part.values for part in parts]), np.vstack([part.parameters for part in parts])
        )


@dataclass(frozen=True)
class Group:
    """The subsystems of one structure: a row of `entries` and of `slots` for each."""

    structure: ModelStructure
    entries: np.ndarray
    slots: np.ndarray
    members: list[Subsystem]

    def of(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The members' parameters and points (x, u), with the axes (point, member, entry)."""
        return points.parameters[:, self.slots], points.values[:, self.entries]


class FramedIsland(NamedTuple):
    """Where a frame and what turns under it stand in the system's vector."""

    speed: int
    turn: np.ndarray  # over the states
    pairs: np.ndarray  # the voltages and the currents
    watched: np.ndarray  # the voltages that the frame follows
    weights: np.ndarray
    reference: np.ndarray  # their phasors at the power flow
