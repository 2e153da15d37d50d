"""The whole grid's equations with the models that are true at one steady state."""

from kras.system.equations import Equations, Points


def true_systems(equations: Equations, point: Points) -> list[tuple[Equations, Points]]:
    """The equations and the point to linearise: one pair, or one for each side of a limit or a corner."""
    return [(equations, point)]
