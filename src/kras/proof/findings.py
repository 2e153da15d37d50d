"""What one part of a proof found in each of some cells."""

from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np

from kras.proof.definiteness import Definiteness
from kras.proof.roots import Root
from kras_kernels.graph.unroll import UnsupportedPrimitive

_LOOSEST, _STEEPEST = 0.25, 0.8  # of the remainder and of the slopes, beside a centre matrix of I


class Unprovable(Exception):
    """No cell is small enough. Its words follow a subsystem's name."""


def in_words(error: Unprovable | UnsupportedPrimitive) -> str:
    """They follow a subsystem's name."""
    if isinstance(error, Unprovable):
        return str(error)
    return f"uses the JAX primitive '{error.name}', which has no sound enclosure"


class Cause(IntEnum):
    """Why a cell is not proved."""

    NONE = 0
    NO_ROOT = auto()
    ASTRAY = auto()
    TORN = auto()
    LIMIT = auto()
    REGIME = auto()
    GROWING = auto()
    NOT_TURNING = auto()
    INEQUALITY = auto()
    CORNER = auto()
    COUPLING = auto()

    @property
    def words(self) -> str:
        """They follow the name of a subsystem, or "the grid"."""
        return {
            Cause.NO_ROOT: "may have no steady state there, or more than one",
            Cause.ASTRAY: "has a steady state that its equations do not pin down",
            Cause.TORN: "has a model that jumps there",
            Cause.LIMIT: "reaches a limit, or its model is not finite",
            Cause.REGIME: "has a limiter or a dead band whose regime cannot be decided",
            Cause.GROWING: "has states behind a held limiter or a dead band that may grow",
            Cause.NOT_TURNING: "does not turn with the grid",
            Cause.INEQUALITY: "comes too close to the edge of its region",
            Cause.CORNER: "is at a limit or a corner, and no storage matrix was found that serves both sides",
            Cause.COUPLING: "comes too close to failing the coupling inequality",
        }[self]


@dataclass
class Findings:
    """`causes` is zero where a cell is proved. Another should be cut into about as many parts as `cuts` says.

    A cell is `doubtful` where even its centre may fail. `tilts` has a column for each of the cells'
    coordinates, and is largest for the one along which a cut helps most.
    """

    causes: np.ndarray
    cuts: np.ndarray
    doubtful: np.ndarray
    tilts: np.ndarray | None = None

    @staticmethod
    def of(holds: np.ndarray, cause: Cause) -> "Findings":
        """For a test that passes or fails, and says no more."""
        # Only a very short cell shows that two branches meet.
        return Findings(
            np.where(holds, 0, int(cause)), np.where(holds, 0, 16.0 if cause is Cause.TORN else 4.0), ~holds
        )

    @staticmethod
    def of_root(root: Root) -> "Findings":
        """For the existence of a steady state."""
        found = Findings.of(~root.astray, Cause.ASTRAY)
        found.add(Findings.of(~root.torn, Cause.TORN))
        found.add(Findings.of(root.exists, Cause.NO_ROOT))
        return found

    @staticmethod
    def of_matrix(tested: Definiteness, cause: Cause) -> "Findings":
        """The remainder is of second order in a cell's size, and the slopes of first."""
        cuts = np.maximum(np.sqrt(tested.looseness / _LOOSEST), tested.tilts.sum(axis=1) / _STEEPEST)
        doubtful = ~np.isfinite(cuts)
        cuts = np.where(tested.holds, 0, np.where(doubtful, 4, np.maximum(cuts, 2)))
        return Findings(np.where(tested.holds, 0, int(cause)), cuts, doubtful, tested.tilts)

    @property
    def holds(self) -> np.ndarray:
        """The cells that are proved."""
        return self.causes == 0

    def improve(self, other: "Findings", rows: np.ndarray) -> None:
        """Either will do in these cells."""
        better = ~other.doubtful & (self.doubtful[rows] | (other.cuts < self.cuts[rows]))
        for own, others in zip(vars(self).values(), vars(other).values(), strict=True):
            own[rows[better]] = others[better]

    def add(self, other: "Findings", rows: np.ndarray | slice = slice(None)) -> None:
        """Both must hold in these cells. The first cause stays."""
        self.causes[rows] = np.where(self.causes[rows] == 0, other.causes, self.causes[rows])
        self.cuts[rows] = np.maximum(self.cuts[rows], other.cuts)
        self.doubtful[rows] |= other.doubtful
        if other.tilts is not None:
            if self.tilts is None:
                self.tilts = np.zeros((len(self.causes), other.tilts.shape[1]))
            self.tilts[rows] = np.maximum(self.tilts[rows], other.tilts)
