"""The central search by Newton's method, on the Kron-reduced network.

The unknowns are each P, each X + t I, and the slack t. Each P is eliminated within its own subsystem,
so the one dense system holds only the X.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from kras import progress
from kras.search import interior
from kras.search.checkpoint import Slot
from kras.search.coupling import Coupling, NewtonSystem
from kras.search.local_cones import LocalCones
from kras.search.problem import (
    LEAST_SLACK,
    LocalProblem,
    Problem,
    Solution,
    symmetric_basis,
    to_matrices,
    to_vectors,
)

_MAX_STEPS = 80
_LARGEST_BATCHED_INVERSE = 30


class _Group:
    """Subsystems of one size, and where their P stand among the unknowns."""

    def __init__(self, members: list[int], problems: list[LocalProblem], offset: int) -> None:
        self.members, self.own, self.cones = members, problems[0].own, LocalCones(problems)
        self.span = slice(offset, offset + len(members) * self.own)


class _Program:
    def __init__(self, problem: Problem) -> None:
        self.coupling = Coupling.of(problem.ports, problem.poles)
        self.shape = (self.coupling.count, len(symmetric_basis(self.coupling.port)))
        by_size, self.groups, offset = defaultdict(list), [], self.shape[0] * self.shape[1]
        for k, local in enumerate(problem.locals):
            by_size[local.states, local.own, int(np.log2(len(local.F)))].append(k)
        for members in by_size.values():
            self.groups.append(_Group(members, [problem.locals[k] for k in members], offset))
            offset = self.groups[-1].span.stop
        self.size = offset + 1

    def supplies(self, vector: np.ndarray) -> np.ndarray:
        """A view of the X part."""
        return vector[: self.shape[0] * self.shape[1]].reshape(self.shape)

    def storages(self, vector: np.ndarray, group: _Group) -> np.ndarray:
        return vector[group.span].reshape(len(group.members), group.own)

    def start(self) -> np.ndarray:
        unknowns = np.zeros(self.size)
        self.supplies(unknowns)[:] = to_vectors(-0.1 * np.eye(self.coupling.port))
        unknowns[-1] = -1.0
        return unknowns

    def slacks(self, unknowns: np.ndarray) -> list[np.ndarray]:
        constants = [0.0, *(family.constant for group in self.groups for family in group.cones.families)]
        return [constant + part for constant, part in zip(constants, self.apply(unknowns), strict=True)]

    def transform(self, changes: list[np.ndarray]) -> None:
        self.coupling, rest = self.coupling.transformed(changes[0]), iter(changes[1:])
        for group in self.groups:
            group.cones.transform([next(rest) for _ in group.cones.families])

    def apply(self, step: np.ndarray) -> list[np.ndarray]:
        supplies = self.supplies(step)
        parts = [self.coupling.matrix(to_matrices(supplies, self.coupling.port))]
        for group in self.groups:
            rows = np.column_stack(
                [self.storages(step, group), supplies[group.members], np.full(len(group.members), step[-1])]
            )
            parts += group.cones.apply(rows)
        return parts

    def adjoint(self, duals: list[np.ndarray]) -> np.ndarray:
        vector = np.zeros(self.size)
        self.supplies(vector)[:] = to_vectors(self.coupling.adjoint(duals[0]))
        for group, rows in zip(self.groups, self.local_adjoints(duals), strict=True):
            self.storages(vector, group)[:] = rows[:, : group.own]
            self.supplies(vector)[group.members] += rows[:, group.own : -1]
            vector[-1] += rows[:, -1].sum()
        return vector

    def local_adjoints(self, duals: list[np.ndarray]) -> list[np.ndarray]:
        rest = iter(duals[1:])
        return [group.cones.adjoint([next(rest) for _ in group.cones.families]) for group in self.groups]

    def factorise(self) -> Callable[[np.ndarray], np.ndarray]:
        reduced, eliminated = np.empty((self.shape[0], self.shape[1] + 1, self.shape[1] + 1)), []
        for group in self.groups:
            R, n = group.cones.triangular_factor(), group.own
            inverse = _triangular_inverse(R[:, :n, :n])
            reduced[group.members] = R[:, n:, n:].mT @ R[:, n:, n:]
            eliminated.append((inverse, inverse @ R[:, :n, n:]))
        system, link = NewtonSystem(self.coupling, reduced[:, :-1, :-1]), reduced[:, :-1, -1]
        response = system.solve(link)
        pivot = reduced[:, -1, -1].sum() - np.vdot(link, response)

        def solve(right: np.ndarray) -> np.ndarray:
            rows, step = np.column_stack([self.supplies(right), np.zeros(self.shape[0])]), np.empty(self.size)
            for group, (_, follow) in zip(self.groups, eliminated, strict=True):
                rows[group.members] -= (self.storages(right, group)[:, None] @ follow)[:, 0]
            step[-1] = (right[-1] + rows[:, -1].sum() - np.vdot(response, rows[:, :-1])) / pivot
            rows[:, :-1], rows[:, -1] = system.solve(rows[:, :-1]) - step[-1] * response, step[-1]
            self.supplies(step)[:] = rows[:, :-1]
            for group, (inverse, follow) in zip(self.groups, eliminated, strict=True):
                free = inverse @ (inverse.mT @ self.storages(right, group)[..., None])
                self.storages(step, group)[:] = (free - follow @ rows[group.members, :, None])[..., 0]
            return step

        return solve


def _triangular_inverse(upper: np.ndarray) -> np.ndarray:
    if upper.shape[-1] <= _LARGEST_BATCHED_INVERSE:
        return np.linalg.inv(upper)
    inverses, failures = zip(*map(lapack.dtrtri, upper), strict=True)
    if any(failures):
        raise np.linalg.LinAlgError("a Hessian is singular")
    return np.array(inverses)


def solve_by_newton(problem: Problem, slot: Slot, *, closeness: float = 0.3) -> Solution:
    """It stops when the slack is positive and the duality gap is within `closeness` times the slack."""
    program, saved = _Program(problem), slot.load()
    start = saved.get("unknowns", program.start())
    steps, best, trouble = int(saved.get("steps", 0)), None, f"it had not converged after {_MAX_STEPS} steps"
    with progress.task("Newton steps") as advance:
        try:
            for best in interior.iterates(
                program, start, program.slacks(start), float(saved.get("gap", 1.0))
            ):
                hopeless = best.value + best.gap < LEAST_SLACK and best.infeasibility < 1e-6
                if hopeless or best.gap < closeness * best.value or steps == _MAX_STEPS:
                    trouble = "" if hopeless else trouble
                    break
                slot.save(unknowns=best.unknowns, gap=best.gap, steps=steps)
                steps += 1
                advance(1)
        except np.linalg.LinAlgError:
            trouble = "" if best and best.value + best.gap < 100 * LEAST_SLACK else "it ran out of precision"
    if best is None:
        return Solution(None, steps, trouble=trouble)
    if best.value <= 0:
        blame = np.zeros(len(problem.locals))
        for group, rows in zip(program.groups, program.local_adjoints(best.duals), strict=True):
            blame[group.members] = -rows[:, -1]
        return Solution(None, steps, blame, trouble)
    port, matrices = program.coupling.port, {}
    supplies = to_matrices(program.supplies(best.unknowns), port) - best.value * np.eye(port)
    for group in program.groups:
        for k, own in zip(group.members, program.storages(best.unknowns, group), strict=True):
            matrices[k] = problem.locals[k].unscaled(own, supplies[k])
    return Solution([matrices[k] for k in sorted(matrices)], steps)
