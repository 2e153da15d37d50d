"""Carries the messages between the coordinator and the owners, and assembles the result."""

import contextlib
from typing import Any, Protocol

import numpy as np

from kras import progress
from kras.inequality.port import Port
from kras.search.budget import Budget
from kras.search.checkpoint import Slot
from kras.search.problem import Matrices, Problem, Solution, SolverStatus
from kras.search.solvers.admm.coordinator import Coordinator
from kras.search.solvers.admm.messages import Acceptance, Offer, Request
from kras.search.solvers.admm.options import AdmmOptions
from kras.search.solvers.admm.owner import Owners
from kras.search.solvers.coupling import Coupling
from kras.search.solvers.cvxpy_tools import checked_solver
from kras.search.solvers.newton.interior_point import InteriorPoint

_PLAIN_ITERATIONS = 35  # most grids have passed by then; the others drift slowly, and are extrapolated
_BYTES_AN_OWNER = 1e6
_PATIENCE = 60  # iterations in which the residual must fall


class OwnerGroup(Protocol):
    def offers(self, requests: list[Request]) -> list[Offer]: ...

    def parts(self, acceptances: list[Acceptance]) -> list[Matrices]: ...


class Admm(contextlib.ExitStack):
    """A solve with more scenarios goes on from the Z, Y and ρ of the one before it. `ray` may be None."""

    def __init__(self, options: AdmmOptions, solver: str | None, ray: Any, *, as_published: bool) -> None:
        super().__init__()
        self.name = "admm-plain" if as_published else "admm"
        self.scaled = not as_published
        self._as_published = as_published
        self._options = options
        self._solver = checked_solver(solver)
        self._ray = ray
        self._coordinator: Coordinator | None = None

    def keeps_every_bus(self, subsystems: int, port: Port) -> bool:
        return False

    def bytes_needed(self, subsystems: int, buses: int, port: Port, ends: int) -> float:
        return InteriorPoint().bytes_needed(subsystems, buses, port, ends) + _BYTES_AN_OWNER * subsystems

    def solve(self, problem: Problem, slot: Slot, budget: Budget) -> Solution:
        options = self._options
        if self._coordinator is None:
            (ports,) = problem.networks
            coupling = Coupling.of(ports, problem.port.filters, orthonormal=self.scaled)
            self._coordinator = Coordinator(coupling, options, exact=self._as_published)
        coordinator = self._coordinator
        owners = self._set_up(problem)
        saved = slot.load()
        history: list[tuple[float, float, float]] = [
            tuple(row) for row in saved.get("history", np.empty(0)).tolist()
        ]
        coordinator.memory = saved.get("memory", np.empty(0))
        if saved:
            coordinator.Z = saved["Z"]
            coordinator.Y = saved["Y"]
            coordinator.rho = float(saved["rho"])
        with progress.task("ADMM iterations") as advance:
            while True:
                slot.save(
                    Z=coordinator.Z,
                    Y=coordinator.Y,
                    rho=coordinator.rho,
                    memory=coordinator.memory,
                    history=np.array(history),
                )
                budget.check()
                offers = owners.offers(requests := coordinator.requests())
                slacks = np.array([offer.slack for offer in offers])
                weights = coordinator.weights(offers)
                accelerate = not self._as_published and len(history) >= _PLAIN_ITERATIONS
                history.append((*coordinator.update(offers, accelerate=accelerate), float(slacks.min())))
                advance(1)
                if (
                    self._as_published
                    and weights is None
                    and max(history[-1][:2]) < options.tolerance
                    and slacks.min() > 0
                ):
                    weights = np.ones(len(offers))  # the paper stops here; the recheck has the last word
                if weights is not None:
                    acceptances = [
                        Acceptance(request, p) for request, p in zip(requests, weights.tolist(), strict=True)
                    ]
                    return Solution(
                        SolverStatus.SOLVED, len(history), owners.parts(acceptances), history=history
                    )
                if trouble := self._trouble(history):
                    blame = np.linalg.norm(coordinator.Y, axis=(1, 2))
                    return Solution(SolverStatus.GAVE_UP, len(history), [], blame, trouble, history)

    def _trouble(self, history: list[tuple[float, float, float]]) -> str:
        residuals = [max(row[:2]) for row in history]
        if len(history) >= self._options.max_iterations:
            return f"it had not passed after {len(history)} iterations"
        if history[-1][2] == -np.inf:
            return "the solver failed on an owner's problem"
        if self._as_published:
            return (
                "its residuals became small while a device's inequality still failed"
                if residuals[-1] < self._options.tolerance
                else ""
            )
        stalled = len(history) > 2 * _PATIENCE and min(residuals[-_PATIENCE:]) > 0.8 * min(
            residuals[:-_PATIENCE]
        )
        return f"its residuals did not fall for {_PATIENCE} iterations" if stalled else ""

    def _set_up(self, problem: Problem) -> OwnerGroup:
        self.close()
        if not self._ray:
            return Owners(problem.subsystems, self._options.t_max, self._solver)
        from kras.search.solvers.admm.actors import RemoteOwners

        return self.enter_context(
            RemoteOwners(self._ray, problem.subsystems, self._options.t_max, self._solver)
        )
