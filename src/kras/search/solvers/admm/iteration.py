"""ADMM's iterations, wherever the owners are: in this process, on a cluster, or behind a folder."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from kras import progress
from kras.search.budget import Budget
from kras.search.solvers.admm.coordinator import Coordinator
from kras.search.solvers.admm.messages import Acceptance, Offer, Request

_PLAIN_ITERATIONS = 35  # most grids have passed by then; the others drift slowly, and are extrapolated
_PATIENCE = 60  # iterations in which the residual must fall
History = list[tuple[float, float, float]]  # for each iteration: the residuals r and s, and the least slack


class Store(Protocol):
    """Keeps the coordinator's state, so that it can go on after it was stopped."""

    def load(self) -> dict[str, np.ndarray]: ...

    def save(self, **arrays: Any) -> None: ...


@dataclass(frozen=True)
class Ending:
    """The last `offers` with their `acceptances`, or else the `trouble`."""

    history: History
    offers: list[Offer] = field(default_factory=list)
    acceptances: list[Acceptance] = field(default_factory=list)
    trouble: str = ""


def iterate(
    coordinator: Coordinator, ask: Callable[[list[Request]], list[Offer]], store: Store, budget: Budget
) -> Ending:
    """Until the offers pass, or the coordinator gives up. `ask` gets an offer for each request."""
    saved = store.load()
    history: History = [tuple(row) for row in saved.get("history", np.empty(0)).tolist()]
    coordinator.memory = saved.get("memory", np.empty(0))
    if saved:
        coordinator.Z, coordinator.Y, coordinator.rho = saved["Z"], saved["Y"], float(saved["rho"])
    with progress.task("ADMM iterations") as advance:
        while True:
            store.save(
                Z=coordinator.Z,
                Y=coordinator.Y,
                rho=coordinator.rho,
                memory=coordinator.memory,
                history=np.array(history),
            )
            budget.check()
            offers = ask(requests := coordinator.requests())
            slack = min(offer.slack for offer in offers)
            weights = coordinator.weights(offers)
            accelerate = not coordinator.exact and len(history) >= _PLAIN_ITERATIONS
            history.append((*coordinator.update(offers, accelerate=accelerate), slack))
            advance(1)
            small = max(history[-1][:2]) < coordinator.options.tolerance
            if coordinator.exact and weights is None and small and slack > 0:
                weights = np.ones(len(offers))  # the paper stops here; the recheck has the last word
            if weights is not None:
                return Ending(history, offers, list(map(Acceptance, requests, weights.tolist())))
            if trouble := _trouble(coordinator, history):
                return Ending(history, trouble=trouble)


def _trouble(coordinator: Coordinator, history: History) -> str:
    residuals = [max(row[:2]) for row in history]
    if len(history) >= coordinator.options.max_iterations:
        return f"it had not passed after {len(history)} iterations"
    if history[-1][2] == -np.inf:
        return "the solver failed on an owner's problem"
    if coordinator.exact:
        small = residuals[-1] < coordinator.options.tolerance
        return "its residuals became small while a device's inequality still failed" if small else ""
    if len(history) > 2 * _PATIENCE and min(residuals[-_PATIENCE:]) > 0.8 * min(residuals[:-_PATIENCE]):
        return f"its residuals did not fall for {_PATIENCE} iterations"
    return ""
