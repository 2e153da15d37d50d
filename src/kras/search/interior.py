"""Primal-dual Newton steps for: maximise the last unknown, with affine matrices kept positive definite.

It uses Nesterov-Todd scaling and Mehrotra's corrector. A program supplies the linear algebra, which is
where its structure pays. Each cone is kept in coordinates where slack and dual are one diagonal matrix.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

_BOUNDARY = 0.95  # how much of the way to a cone's edge a step may go
Matrices = list[np.ndarray]  # one stack of symmetric matrices for each family of cones


class Program(Protocol):
    def transform(self, changes: Matrices) -> None:
        """From now on a slack S is changeᵀ S change."""

    def apply(self, step: np.ndarray) -> Matrices:
        """How a step in the unknowns changes the slacks."""

    def adjoint(self, duals: Matrices) -> np.ndarray: ...

    def factorise(self) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse of step -> adjoint(apply(step))."""


@dataclass(frozen=True)
class Iterate:
    unknowns: np.ndarray
    duals: Matrices
    gap: float
    infeasibility: float  # the share of the first dual residual that is left

    @property
    def value(self) -> float:
        return float(self.unknowns[-1])


def iterates(program: Program, unknowns: np.ndarray, slacks: Matrices, first_gap: float) -> Iterator[Iterate]:
    """From strictly feasible `unknowns`, whose `slacks` are given. LinAlgError means precision ran out."""
    degree = sum(slack.size // slack.shape[-1] for slack in slacks)
    objective, infeasibility = np.append(np.zeros(len(unknowns) - 1), 1.0), 1.0
    duals = [first_gap / degree * np.linalg.inv(slack) for slack in slacks]
    while True:
        changes, values = zip(*map(_scaling, slacks, duals), strict=True)
        program.transform(list(changes))
        points, gap = [_diagonal(value) for value in values], sum(float(np.sum(value**2)) for value in values)
        yield Iterate(unknowns, points, gap, infeasibility)

        solve = program.factorise()
        primal = program.apply(solve(objective))
        dual = [-point - step for point, step in zip(points, primal, strict=True)]
        ranges = [
            np.linalg.eigvalsh(_relative(step, value)) for step, value in zip(primal, values, strict=True)
        ]
        ahead = (
            min(1.0, _room(min(r.min() for r in ranges))),
            min(1.0, _room(-1 - max(r.max() for r in ranges))),
        )
        left = sum(
            np.vdot(p + ahead[0] * s, p + ahead[1] * z) for p, s, z in zip(points, primal, dual, strict=True)
        )
        target = max(0.02, min(1.0, left / gap) ** 2) * gap / degree
        aims = [_aim(value, s @ z, target) for value, s, z in zip(values, primal, dual, strict=True)]

        direction = solve(objective + program.adjoint(aims))
        del solve  # its factor is the largest array
        primal = program.apply(direction)
        dual = [aim - point - step for aim, point, step in zip(aims, points, primal, strict=True)]
        forward, backward = (min(1.0, _BOUNDARY * _room(_lowest(steps, values))) for steps in (primal, dual))
        unknowns, infeasibility = unknowns + forward * direction, infeasibility * (1 - backward)
        slacks = [point + forward * step for point, step in zip(points, primal, strict=True)]
        duals = [point + backward * step for point, step in zip(points, dual, strict=True)]


def _scaling(slack: np.ndarray, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and λ with Rᵀ slack R = R⁻¹ dual R⁻ᵀ = diag(λ)."""
    factor = np.linalg.cholesky(dual)
    squares, vectors = np.linalg.eigh(factor.mT @ slack @ factor)
    if not squares.min() > 0:
        raise np.linalg.LinAlgError("a slack left its cone")
    return factor @ vectors / squares[..., None, :] ** 0.25, np.sqrt(squares)


def _aim(values: np.ndarray, product: np.ndarray, target: float) -> np.ndarray:
    second_order = (product + product.mT) / (values[..., :, None] + values[..., None, :])
    return _diagonal(target / values) - second_order


def _diagonal(values: np.ndarray) -> np.ndarray:
    return values[..., None] * np.eye(values.shape[-1])


def _relative(step: np.ndarray, values: np.ndarray) -> np.ndarray:
    return step / np.sqrt(values[..., :, None] * values[..., None, :])


def _lowest(steps: Matrices, values: tuple[np.ndarray, ...]) -> float:
    return min(
        np.linalg.eigvalsh(_relative(step, value)).min() for step, value in zip(steps, values, strict=True)
    )


def _room(lowest: float) -> float:
    return -1 / min(float(lowest), -1e-9)
