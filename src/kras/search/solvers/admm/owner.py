"""An owner's side: the X-update of each of its subsystems, as a CVXPY problem that is compiled once."""

import cvxpy as cp
import numpy as np

from kras.search.problem import P_FLOOR, LocalProblem, Matrices, to_matrices, to_vectors
from kras.search.solvers.admm.messages import Acceptance, Offer, Request
from kras.search.solvers.cvxpy_tools import as_matrix, combination, solved

_PULL_ON_P = 1e-8  # P costs nothing otherwise, and solvers fail on an unbounded set of optima


class Owner:
    """Its answers depend on the request alone, so a fresh copy can take the place of a lost one."""

    def __init__(self, local: LocalProblem, t_max: float, solver: str) -> None:
        self._local = local
        self._solver = solver
        self._port = local.W.shape[1]
        self._own = local.own
        states = local.states
        coefficients = local.coefficients()
        self._unknowns = cp.Variable(coefficients.shape[1])
        self._t = cp.Variable()
        X = self._unknowns[self._own :]
        self._target = cp.Parameter(X.size)
        self._price = cp.Parameter(nonneg=True)
        cones = [
            combination(matrices, self._unknowns) >> self._t * np.eye(matrices.shape[-1])
            for matrices in coefficients
        ]
        cones += [
            as_matrix(self._unknowns[end], states) >> P_FLOOR * t_max * np.eye(states) for end in local.ends
        ]
        # The augmented Lagrangian divided by ρ, without its constant.
        cost = cp.sum_squares(X) / 2 - self._target @ X - self._price * self._t
        cost += _PULL_ON_P * cp.sum_squares(self._unknowns)
        self._problem = cp.Problem(cp.Minimize(cost), [*cones, self._t <= t_max])

    def offer(self, request: Request) -> Offer:
        self._target.value = to_vectors(request.Z - request.Y / request.rho)
        self._price.value = 1 / request.rho
        if not solved(self._problem, self._solver):
            return Offer(request.Z, -np.inf)
        return Offer(
            to_matrices(np.asarray(self._unknowns.value)[self._own :], self._port),
            float(np.asarray(self._t.value)),
        )

    def part(self, acceptance: Acceptance) -> Matrices:
        """P and X for the certificate. They go to whoever assembles it, not to the coordinator."""
        X = self.offer(acceptance.request).X
        P = np.asarray(self._unknowns.value)[: self._own]
        return self._local.unscaled(acceptance.p * P, acceptance.p * X)


class Owners:
    """Several owners in one process."""

    def __init__(self, problems: list[LocalProblem], t_max: float, solver: str) -> None:
        self._owners = [Owner(local, t_max, solver) for local in problems]

    def offers(self, requests: list[Request]) -> list[Offer]:
        return [owner.offer(request) for owner, request in zip(self._owners, requests, strict=True)]

    def parts(self, acceptances: list[Acceptance]) -> list[Matrices]:
        return [owner.part(acceptance) for owner, acceptance in zip(self._owners, acceptances, strict=True)]
