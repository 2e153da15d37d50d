"""Carries the messages between the coordinator and the owners, and assembles the result."""

import contextlib
from typing import Any, Protocol

import numpy as np

from kras import progress
from kras.search.admm.coordinator import Coordinator
from kras.search.admm.messages import Acceptance, Offer, Request
from kras.search.admm.options import AdmmOptions
from kras.search.admm.owner import Owners
from kras.search.checkpoint import Slot
from kras.search.coupling import Coupling
from kras.search.problem import Problem, Solution

_PLAIN_ITERATIONS = 35  # most grids have passed by then; the others drift slowly, and are extrapolated
_PATIENCE = 60  # iterations in which the residual must fall


class OwnerGroup(Protocol):
    def offers(self, requests: list[Request]) -> list[Offer]: ...

    def parts(self, acceptances: list[Acceptance]) -> list[tuple[np.ndarray, np.ndarray]]: ...


class Admm(contextlib.ExitStack):
    """A solve with more scenarios goes on from the Z, Y and ρ of the one before it. `ray` may be None."""

    def __init__(self, options: AdmmOptions, plain: bool, solver: str, ray: Any) -> None:
        super().__init__()
        self._options, self._plain, self._solver, self._ray = options, plain, solver, ray
        self._coordinator: Coordinator | None = None

    def solve(self, problem: Problem, slot: Slot) -> Solution:
        options = self._options
        if self._coordinator is None:
            coupling = Coupling.of(problem.ports, problem.poles, orthonormal=not self._plain)
            self._coordinator = Coordinator(coupling, options, exact=self._plain)
        coordinator, owners, saved = self._coordinator, self._set_up(problem), slot.load()
        history: list[tuple[float, float, float]] = [
            tuple(row) for row in saved.get("history", np.empty(0)).tolist()
        ]
        coordinator.memory = saved.get("memory", np.empty(0))
        if saved:
            coordinator.Z, coordinator.Y, coordinator.rho = saved["Z"], saved["Y"], float(saved["rho"])
        with progress.task("ADMM iterations") as advance:
            while True:
                slot.save(
                    Z=coordinator.Z,
                    Y=coordinator.Y,
                    rho=coordinator.rho,
                    memory=coordinator.memory,
                    history=np.array(history),
                )
                offers = owners.offers(requests := coordinator.requests())
                slacks, weights = np.array([offer.t for offer in offers]), coordinator.weights(offers)
                accelerate = not self._plain and len(history) >= _PLAIN_ITERATIONS
                history.append((*coordinator.update(offers, accelerate=accelerate), float(slacks.min())))
                advance(1)
                if (
                    self._plain
                    and weights is None
                    and max(history[-1][:2]) < options.tolerance
                    and slacks.min() > 0
                ):
                    weights = np.ones(len(offers))  # the paper stops here; the recheck has the last word
                if weights is not None:
                    acceptances = [
                        Acceptance(request, p) for request, p in zip(requests, weights.tolist(), strict=True)
                    ]
                    return Solution(owners.parts(acceptances), len(history), history=history)
                if trouble := self._trouble(history):
                    return Solution(
                        None, len(history), np.linalg.norm(coordinator.Y, axis=(1, 2)), trouble, history
                    )

    def _trouble(self, history: list[tuple[float, float, float]]) -> str:
        residuals = [max(row[:2]) for row in history]
        if len(history) >= self._options.max_iterations:
            return f"it had not passed after {len(history)} iterations"
        if history[-1][2] == -np.inf:
            return "the solver failed in an X-update"
        if self._plain:
            return (
                "the residuals became small while an owner had no slack"
                if residuals[-1] < self._options.tolerance
                else ""
            )
        stalled = len(history) > 2 * _PATIENCE and min(residuals[-_PATIENCE:]) > 0.8 * min(
            residuals[:-_PATIENCE]
        )
        return "the owners and the network came no closer" if stalled else ""

    def _set_up(self, problem: Problem) -> OwnerGroup:
        self.close()
        if not self._ray:
            return Owners(problem.locals, self._options.t_max, self._solver)
        from kras.search.admm.actors import RemoteOwners

        return self.enter_context(RemoteOwners(self._ray, problem.locals, self._options.t_max, self._solver))
