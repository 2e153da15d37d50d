"""The whole grid's equations with the models that are true at one steady state."""

import dataclasses
import itertools
import math

from kras.system.equations import Equations, Points
from kras.system.subsystem import Subsystem
from kras.system.true_models import Side

_MOST_SYSTEMS = 16
_MOST_STATES_IN_ALL = 8000  # of the systems together, whose eigenvalues are all computed


def true_systems(equations: Equations, point: Points) -> list[tuple[Equations, Points]]:
    """The equations and the point to linearise: one pair, or one for each side of a limit or a corner.

    Where the subsystems' sides make too many combinations, these are: every subsystem on its first side,
    every one on its last, and then one at a time on another. A certificate covers every combination.
    """
    sides: dict[Subsystem, list[Subsystem]] = {}
    for subsystem in equations.entries:
        if subsystem.regimes:
            (model,) = equations.true_models(subsystem, point)
            if [side.structure for side in model.sides] != [subsystem.structure]:
                sides[subsystem] = [_on_side(subsystem, side) for side in model.sides]
    if not sides:
        return [(equations, point)]
    most = max(2, min(_MOST_SYSTEMS, _MOST_STATES_IN_ALL // max(1, equations.states)))
    systems = [
        equations.replaced({own: sides[own][k] for own, k in zip(sides, chosen, strict=True)}, point)
        for chosen in _combinations([len(options) for options in sides.values()], most)
    ]
    return [(system, system.nominal) for system in systems]


def _on_side(subsystem: Subsystem, side: Side) -> Subsystem:
    return dataclasses.replace(
        subsystem, device=side.structure.device(side.parameters[0]), point=side.points[0]
    )


def _combinations(counts: list[int], most: int) -> list[tuple[int, ...]]:
    if math.prod(counts) <= most:
        return list(itertools.product(*map(range, counts)))
    first = (0,) * len(counts)
    singly = [
        (*first[:k], side, *first[k + 1 :]) for k, count in enumerate(counts) for side in range(1, count)
    ]
    return list(dict.fromkeys([first, tuple(count - 1 for count in counts), *singly]))[:most]
