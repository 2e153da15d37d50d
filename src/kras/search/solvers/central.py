"""The method `central`: the scenario SDP, stated in CVXPY for any solver."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from kras import progress
from kras.inequality.port import Port
from kras.search.budget import Budget
from kras.search.checkpoint import Slot
from kras.search.ports import NetworkPorts
from kras.search.problem import (
    LARGEST_P,
    LEAST_SLACK,
    P_FLOOR,
    Problem,
    Solution,
    SolverStatus,
    answer,
    symmetric_basis,
    to_matrices,
    triangular,
)
from kras.search.solvers.cvxpy_tools import as_matrix, checked_solver, combination, solved

_LARGEST_DENSE_CONE = 60  # rows, for a general solver


class Central:
    """The whole SDP in CVXPY. It offers what `Solver` asks for."""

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
        supplies = [cp.Variable((len(problem.subsystems), port.unknowns)) for _ in problem.mix.T]
        storages: list[list[Any]] = [
            [cp.Variable(local.own) if local.states else np.empty(0) for local in problems]
            for problems in problem.subsystems
        ]
        scenarios, bounds = [], []
        for k, problems in enumerate(problem.subsystems):
            cones = []
            for local, storage in zip(problems, storages[k], strict=True):
                every = cp.hstack(
                    [*([storage] if local.states else []), *(end[k] for end in supplies), slack]
                )
                pairs = zip(local.shifted_coefficients(), local.real_form.padding, strict=True)
                cones += [combination(matrices, every) + padding >> 0 for matrices, padding in pairs]
                identity = np.eye(local.states)
                for P in (as_matrix(storage[end], local.states) for end in local.ends):
                    bounds += [P >> P_FLOOR * slack * identity, P / LARGEST_P << identity]
            scenarios.append(cones)
            for X in (as_matrix(end[k], port.size) for end in supplies):
                bounds += [X >> -np.eye(port.size), X << np.eye(port.size)]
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
                return Solution(SolverStatus.GAVE_UP, 0, trouble=f"{self._solver} failed")
        steps = int(program.solver_stats.num_iters or 0)
        t = float(np.asarray(slack.value)[0])
        if t < 30 * LEAST_SLACK:  # general solvers leave about this much where there is none
            blame = [sum(np.trace(np.asarray(cone.dual_value)) for cone in own) for own in scenarios]
            return Solution(SolverStatus.INFEASIBLE, steps, blame=np.array(blame))
        ends = to_matrices(
            np.stack([np.asarray(end.value) for end in supplies], axis=1), port.size
        ) - t * np.eye(port.size)
        matrices = [
            answer(problems, [getattr(P, "value", P) for P in own], X)
            for problems, own, X in zip(problem.subsystems, storages, ends, strict=True)
        ]
        return Solution(SolverStatus.SOLVED, steps, matrices)


def _coupling(ports: NetworkPorts, port: Port) -> tuple[sparse.csr_array, int]:
    """The sparse map from every X to K, whose rows and columns are equilibrated."""
    maps = sparse.csr_array(ports.maps @ sparse.diags_array(1 / np.sqrt(ports.maps.power(2).sum(axis=0))))
    basis = sparse.csr_array(symmetric_basis(port.size).reshape(port.unknowns, -1).T)
    blocks = []
    for first in range(0, maps.shape[0], port.entries):
        T = sparse.kron(sparse.eye_array(1 + port.filters), maps[first : first + port.entries], format="csr")
        blocks.append(-sparse.kron(T.T, T.T, format="csr") @ basis)
    return sparse.hstack(blocks, format="csr"), maps.shape[1] * (1 + port.filters)
