"""The small-signal model that is true of a subsystem at each steady state."""

from dataclasses import dataclass

import numpy as np

from kras.devices.structure import ModelStructure
from kras.system.subsystem import Subsystem


@dataclass(frozen=True)
class Side:
    """One smooth model, with a row of `parameters` and of `points` (x, u) for each steady state.

    `kept` says where each of its states stands among those of the first side.
    """

    structure: ModelStructure
    parameters: np.ndarray
    points: np.ndarray
    kept: np.ndarray


@dataclass(frozen=True)
class TrueModel:
    """What holds at the steady states with the numbers `rows`.

    Exactly at a limit, at a band's edge or at a curve's corner there are several `sides`, and one storage
    matrix must serve them all. The first has every state that any has. A `fault` says why no model can be
    trusted there, in words that follow the subsystem's name.
    """

    rows: np.ndarray
    sides: tuple[Side, ...]
    fault: str = ""


def true_models(subsystem: Subsystem, parameters: np.ndarray, points: np.ndarray) -> list[TrueModel]:
    """Each row of `parameters` and `points`, as `Equations.local` gives them, belongs to exactly one."""
    own = Side(subsystem.structure, parameters, points, np.arange(subsystem.structure.states))
    return [TrueModel(np.arange(len(points)), (own,))]
