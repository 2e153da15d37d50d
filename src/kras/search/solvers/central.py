"""The method `central`: the scenario SDP, stated in CVXPY for any solver."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from kras import progress
from kras.inequality.port import Port
from kras.search.budget import Budget
from kras.search.checkpoint import Slot
from kras.search.ports import Ports
from kras.search.problem import (
    LARGEST_P,
    LEAST_SLACK,
    P_FLOOR,
    Outcome,
    Problem,
    Solution,
    symmetric_basis,
    to_matrices,
    triangular,
)
from kras.search.solvers.cvxpy_tools import as_matrix, checked_solver, combination, solved

_LARGEST_DENSE_CONE = 60  # rows, for a general solver


class Central:
    name = "central"
    scaled = True

    def __init__(self, solver: str | None) -> None:
        self._solver = checked_solver(solver)

    def keeps_every_bus(self, subsystems: int, port: Port) -> bool:
        """A frame's speed ties every machine to every other, so sparsity would gain nothing."""
        return not port.framed and 2 * subsystems * (1 + port.filters) > _LARGEST_DENSE_CONE

    def bytes_needed(self, subsystems: int, buses: int, port: Port, ends: int) -> float:
        """CVXPY states the coupling cone entry by entry. A dense one costs its solver the square of that."""
        if self.keeps_every_bus(subsystems, port):
            return 600.0 * (2 * buses * (1 + port.filters)) ** 2 * ends
        return 60.0 * triangular(2 * subsystems * (1 + port.filters)) ** 2 * ends

    def solve(self, problem: Problem, slot: Slot, budget: Budget) -> Solution:
        budget.check()
        port = problem.port
        slack = cp.Variable(1)
        supplies = [cp.Variable((len(problem.locals), port.unknowns)) for _ in problem.mix.T]
        storages: list[Any] = [
            cp.Variable(local.own) if local.states else np.empty(0) for local in problem.locals
        ]
        scenarios, bounds = [], []
        for k, local in enumerate(problem.locals):
            every = cp.hstack([*[storages[k]] * bool(local.states), *(end[k] for end in supplies), slack])
            scenarios.append([combination(matrices, every) >> 0 for matrices in local.shifted_coefficients()])
            for X in (as_matrix(end[k], port.size) for end in supplies):
                bounds += [X >> -np.eye(port.size), X << np.eye(port.size)]
            for P in (as_matrix(storages[k][end], local.states) for end in local.ends):
                bounds += [P >> P_FLOOR * slack * np.eye(local.states), P / LARGEST_P << np.eye(local.states)]
        for ports, weights in zip(problem.networks, problem.mix, strict=True):
            coupling, size = _coupling(ports, port)
            mixed = sum(
                weight * cp.vec(end, order="C")
                for weight, end in zip(weights, supplies, strict=True)
                if weight
            )
            bounds.append(cp.reshape(coupling @ mixed, (size, size), order="C") >> 0)
        program = cp.Problem(cp.Maximize(slack), [*bounds, *(cone for own in scenarios for cone in own)])
        with progress.task(f"Solving with {self._solver.title()}"):
            if not solved(program, self._solver):
                return Solution(Outcome.GAVE_UP, 0, trouble=f"{self._solver} failed")
        steps = int(program.solver_stats.num_iters or 0)
        t = float(np.asarray(slack.value)[0])
        if t < 30 * LEAST_SLACK:  # general solvers leave about this much where there is none
            blame = [sum(np.trace(np.asarray(cone.dual_value)) for cone in own) for own in scenarios]
            return Solution(Outcome.INFEASIBLE, steps, blame=np.array(blame))
        ends = to_matrices(
            np.stack([np.asarray(end.value) for end in supplies], axis=1), port.size
        ) - t * np.eye(port.size)
        triples = zip(problem.locals, storages, ends, strict=True)
        return Solution(
            Outcome.SOLVED, steps, [local.unscaled(getattr(P, "value", P), X) for local, P, X in triples]
        )


def _coupling(ports: Ports, port: Port) -> tuple[sparse.csr_array, int]:
    """The sparse map from every X to K, whose rows and columns are equilibrated."""
    maps = sparse.csr_array(ports.maps @ sparse.diags_array(1 / np.sqrt(ports.maps.power(2).sum(axis=0))))
    basis = sparse.csr_array(symmetric_basis(port.size).reshape(port.unknowns, -1).T)
    blocks = []
    for first in range(0, maps.shape[0], port.entries):
        T = sparse.kron(sparse.eye_array(1 + port.filters), maps[first : first + port.entries], format="csr")
        blocks.append(-sparse.kron(T.T, T.T, format="csr") @ basis)
    return sparse.hstack(blocks, format="csr"), maps.shape[1] * (1 + port.filters)
