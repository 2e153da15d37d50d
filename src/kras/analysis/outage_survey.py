"""What the steady states and the eigenvalues say of an outage, before a certificate is looked for."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from kras.grid.network import BranchName
from kras.system.cases import OutageLoading, splits
from kras.system.equations import Points
from kras.system.loading import Loading
from kras.system.remarks import Remarks
from kras.system.requirement import Requirement
from kras.system.stable_range import Obstacle, explained, missing, obstacle_at, stable_end
from kras.system.study import Study

Interval = tuple[float, float]
_SPACING = 0.025  # of load scale


class OutageVerdict(Enum):
    """What kras says of an outage. There is "no equilibrium" only where a fold was found."""

    CERTIFIED = "certified"
    NOT_CERTIFIED = "not certified"
    UNSTABLE = "unstable"
    NO_EQUILIBRIUM = "no equilibrium"
    SPLITS = "splits the grid"


@dataclass(frozen=True)
class Survey:
    """`loads` are the scales at which nothing stands against a certificate, and `reason` is what ends them.

    `stable` is what the eigenvalues say of all that was asked, where they can. `severity` is how far the
    outage moves the steady state.
    """

    verdict: OutageVerdict
    reason: str = ""
    stable: bool | None = None
    loads: Interval | None = None
    warnings: tuple[str, ...] = ()
    severity: float = 0.0


def survey_outage(loading: Loading, name: BranchName, asked: Interval, requirement: Requirement) -> Survey:
    """Of several stretches of `asked` in which all is well, it takes the one nearest to the power flow."""
    study = loading.study
    rule = loading.rule
    after = OutageLoading(loading, name)
    network = after.network
    if splits(study.network, network):
        return Survey(OutageVerdict.SPLITS)
    if network.size != study.network.size:
        return Survey(
            OutageVerdict.NOT_CERTIFIED, "it has no impedance; give it a small one to study its outage"
        )
    low, high = asked
    nearest = min(max(1.0, low), high)
    scales = np.union1d(np.linspace(low, high, 1 + int(np.ceil((high - low) / _SPACING))).round(6), nearest)
    scales = scales[np.argsort(np.abs(scales - nearest), kind="stable")].clip(low, high)
    points, found = after.at_scales(scales)
    obstacles = []
    for row in range(len(scales)):
        obstacles.append(obstacle_at(study, points[[row]] if found[row] else None, network, requirement))
        if obstacles[-1] is Obstacle.NONE:
            break
    else:
        if found[0]:
            obstacle = obstacles[0]
            reason = explained(study, obstacle, points[[0]], network, requirement)
        else:
            obstacle, reason = missing(after.absence_at(nearest))
        where = f"at {rule.scale_words(nearest)}, " if low < high else ""
        return Survey(*_judged([obstacle], where + reason), None, _warnings(study, points[found]))
    origin = float(scales[row])
    reach = []
    reasons = []
    obstacles = []
    for side, limit in (("below", low), ("above", high)):
        end = None if limit == origin else stable_end(after, limit, requirement, origin)
        reach.append(end.scale if end else origin)
        if end and end.obstacle is not Obstacle.NONE:
            obstacles.append(end.obstacle)
            reasons.append(f"{side} {rule.scale_words(end.scale)}, {end.detail}")
    inside = found & (reach[0] <= scales) & (scales <= reach[1])
    return Survey(
        *_judged(obstacles, "; ".join(reasons)),
        (reach[0], reach[1]),
        _warnings(study, points[inside]),
        float(np.linalg.norm(points.values[row] - study.equations.nominal.values[0])),
    )


def _warnings(study: Study, points: Points) -> tuple[str, ...]:
    return tuple(Remarks(study).add(points).texts(only_warnings=True))


def _judged(obstacles: list[Obstacle], reason: str) -> tuple[OutageVerdict, str, bool | None]:
    if Obstacle.MODE in obstacles:
        return OutageVerdict.UNSTABLE, reason, False
    if Obstacle.FOLD in obstacles:
        return OutageVerdict.NO_EQUILIBRIUM, reason, None
    return OutageVerdict.NOT_CERTIFIED, reason, set(obstacles) <= {Obstacle.DAMPING} or None
