"""An owner's side: the X-update of each of its subsystems, as a CVXPY problem that is compiled once."""

import itertools

import cvxpy as cp
import numpy as np

from kras.search.problem import P_FLOOR, LocalProblem, Matrices, answer, to_matrices, to_vectors, triangular
from kras.search.solvers.admm.messages import Acceptance, Offer, Request
from kras.search.solvers.cvxpy_tools import as_matrix, combination, solved

_PULL_ON_P = 1e-8  # P costs nothing otherwise, and solvers fail on an unbounded set of optima


class Owner:
    """Its answers depend on the request alone, so a fresh copy can take the place of a lost one."""

    def __init__(self, problems: list[LocalProblem], t_max: float, solver: str) -> None:
        self._problems = problems
        self._solver = solver
        self._port = problems[0].W.shape[1]
        edges = np.cumsum([0, *(local.own for local in problems)]).tolist()
        self._spans = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._own = edges[-1]
        self._unknowns = cp.Variable(self._own + triangular(self._port))
        self._t = cp.Variable()
        X = self._unknowns[self._own :]
        self._target = cp.Parameter(X.size)
        self._price = cp.Parameter(nonneg=True)
        cones = []
        for local, span in zip(problems, self._spans, strict=True):
            own = self._unknowns[np.r_[span, self._own : self._unknowns.size]]
            for matrices, padding in zip(local.coefficients(), local.real_form.padding, strict=True):
                cones.append(combination(matrices, own) + padding >> self._t * np.eye(len(padding)))
            floor = P_FLOOR * t_max * np.eye(local.states)
            cones += [as_matrix(own[end], local.states) >> floor for end in local.ends]
        # The augmented Lagrangian divided by ρ, without its constant.
        cost = cp.sum_squares(X) / 2 - self._target @ X - self._price * self._t
        cost += _PULL_ON_P * cp.sum_squares(self._unknowns)
        self._problem = cp.Problem(cp.Minimize(cost), [*cones, self._t <= t_max])

    def offer(self, request: Request) -> Offer:
        """The supply matrix nearest to the request, for the slack that it leaves."""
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
        unknowns = acceptance.weight * np.asarray(self._unknowns.value)
        return answer(self._problems, [unknowns[span] for span in self._spans], acceptance.weight * X)


class Owners:
    """Several owners in one process."""

    def __init__(self, subsystems: list[list[LocalProblem]], t_max: float, solver: str) -> None:
        self._owners = [Owner(problems, t_max, solver) for problems in subsystems]

    def offers(self, requests: list[Request]) -> list[Offer]:
        return [owner.offer(request) for owner, request in zip(self._owners, requests, strict=True)]

    def parts(self, acceptances: list[Acceptance]) -> list[Matrices]:
        return [owner.part(acceptance) for owner, acceptance in zip(self._owners, acceptances, strict=True)]
