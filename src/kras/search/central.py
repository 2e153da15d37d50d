"""The central scenario SDP, stated in CVXPY for any solver."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from kras import progress
from kras.search.cones import as_matrix, combination, solved
from kras.search.problem import (
    LARGEST_P,
    LEAST_SLACK,
    P_FLOOR,
    Problem,
    Solution,
    symmetric_basis,
    to_matrices,
)


def solve_centrally(problem: Problem, solver: str) -> Solution:
    port = 4 + 4 * problem.poles
    slack, supplies = cp.Variable(1), cp.Variable((len(problem.locals), len(symmetric_basis(port))))
    unknowns: list[Any] = []
    scenarios, bounds = [], []
    for k, local in enumerate(problem.locals):
        states = local.states
        unknowns.append(cp.Variable(local.own) if states else np.empty(0))
        every = cp.hstack([unknowns[k], supplies[k], slack] if states else [supplies[k], slack])
        scenarios.append([combination(matrices, every) >> 0 for matrices in local.shifted_coefficients()])
        X = as_matrix(supplies[k], port)
        bounds += [X >> -np.eye(port), X << np.eye(port)]
        for end in local.ends:
            P = as_matrix(unknowns[k][end], states)
            bounds += [P >> P_FLOOR * slack * np.eye(states), P / LARGEST_P << np.eye(states)]
    coupling, size = _coupling(problem)
    K = cp.reshape(coupling @ cp.vec(supplies, order="C"), (size, size), order="C")
    program = cp.Problem(cp.Maximize(slack), [K >> 0, *bounds, *(cone for own in scenarios for cone in own)])
    with progress.task(f"Solving with {solver.title()}"):
        if not solved(program, solver):
            return Solution(None, 0, trouble=f"{solver} failed")
    steps, t = int(program.solver_stats.num_iters or 0), float(np.asarray(slack.value)[0])
    if t < 30 * LEAST_SLACK:  # general solvers leave about this much where there is none
        blame = [sum(np.trace(np.asarray(cone.dual_value)) for cone in own) for own in scenarios]
        return Solution(None, steps, np.array(blame))
    Xs = to_matrices(np.asarray(supplies.value), port) - t * np.eye(port)
    Ps = [getattr(P, "value", P) for P in unknowns]
    return Solution([local.unscaled(P, X) for local, P, X in zip(problem.locals, Ps, Xs, strict=True)], steps)


def _coupling(problem: Problem) -> tuple[sparse.csr_array, int]:
    """The sparse map from every X to K, whose rows and columns are equilibrated."""
    maps = problem.ports.maps
    maps = sparse.csr_array(maps @ sparse.diags_array(1 / np.sqrt(maps.power(2).sum(axis=0))))
    basis, blocks = symmetric_basis(4 + 4 * problem.poles), []
    for k in range(len(problem.locals)):
        T = sparse.kron(sparse.eye_array(1 + problem.poles), maps[4 * k : 4 * k + 4], format="csr")
        blocks.append(
            -sparse.kron(T.T, T.T, format="csr") @ sparse.csr_array(basis.reshape(len(basis), -1).T)
        )
    return sparse.hstack(blocks, format="csr"), maps.shape[1] * (1 + problem.poles)
