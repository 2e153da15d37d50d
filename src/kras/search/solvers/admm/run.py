"""ADMM as a solver of one program, which holds the coordinator and the owners, and assembles the result."""

import contextlib
from typing import Any, Protocol

from kras.inequality.port import Port
from kras.search.budget import Budget
from kras.search.checkpoint import Slot
from kras.search.problem import Matrices, Problem, Solution, SolverStatus
from kras.search.solvers.admm.coordinator import Coordinator
from kras.search.solvers.admm.iteration import iterate
from kras.search.solvers.admm.messages import Acceptance, Offer, Request
from kras.search.solvers.admm.options import AdmmOptions
from kras.search.solvers.admm.owner import Owners
from kras.search.solvers.coupling import Coupling
from kras.search.solvers.cvxpy_tools import checked_solver
from kras.search.solvers.newton.interior_point import InteriorPoint

_BYTES_AN_OWNER = 1e6
_ONE_NETWORK = (
    "it agrees on supply matrices for one network, and terminal ports have another at each operating point; "
    "choose --ports common, or --method newton"
)


class OwnerGroup(Protocol):
    """The owners of all subsystems, in this process or as actors."""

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
        if len(problem.networks) > 1:
            return Solution(SolverStatus.GAVE_UP, 0, trouble=_ONE_NETWORK)
        if self._coordinator is None:
            coupling = Coupling.of(problem.networks[0], problem.port.filters, orthonormal=self.scaled)
            self._coordinator = Coordinator(coupling, self._options, exact=self._as_published)
        owners = self._set_up(problem)
        ended = iterate(self._coordinator, owners.offers, slot, budget)
        count = len(ended.history)
        if ended.trouble:
            return Solution(
                SolverStatus.GAVE_UP, count, [], self._coordinator.blame, ended.trouble, ended.history
            )
        return Solution(SolverStatus.SOLVED, count, owners.parts(ended.acceptances), history=ended.history)

    def _set_up(self, problem: Problem) -> OwnerGroup:
        self.close()
        if not self._ray:
            return Owners(problem.subsystems, self._options.t_max, self._solver)
        from kras.search.solvers.admm.actors import RemoteOwners

        return self.enter_context(
            RemoteOwners(self._ray, problem.subsystems, self._options.t_max, self._solver)
        )
