"""One attempt at contracts: solve, add the points and the power flows that fail, and solve again."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kras import progress
from kras.analysis.compliance import points_to_check
from kras.certificate.contract import Contract
from kras.errors import quoted, some
from kras.inequality.port import Port
from kras.search.budget import Budget
from kras.search.checkpoint import Checkpoint
from kras.search.coverage import Coverage
from kras.search.device_side import DeviceSide
from kras.search.linearised import far_apart
from kras.search.networks import NetworkScenarios
from kras.search.outcome import NoCertificate, SearchStatus
from kras.search.problem import Matrices, Problem, Solution, SolverStatus
from kras.search.solvers.newton.interior_point import InteriorPoint
from kras.system.stand_ins import stand_ins
from kras.system.study import Study
from kras.system.tolerances import Tolerance
from kras.verify.contracts import OperatorsSide, judge_owner
from kras.verify.points import Status

LARGEST_X = 1e3
_MOST_ROUNDS = 30
_FIRST_NETWORKS, _NETWORKS_ADDED, _POINTS_ADDED = 150, 30, 6
_POLISHING_ROUNDS, _ROOM = 4, 0.1  # in the first rounds, a point this near the edge counts as failing


class ContractRounds:
    """Looks for the supply matrices of some `drafts`, and ends with the recheck of both sides.

    `grid` has the operator's stand-ins and power flows, and `lone` the study of each device alone.
    """

    def __init__(
        self,
        grid: Coverage,
        lone: Mapping[str, Study],
        drafts: Mapping[str, Contract],
        tolerances: tuple[Tolerance, ...],
        budget: Budget,
    ) -> None:
        self._grid, self._lone, self._drafts = grid, lone, drafts
        self._tolerances, self._budget = tolerances, budget
        self._port = Port(len(next(iter(drafts.values())).filters), bool(grid.blank.frames), terminal=True)
        count = len(grid.operating)
        self._networks = NetworkScenarios(
            grid,
            stand_ins(grid.study),
            self._port,
            np.ones((count, 1)),
            self._far_apart(np.arange(count), _FIRST_NETWORKS),
            turning=[name for name, draft in drafts.items() if draft.framed],
            scaled=True,
        )
        self._samples = {name: draft.box.samples(32) for name, draft in drafts.items()}
        self._sides = {
            name: DeviceSide(
                lone[name],
                draft,
                self._samples[name],
                len(draft.box.corners()),
                units,
                tolerances=tolerances,
                free_storage=True,
            )
            for (name, draft), units in zip(drafts.items(), self._networks.units, strict=True)
        }

    def _far_apart(self, rows: np.ndarray, more: int) -> np.ndarray:
        return rows[far_apart(self._grid.operating.points.values[rows], more)]

    def run(self) -> dict[str, Contract]:
        """It raises NoCertificate with the reason, where it finds none."""
        networks, solver = self._networks, InteriorPoint()
        failing = ["the network"]
        with progress.task("Looking for contracts") as advance:
            for number in range(_MOST_ROUNDS):
                local = [side.scenarios.problems() for side in self._sides.values()]
                problem = Problem(local, networks.networks, networks.mix, self._port)
                solution = solver.solve(problem, Checkpoint(None).slot(solver.name, ()), self._budget)
                advance(1)
                if solution.status is not SolverStatus.SOLVED:
                    raise self._failure(solution)
                contracts = self._contracts(solution.matrices)
                used = [problems[0].used for problems in local]
                reserves = [networks.add_failures(solution.matrices, used)]
                reserves += [side.add_failures() for side in self._sides.values()]
                if min(reserves) <= (_ROOM if number < _POLISHING_ROUNDS else 0):
                    continue
                failing = [quoted(name) for name, one in contracts.items() if not self._complies(one)]
                if not failing and not self._couples(contracts):
                    failing = ["the network"]
                    networks.add_failures(solution.matrices, used)
                if not failing:
                    return contracts
        raise NoCertificate(
            SearchStatus.GAVE_UP,
            f"after {_MOST_ROUNDS} rounds, operating points still fail at {some(failing)}",
        )

    def _contracts(self, answers: list[Matrices]) -> dict[str, Contract]:
        factor = LARGEST_X / max(np.abs(own.X).max() for own in answers)
        answers = [Matrices([factor * P for P in own.P], factor * own.X) for own in answers]
        for side, own in zip(self._sides.values(), answers, strict=True):
            side.scenarios.take(own)
        return {
            name: replace(draft, X=own.X[0])
            for (name, draft), own in zip(self._drafts.items(), answers, strict=True)
        }

    def _complies(self, contract: Contract) -> bool:
        """By its owner's check, and at the corners with every tolerance. What fails becomes a scenario."""
        study, side, box = self._lone[contract.name], self._sides[contract.name], contract.box
        checks = [(box.corners(), self._tolerances)] if self._tolerances else []
        for wanted, tolerances in [*checks, (points_to_check(study, contract), ())]:
            findings = judge_owner(study, contract, wanted, tolerances)
            for point, finding in zip(wanted, findings, strict=True):
                if finding.status not in (Status.COVERED, Status.OUTSIDE):
                    reason = f"at {contract.point_words(point)} of {quoted(contract.name)}, {finding.cause}"
                    raise NoCertificate(SearchStatus.NO_MODEL, reason)
            if len(failing := wanted[[not finding.covered for finding in findings]]):
                widths = np.maximum(box.high - box.low, 1e-9)
                failing = failing[far_apart(failing / widths, _POINTS_ADDED)]
                distances = np.linalg.norm((failing[:, None] - self._samples[contract.name]) / widths, axis=2)
                side.want(distances.argmin(axis=1))
                side.scenarios.add_hidden_failures(contract.epsilon)
                side.add_failures()
                return False
        return not side.scenarios.add_failures_inside_tolerances()

    def _couples(self, contracts: Mapping[str, Contract]) -> bool:
        grid = self._grid
        side = OperatorsSide(grid.study, grid.blank.frames, contracts)
        if side.fault:
            raise NoCertificate(SearchStatus.FAILED_RECHECK, side.fault)
        if len(failing := np.flatnonzero(~side.holds(grid.operating))):
            self._networks.want(self._far_apart(failing, _NETWORKS_ADDED))
        return not len(failing)

    def _failure(self, solution: Solution) -> NoCertificate:
        if solution.status is SolverStatus.GAVE_UP:
            return NoCertificate(SearchStatus.GAVE_UP, f"the solver stopped, because {solution.trouble}")
        reason = "no supply matrices fit"
        if solution.blame is not None and np.any(solution.blame > 0):
            names = list(self._drafts)
            worst = [
                k for k in np.argsort(-solution.blame)[:4] if solution.blame[k] >= solution.blame.max() / 4
            ]
            reason += f"; the devices that limit the search most are {some(quoted(names[k]) for k in worst)}"
        return NoCertificate(SearchStatus.INFEASIBLE, reason)
