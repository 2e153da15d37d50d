"""What the CVXPY models share."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from kras.errors import InputError, quoted, suggest
from kras.search.problem import symmetric_basis

_SETTINGS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"accept_unknown": True},
    "SCS": {"eps": 1e-7, "max_iters": 50_000},
}


def checked_solver(name: str | None) -> str:
    """CVXPY's name of an installed solver that takes semidefinite programs."""
    if name is None:
        return "CLARABEL"
    if name.upper() not in cp.installed_solvers():
        raise InputError(
            f"the solver {quoted(name)} is not installed; {suggest(name, cp.installed_solvers())}"
        )
    try:
        cp.Problem(cp.Minimize(0), [cp.Variable((2, 2), symmetric=True) >> 0]).get_problem_data(name.upper())
    except cp.SolverError:
        raise InputError(f"the solver {quoted(name)} does not solve semidefinite programs") from None
    return name.upper()


def combination(matrices: np.ndarray, weights: cp.Expression) -> cp.Expression:
    """The sum of the matrices, each times its weight."""
    return cp.reshape(matrices.reshape(len(matrices), -1).T @ weights, matrices.shape[1:], order="C")


def as_matrix(vector: cp.Expression, size: int) -> cp.Expression:
    """The symmetric matrix with these weights on `symmetric_basis`."""
    return combination(symmetric_basis(size), vector)


def solved(problem: cp.Problem, solver: str) -> bool:
    """Whether there are values to look at. The status is no evidence either way."""
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver, warm_start=False, **_SETTINGS.get(solver, {}))
    except cp.SolverError:
        return False
    return all(variable.value is not None for variable in problem.variables())
