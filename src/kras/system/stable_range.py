"""How far the load can go before the eigenvalues, a limiter or the loss of the equilibrium end it."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from kras.errors import quoted, some
from kras.grid.network import Network
from kras.system.equations import Points
from kras.system.loading import Loading
from kras.system.spectrum import describe_mode, spectrum_at
from kras.system.study import Study

_RESOLUTION = 0.001  # of load scale


class Obstacle(Enum):
    NONE = "the search ends"
    MODE = "a mode is not damped"
    LIMITER = "a limiter acts"
    NO_EQUILIBRIUM = "there is no equilibrium"


@dataclass(frozen=True)
class End:
    """The last load scale at which all is well, and what lies beyond it."""

    scale: float
    obstacle: Obstacle
    detail: str

    def __str__(self) -> str:
        return f"{self.scale:g}, where {self.detail}"


def obstacle_at(study: Study, point: Points | None, network: Network | None = None) -> Obstacle:
    if point is None:
        return Obstacle.NO_EQUILIBRIUM
    if study.equations.past_limits(point)[0]:
        return Obstacle.LIMITER
    return Obstacle.NONE if spectrum_at(study, point, network).stable else Obstacle.MODE


def explained(study: Study, obstacle: Obstacle, point: Points | None, network: Network | None = None) -> str:
    if point is not None and obstacle is Obstacle.LIMITER:
        return f"a limiter acts in {some(quoted(s.name) for s in study.equations.past_limits(point)[0])}"
    if point is not None and obstacle is Obstacle.MODE:
        value = spectrum_at(study, point, network).other_values[0]
        return f"the grid has {describe_mode(study, point, value, network)}"
    return "the equilibrium is lost" if obstacle is Obstacle.NO_EQUILIBRIUM else obstacle.value


def stable_end(loading: Loading, limit: float) -> End:
    """From scale 1 towards `limit`, in steps and then by bisection.

    It may step over a short unstable stretch.
    """
    study = loading.study
    costly = study.equations.states > 1000
    step = 0.1 if costly else 0.05 if study.equations.states > 300 else 0.025
    good = 1.0
    for bad in np.linspace(1, limit, int(np.ceil(abs(limit - 1) / step)) + 1)[1:].tolist():
        if (obstacle := obstacle_at(study, point := loading.at_scale(bad))) is not Obstacle.NONE:
            break
        good = bad
    else:
        return End(limit, Obstacle.NONE, Obstacle.NONE.value)
    while abs(bad - good) > _RESOLUTION * (10 if costly else 1) * 1.001:
        middle = round((good + bad) / 2, 3)
        if middle in (round(good, 3), round(bad, 3)):
            break
        if (found := obstacle_at(study, trial := loading.at_scale(middle))) is Obstacle.NONE:
            good = middle
        else:
            bad = middle
            obstacle = found
            point = trial
    return End(round(good, 4), obstacle, explained(study, obstacle, point))
