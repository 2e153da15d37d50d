"""How far the load can go before a mode, a limiter, the units' limits or a fold end it."""

import functools
from dataclasses import dataclass
from enum import Enum

import numpy as np

from kras.errors import some
from kras.grid.network import Network
from kras.system.absence import Absence, Cause
from kras.system.corners import scales_with_corners
from kras.system.equations import Points
from kras.system.load_rule import LoadRule
from kras.system.loading import Loading
from kras.system.requirement import STABLE, Requirement
from kras.system.spectrum import describe_mode, spectrum_at
from kras.system.study import Study
from kras.system.walk import walk

_RESOLUTION = 0.001  # of load scale
_SCALES_AT_ONCE = 8  # a unit is put at rest at eight scales about as quickly as at one


class Obstacle(Enum):
    """What keeps a steady state from being certified, whatever the search does."""

    NONE = "the search ends"
    MODE = "a mode is not damped"
    DAMPING = "a mode is damped less than required"
    LIMITER = "a limiter acts"
    EXHAUSTED = "the units are at their limits"
    FOLD = "the equilibrium is lost at a fold"
    NO_EQUILIBRIUM = "no equilibrium was found"


@dataclass(frozen=True)
class End:
    """The last load scale at which all is well, and what lies beyond it. Its text begins with the amount."""

    scale: float
    obstacle: Obstacle
    detail: str
    rule: LoadRule = LoadRule()

    def __str__(self) -> str:
        return f"{self.rule.value(self.scale)}, where {self.detail}"


def obstacle_at(
    study: Study, point: Points | None, network: Network | None = None, requirement: Requirement = STABLE
) -> Obstacle:
    """By the limiters and the eigenvalues. `point` is None for a steady state that was not found."""
    if point is None:
        return Obstacle.NO_EQUILIBRIUM
    if study.equations.past_limits(point)[0]:
        return Obstacle.LIMITER
    spectrum = spectrum_at(study, point, network)
    if not spectrum.stable:
        return Obstacle.MODE
    return Obstacle.NONE if spectrum.meets(requirement) else Obstacle.DAMPING


def explained(
    study: Study,
    obstacle: Obstacle,
    point: Points | None,
    network: Network | None = None,
    requirement: Requirement = STABLE,
) -> str:
    """A clause that names the limiter or the mode behind what `obstacle_at` found."""
    if point is None or obstacle not in (Obstacle.LIMITER, Obstacle.MODE, Obstacle.DAMPING):
        return obstacle.value
    if obstacle is Obstacle.LIMITER:
        return f"a limiter acts: {some(study.equations.limits_reached(point), 3, ', and ')}"
    mode = spectrum_at(study, point, network).worst(requirement)
    if obstacle is Obstacle.MODE:
        return f"the grid has {describe_mode(study, point, mode, network)}"
    return (
        f"the grid lacks {requirement}: it has {describe_mode(study, point, mode, network)}, "
        f"whose damping ratio is {-100 * mode.real / abs(mode):.3g} %"
    )


def missing(absence: Absence) -> tuple[Obstacle, str]:
    """The obstacle and its clause, for a steady state that was not found."""
    known = {Cause.EXHAUSTED: Obstacle.EXHAUSTED, Cause.FOLD: Obstacle.FOLD}
    return known.get(absence.cause, Obstacle.NO_EQUILIBRIUM), str(absence)


def stable_end(loading: Loading, limit: float, requirement: Requirement = STABLE, origin: float = 1.0) -> End:
    """From `origin` towards `limit`, to where a mode first misses `requirement`, or another obstacle.

    Except on a very large grid, it looks on both sides of each corner of a model. Between those, it may step
    over a short unstable stretch.
    """
    study = loading.study
    costly = study.equations.states > 1000
    step = 0.1 if costly else 0.05 if study.equations.states > 300 else 0.025
    resolution = _RESOLUTION * (10 if costly else 1)
    failures: dict[float, tuple[Obstacle, Points | None]] = {}

    def passes(scales: np.ndarray) -> np.ndarray:
        """The scales lead away from the origin, so none after a failure matters."""
        points, found = loading.at_scales(scales)
        passed = np.zeros((len(scales), 1), bool)
        for row, scale in enumerate(scales.tolist()):
            point = points[[row]] if found[row] else None
            if (obstacle := obstacle_at(study, point, loading.network, requirement)) is not Obstacle.NONE:
                failures[scale] = obstacle, point
                break
            passed[row] = True
        return passed

    with_corners = None if costly else functools.partial(scales_with_corners, loading)
    reach = walk(
        passes,
        limit,
        step,
        resolution,
        _SCALES_AT_ONCE,
        origin=origin,
        halving=True,
        with_corners=with_corners,
    )
    good, bad = float(reach.good[0]), float(reach.bad[0])
    if np.isnan(bad):
        return End(limit, Obstacle.NONE, Obstacle.NONE.value, loading.rule)
    obstacle, point = failures[bad]
    if point is None:
        return End(good, *missing(loading.absence_at(bad)), loading.rule)
    return End(good, obstacle, explained(study, obstacle, point, loading.network, requirement), loading.rule)
