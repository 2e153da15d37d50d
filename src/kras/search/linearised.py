"""One model of one subsystem at many points, as the search's own arithmetic sees it."""

from dataclasses import dataclass

import numpy as np

from kras.inequality.matrices import rates_and_port, surplus
from kras.search.problem import LocalProblem
from kras.system.requirement import Requirement

# A point counts as failing well before its margin is zero, so that its neighbours pass too.
RESERVE = 0.25


@dataclass(frozen=True)
class Linearised:
    """`jacobians` has the axes (point, side, row, column), with zeros for the states that a side lacks.

    `maps` are those of a terminal port, or else empty. A shift is along a slope, or the share in a
    blend, or else 0.
    """

    jacobians: np.ndarray
    maps: np.ndarray
    shifts: np.ndarray

    def __len__(self) -> int:
        return len(self.shifts)

    def __getitem__(self, rows: slice | list[int] | np.ndarray) -> "Linearised":
        return Linearised(self.jacobians[rows], self.maps[rows], self.shifts[rows])

    def __add__(self, more: "Linearised") -> "Linearised":
        pairs = zip(vars(self).values(), vars(more).values(), strict=True)
        return Linearised(*map(np.concatenate, pairs))

    def spread(self, more: int) -> "Linearised":
        """The first, and up to `more` others, each as far as possible from those before it."""
        flat = np.column_stack([array.reshape(len(self), -1) for array in vars(self).values()])
        return self[far_apart(flat / (np.abs(flat).max(axis=0) + 1e-3 * np.abs(flat).max() + 1e-300), more)]


def far_apart(rows: np.ndarray, more: int) -> list[int]:
    """The number of the first row, and of up to `more` others that lie far from those before them."""
    rows = rows[:, np.ptp(rows, axis=0) > 0]
    chosen = [0]
    distance = np.full(len(rows), np.inf)
    for _ in range(more):
        distance = np.minimum(distance, np.linalg.norm(rows - rows[chosen[-1]], axis=1))
        if distance.max() < 1e-9:
            break
        chosen.append(int(np.argmax(distance)))
    return chosen


@dataclass(frozen=True)
class Setting:
    """What turns a model's Jacobians into its inequality. `present` says which states each side has."""

    poles: tuple[float, ...]
    turn: np.ndarray | None
    present: np.ndarray
    requirement: Requirement
    terminal: bool
    units: np.ndarray  # of the port's entries
    plain_units: np.ndarray  # of (u, y)
    scaled: bool
    blended: bool

    def problem(self, points: Linearised, mix: np.ndarray) -> LocalProblem:
        """With a scenario for each side of each point."""
        sides = len(self.present)
        return LocalProblem.at(
            points.jacobians.reshape(-1, *points.jacobians.shape[2:]),
            np.repeat(mix, sides, axis=0),
            self.poles,
            self.units,
            turn=self.turn,
            maps=np.repeat(points.maps, sides, axis=0) if self.terminal else None,
            plain_units=self.plain_units,
            present=np.tile(self.present, (len(points), 1)),
            requirement=self.requirement,
            scaled=self.scaled,
            blended=self.blended,
        )

    def rates_and_port(self, points: Linearised) -> tuple[np.ndarray, np.ndarray]:
        """F with the requirement, and W, in the device's own units. The axes begin (point, side)."""
        maps = points.maps[:, None] if self.terminal else None
        F, W = rates_and_port(points.jacobians, self.poles, np, self.turn, maps)
        return self.requirement.applied(F), W

    def surplus(self, points: Linearised, P: np.ndarray, X: np.ndarray, epsilon: float = 0.0) -> np.ndarray:
        """-L, with the axes (point, side, row, column). P and X are one matrix, or one for each point."""
        F, W = self.rates_and_port(points)
        P, X = (matrix if matrix.ndim == 2 else matrix[:, None] for matrix in (P, X))
        if self.present.all():
            return surplus(F, W, P, X, epsilon)
        kept = np.ones((len(self.present), F.shape[-1]))
        kept[:, : self.present.shape[1]] = self.present
        both = kept[:, :, None] * kept[:, None, :]
        states = F.shape[-2]
        matrices = surplus(F, W, P * both[:, :states, :states], X, epsilon)
        return matrices * both + (1 - kept)[:, :, None] * np.eye(F.shape[-1])
