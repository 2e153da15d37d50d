"""Holds a model's Jacobian against differences of f and h.

The search and the recheck get the Jacobian from the same automatic differentiation. At a kink that gives
one side's slope, or neither's, and a custom rule may give anything.
"""

import numpy as np

from kras.devices.structure import Linearisation, ModelStructure

_STEP = 1e-6  # of a coordinate's size
_LADDER = 1e-5, 1e-6, 1e-7, 1e-8
_ROUNDING = 2e-15


def derivative_faults(
    structure: ModelStructure, parameters: np.ndarray, points: np.ndarray, found: Linearisation
) -> dict[int, str]:
    """For the rows of `points` at which the Jacobian is wrong, where it is.

    `parameters` has a row for each.
    """
    # One step that moves every coordinate by another amount shows any wrong entry, short of a coincidence.
    generator = np.random.default_rng(0)
    size = points.shape[1]
    direction = generator.uniform(0.5, 1, size) * generator.choice([-1, 1], size)
    steps = (points + _STEP * direction * np.maximum(1, np.abs(points))) - points
    with np.errstate(all="ignore"):
        ahead, behind = (
            structure.evaluate(parameters, points + sign * steps) - found.outputs for sign in (1, -1)
        )
        predicted = (found.jacobians @ steps[..., None])[..., 0]
        scale = (np.abs(found.jacobians) @ np.abs(steps)[..., None])[..., 0]
        rounding = _ROUNDING * (np.abs(found.outputs) + scale / _STEP)
        agrees = np.abs((ahead - behind) / 2 - predicted) <= 1e-7 * scale + rounding
        smooth = np.abs(ahead + behind) <= 3e-5 * scale + rounding
    faults = {}
    for row in np.flatnonzero(found.valid & ~np.all(agrees & smooth, axis=1)).tolist():
        if fault := _entry_by_entry(
            structure, parameters[row], points[row], found.outputs[row], found.jacobians[row]
        ):
            faults[row] = fault
    return faults


def _entry_by_entry(
    structure: ModelStructure,
    parameters: np.ndarray,
    point: np.ndarray,
    outputs: np.ndarray,
    jacobian: np.ndarray,
) -> str | None:
    """Curvature's error shrinks with the step, and that of a kink or a false derivative does not."""
    sizes = np.maximum(1, np.abs(point))
    steps = (
        point + np.multiply.outer(np.multiply.outer([1, -1], _LADDER), sizes)
    ) - point  # side, step, coordinate
    with np.errstate(all="ignore"):
        moved = structure.evaluate(parameters, point + steps[..., None] * np.eye(len(point)))
        slopes = ((moved - outputs) / steps[..., None]).mT
        errors = np.abs(slopes - jacobian).max(axis=0)
        terms = (np.abs(jacobian) @ sizes)[:, None]
        rounding = _ROUNDING * (np.abs(outputs)[:, None] + terms) / np.abs(steps[0, :, None])
        close = np.any(errors <= 1e-4 * np.abs(jacobian) + 1e-7 * terms / sizes + rounding, axis=0)
        wrong = ~close & ~(errors[2] < 0.05 * errors[0])
    if not wrong.any():
        return None
    row, column = np.argwhere(wrong)[0]
    output = (
        f"the rate of {structure.coordinates[row].name}"
        if row < structure.states
        else f"output {row - structure.states + 1}"
    )
    above, below = slopes[:, 2, row, column]
    along = structure.coordinates[column].name
    if not abs(above - below) <= 1e-3 * (abs(above) + abs(below)):
        return (
            f"has a kink along {along}: {output} has the slope {below:.4g} below this point and "
            f"{above:.4g} above it"
        )
    return (
        f"has a false derivative along {along}: JAX gives {jacobian[row, column]:.4g} for {output}, "
        f"and differences give {above:.4g}"
    )
