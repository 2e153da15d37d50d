"""The method `newton`: the whole SDP by interior-point steps, on the Kron-reduced network.

The unknowns are each P, each X + t I, and the slack t. Each P is eliminated within its own subsystem,
so the one large system holds only the X.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from kras import progress
from kras.inequality.port import Port
from kras.search.budget import Budget
from kras.search.checkpoint import Slot
from kras.search.problem import (
    LEAST_SLACK,
    Matrices,
    Problem,
    Solution,
    SolverStatus,
    answer,
    to_matrices,
    to_vectors,
)
from kras.search.solvers import primal_dual
from kras.search.solvers.coupling import Coupling
from kras.search.solvers.newton.elimination import Elimination
from kras.search.solvers.newton.local_cones import LocalCones
from kras.search.solvers.newton.newton_systems import NewtonSystems, bytes_for_system, is_dense

_MOST_STEPS = 80
_MOST_FOR_FULL_SLACK = 1_000  # unknowns; a larger problem takes less, where that will do
_CLOSE, _NEAR, _ANY = 0.3, 3.0, 1e3  # the duality gap at which to stop, in slacks
_THIN_SLACK = 100 * LEAST_SLACK  # below this the recheck needs all the slack that there is
_FIRST_SUPPLY, _FIRST_SLACK, _FIRST_GAP = -0.5, -30.0, 100.0  # far inside every cone, which saves steps
_LEAST_GAP_IN_SINGLE_PRECISION = 0.05


class InteriorPoint:
    """The default solver. It offers what `Solver` asks for."""

    name = "newton"
    scaled = True

    def keeps_every_bus(self, subsystems: int, port: Port) -> bool:
        return False

    def bytes_needed(self, subsystems: int, buses: int, port: Port, ends: int) -> float:
        cone = 2 * subsystems * (1 + port.filters)
        return 8.0 * cone * (3 * subsystems * port.size + 8 * cone) + bytes_for_system(
            subsystems, port.size, ends
        )

    def solve(self, problem: Problem, slot: Slot, budget: Budget) -> Solution:
        saved = slot.load()
        start = saved.get("unknowns")
        gap = float(saved.get("gap", _FIRST_GAP))
        steps = int(saved.get("steps", 0))
        large = len(problem.subsystems) * problem.port.unknowns > _MOST_FOR_FULL_SLACK
        hurried = large and problem.quick
        enough = _ANY if hurried else _NEAR if large and not problem.wide else _CLOSE
        # While the gap is wide, the large cone needs few digits. Single precision halves its time and memory.
        rough = (
            hurried
            and not problem.port.filters
            and not is_dense(len(problem.subsystems), problem.port.size, 1)
        )
        last = None
        trouble = f"it had not converged after {_MOST_STEPS} steps"
        infeasible = False
        finished = False
        with progress.task("Newton steps") as advance:
            try:
                while not finished:
                    rough = rough and gap > _LEAST_GAP_IN_SINGLE_PRECISION
                    program = _Program(problem, np.float32 if rough else np.float64)
                    start = program.start() if start is None else start
                    gap_before = np.inf
                    for last in primal_dual.iterates(program, start, program.slacks(start), gap):
                        infeasible = last.value + last.gap < LEAST_SLACK and last.infeasibility < 1e-6
                        close = last.gap < (enough if last.value > _THIN_SLACK else _CLOSE) * last.value
                        stalled = last.value > 0 and 0.999 < last.gap / gap_before <= 1
                        finished = infeasible or close or stalled or steps == _MOST_STEPS
                        start = last.unknowns
                        gap = gap_before = last.gap
                        if finished or (rough and gap <= _LEAST_GAP_IN_SINGLE_PRECISION):
                            break
                        slot.save(unknowns=start, gap=gap, steps=steps)
                        budget.check()
                        steps += 1
                        advance(1)
            except np.linalg.LinAlgError:
                infeasible = last is not None and last.value + last.gap < _THIN_SLACK
                trouble = "it ran out of precision"
        if last is not None and last.value > 0:
            return Solution(SolverStatus.SOLVED, steps, program.matrices(last.unknowns))
        blame = None if last is None else program.blame(last.duals)
        return Solution(
            SolverStatus.INFEASIBLE if infeasible else SolverStatus.GAVE_UP,
            steps,
            blame=blame,
            trouble=trouble,
        )


class _Group:
    """Local problems of one size, their subsystems, and where their P stand among the unknowns."""

    def __init__(self, problem: Problem, places: list[tuple[int, int]], offset: int) -> None:
        self.places = places
        self.owners = np.array([owner for owner, _ in places])
        members = [problem.subsystems[owner][k] for owner, k in places]
        self.own = members[0].own
        self.cones = LocalCones(members)
        self.span = slice(offset, offset + len(members) * self.own)


class _Program:
    def __init__(self, problem: Problem, precision: type) -> None:
        self.problem = problem
        self.systems = NewtonSystems()
        self.couplings = [
            Coupling.of(ports, problem.port.filters, precision=precision) for ports in problem.networks
        ]
        self.shape = len(problem.subsystems), problem.mix.shape[1] * problem.port.unknowns
        by_size = defaultdict(list)
        for owner, problems in enumerate(problem.subsystems):
            for k, local in enumerate(problems):
                size = local.real_form.F.shape[1:], local.own, int(np.log2(len(local.F)))
                by_size[size].append((owner, k))
        self.groups = []
        offset = self.shape[0] * self.shape[1]
        for places in by_size.values():
            self.groups.append(_Group(problem, places, offset))
            offset = self.groups[-1].span.stop
        self.size = offset + 1

    def supplies(self, vector: np.ndarray) -> np.ndarray:
        """A view of the X part."""
        return vector[: self.shape[0] * self.shape[1]].reshape(self.shape)

    def supply_matrices(self, vector: np.ndarray) -> np.ndarray:
        """With the axes (subsystem, end, row, column)."""
        port = self.problem.port
        return to_matrices(self.supplies(vector).reshape(self.shape[0], -1, port.unknowns), port.size)

    def storages(self, vector: np.ndarray, group: _Group) -> np.ndarray:
        return vector[group.span].reshape(len(group.owners), group.own)

    def start(self) -> np.ndarray:
        unknowns = np.zeros(self.size)
        self.supplies(unknowns)[:] = np.tile(
            to_vectors(_FIRST_SUPPLY * np.eye(self.problem.port.size)), self.problem.mix.shape[1]
        )
        unknowns[-1] = _FIRST_SLACK
        return unknowns

    def matrices(self, unknowns: np.ndarray) -> list[Matrices]:
        supplies = self.supply_matrices(unknowns) - unknowns[-1] * np.eye(self.problem.port.size)
        found: dict[tuple[int, int], np.ndarray] = {}
        for group in self.groups:
            found |= dict(zip(group.places, self.storages(unknowns, group), strict=True))
        return [
            answer(problems, [found[owner, k] for k in range(len(problems))], supplies[owner])
            for owner, problems in enumerate(self.problem.subsystems)
        ]

    def blame(self, duals: list[np.ndarray]) -> np.ndarray:
        shares = np.zeros(self.shape[0])
        for group, rows in zip(self.groups, self._local_adjoints(duals), strict=True):
            np.add.at(shares, group.owners, -rows[:, -1])
        return shares

    def slacks(self, unknowns: np.ndarray) -> list[np.ndarray]:
        constants = [0.0] * len(self.couplings) + [
            family.constant for group in self.groups for family in group.cones.families
        ]
        return [constant + part for constant, part in zip(constants, self.apply(unknowns), strict=True)]

    def transform(self, changes: list[np.ndarray]) -> None:
        rest = iter(changes)
        self.couplings = [coupling.transformed(next(rest)) for coupling in self.couplings]
        for group in self.groups:
            group.cones.transform([next(rest) for _ in group.cones.families])

    def apply(self, step: np.ndarray) -> list[np.ndarray]:
        mixed = np.einsum("ce,ieab->ciab", self.problem.mix, self.supply_matrices(step))
        parts = [coupling.matrix(X) for coupling, X in zip(self.couplings, mixed, strict=True)]
        for group in self.groups:
            slack = np.full(len(group.owners), step[-1])
            parts += group.cones.apply(
                np.column_stack([self.storages(step, group), self.supplies(step)[group.owners], slack])
            )
        return parts

    def adjoint(self, duals: list[np.ndarray]) -> np.ndarray:
        vector = np.zeros(self.size)
        for coupling, dual, weights in zip(self.couplings, duals, self.problem.mix, strict=False):
            self.supplies(vector)[:] += np.kron(weights, to_vectors(coupling.adjoint(dual)))
        for group, rows in zip(self.groups, self._local_adjoints(duals), strict=True):
            self.storages(vector, group)[:] = rows[:, : group.own]
            np.add.at(self.supplies(vector), group.owners, rows[:, group.own : -1])
            vector[-1] += rows[:, -1].sum()
        return vector

    def _local_adjoints(self, duals: list[np.ndarray]) -> list[np.ndarray]:
        rest = iter(duals[len(self.couplings) :])
        return [group.cones.adjoint([next(rest) for _ in group.cones.families]) for group in self.groups]

    def factorise(self) -> Callable[[np.ndarray], np.ndarray]:
        reduced = np.zeros((self.shape[0], self.shape[1] + 1, self.shape[1] + 1))
        eliminations = [Elimination(group.cones.triangular_factor(), group.own) for group in self.groups]
        for group, elimination in zip(self.groups, eliminations, strict=True):
            for owner, block in zip(group.owners, elimination.reduced, strict=True):
                reduced[owner] += block
        solve_supplies = self.systems.factorise(self.couplings, self.problem.mix, reduced[:, :-1, :-1])
        link = reduced[:, :-1, -1]  # between the X and t
        response = solve_supplies(link)
        pivot = reduced[:, -1, -1].sum() - np.vdot(link, response)

        def solve(right: np.ndarray) -> np.ndarray:
            rows = np.column_stack([self.supplies(right), np.zeros(self.shape[0])])
            halfway = []
            for group, elimination in zip(self.groups, eliminations, strict=True):
                nothing = np.zeros((len(group.owners), rows.shape[1]))
                both = elimination.forward(np.hstack([self.storages(right, group), nothing]))
                halfway.append(both[:, : group.own])
                np.add.at(rows, group.owners, both[:, group.own :])
            step = np.empty(self.size)
            step[-1] = (right[-1] + rows[:, -1].sum() - np.vdot(response, rows[:, :-1])) / pivot
            rows[:, :-1] = (solve_supplies(rows[:, :-1]) if rows[:, :-1].any() else 0) - step[-1] * response
            rows[:, -1] = step[-1]
            self.supplies(step)[:] = rows[:, :-1]
            for group, elimination, half in zip(self.groups, eliminations, halfway, strict=True):
                both = elimination.back(np.hstack([half, rows[group.owners]]))
                self.storages(step, group)[:] = both[:, : group.own]
            return step

        return solve
