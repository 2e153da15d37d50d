"""Newton's method, for the power flow, for equilibria and for devices at rest."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Both take the rows that are still under way, and their numbers in the batch.
Residual = Callable[[np.ndarray, np.ndarray], np.ndarray]
Step = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # the residuals come second

_ROUNDING_FLOOR = 1e3  # an error that has stopped falling counts as solved up to this many tolerances
_DIVERGED = 1e6


def newton(
    values: np.ndarray,
    residual: Residual,
    step: Step,
    sizes: np.ndarray,
    *,
    tolerance: float,
    most_steps: int,
    contraction: float = np.inf,
    harmless: float = 0.0,
) -> np.ndarray:
    """Moves each row of `values` to a root, in place, and returns which rows got there.

    An equation holds when its residual is below `tolerance` times its entry of `sizes`. A row is given up
    when a step is over `contraction` times its shortest so far, which keeps it on the branch it began on.
    A step that is shorter than `harmless` is always taken.
    """
    found = np.zeros(len(values), bool)
    rows = np.arange(len(values))
    last_error = np.full(len(values), np.inf)
    shortest = np.full(len(values), np.inf)
    with np.errstate(all="ignore"):
        for _ in range(most_steps):
            residuals = residual(values[rows], rows)
            error = np.max(np.abs(residuals) / sizes, axis=1, initial=0)
            stalled = (error > last_error[rows] / 2) & (error < _ROUNDING_FLOOR * tolerance)
            found[rows] = (error < tolerance) | (stalled & (error >= 0.9 * last_error[rows]))
            last_error[rows] = error
            going = ~found[rows] & (error < _DIVERGED)
            rows = rows[going]
            if not len(rows):
                break
            steps = step(values[rows], residuals[going], rows)
            length = np.max(np.abs(steps) / np.maximum(1, np.abs(values[rows])), axis=1)
            going = (length < np.maximum(contraction * shortest[rows], harmless)) | (
                stalled[going] & np.isfinite(length)
            )
            shortest[rows] = np.minimum(shortest[rows], length)
            rows = rows[going]
            if not len(rows):
                break
            values[rows] -= steps[going]
    return found


def sparse_solver(matrix: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves for rows of right-hand sides.

    With a singular matrix the answers are NaN, which ends a search.
    """
    try:
        factors = splu(sparse.csc_array(matrix))
    except RuntimeError:
        return lambda rows: np.full(rows.shape, np.nan)
    return lambda rows: factors.solve(rows.T).T
