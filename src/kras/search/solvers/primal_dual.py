"""Primal-dual interior-point steps for: maximise the last unknown, with affine matrices kept positive
definite.

The scaling is that of Nesterov and Todd (SIAM J. Optim. 8, 1998), and the predictor and corrector are
Mehrotra's (SIAM J. Optim. 2, 1992). A program supplies the linear algebra, which is where its structure pays.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

_BOUNDARY = 0.95  # how much of the way to a cone's edge a step may go
_LEAST_CENTRING = 0.02
_SMALLEST_FOR_LANCZOS = 400  # rows
Stacks = list[np.ndarray]  # one stack of symmetric matrices for each family of cones


class Program(Protocol):
    """The linear algebra of one semidefinite program, as the steps need it."""

    def transform(self, changes: Stacks) -> None:
        """From now on a slack S is changeᵀ S change."""

    def apply(self, step: np.ndarray) -> Stacks:
        """How a step in the unknowns changes the slacks."""

    def adjoint(self, duals: Stacks) -> np.ndarray: ...

    def factorise(self) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse of step -> adjoint(apply(step))."""


@dataclass(frozen=True)
class Iterate:
    """In the scaled coordinates, each cone's slack and dual are one diagonal matrix, with these entries."""

    unknowns: np.ndarray
    diagonals: Stacks
    gap: float
    infeasibility: float  # the share of the first dual residual that is left

    @property
    def value(self) -> float:
        return float(self.unknowns[-1])

    @property
    def duals(self) -> Stacks:
        return [
            _plus_diagonal(np.zeros((*values.shape, values.shape[-1])), values) for values in self.diagonals
        ]


def iterates(program: Program, unknowns: np.ndarray, slacks: Stacks, first_gap: float) -> Iterator[Iterate]:
    """From strictly feasible `unknowns`, whose `slacks` are given. LinAlgError means precision ran out."""
    objective = np.append(np.zeros(len(unknowns) - 1), 1.0)
    diagonals = _start_centred(program, slacks, first_gap)
    infeasibility = 1.0
    while True:
        yield Iterate(
            unknowns, diagonals, sum(float(np.sum(values**2)) for values in diagonals), infeasibility
        )

        solve = program.factorise()
        targets = _corrector_targets(diagonals, predictor=program.apply(solve(objective)))
        direction = solve(objective + program.adjoint(targets))
        del solve  # it holds the largest arrays

        slack_steps = program.apply(direction)
        dual_steps = [
            _plus_diagonal(target - step, -values)
            for target, step, values in zip(targets, slack_steps, diagonals, strict=True)
        ]
        del targets
        primal_length = min(1.0, _BOUNDARY * _longest_step(slack_steps, diagonals))
        dual_length = min(1.0, _BOUNDARY * _longest_step(dual_steps, diagonals))

        unknowns = unknowns + primal_length * direction
        infeasibility *= 1 - dual_length
        slacks = [
            _plus_diagonal(primal_length * step, values)
            for step, values in zip(slack_steps, diagonals, strict=True)
        ]
        duals = [
            _plus_diagonal(dual_length * step, values)
            for step, values in zip(dual_steps, diagonals, strict=True)
        ]
        del slack_steps, dual_steps
        changes, scaled = zip(*map(_scaling, slacks, duals), strict=True)
        del slacks, duals
        program.transform(list(changes))
        diagonals = list(scaled)
        del changes


def _start_centred(program: Program, slacks: Stacks, gap: float) -> Stacks:
    """With each dual a multiple of its slack's inverse, a Cholesky factor gives the scaling."""
    level = np.sqrt(gap / sum(slack.size // slack.shape[-1] for slack in slacks))
    program.transform([np.sqrt(level) * np.linalg.inv(np.linalg.cholesky(slack)).mT for slack in slacks])
    return [np.full(slack.shape[:-1], level, slack.dtype) for slack in slacks]


def _corrector_targets(diagonals: Stacks, predictor: Stacks) -> Stacks:
    """The predictor aims at a gap of zero. How far it gets says how much to centre, and what it neglects."""
    dual_steps = [_plus_diagonal(-step, -values) for step, values in zip(predictor, diagonals, strict=True)]
    ranges = [
        _extreme_eigenvalues(_relative(step, values))
        for step, values in zip(predictor, diagonals, strict=True)
    ]
    primal_length = min(1.0, _room(min(lowest for lowest, _ in ranges)))
    dual_length = min(1.0, _room(-1 - max(highest for _, highest in ranges)))
    gap = sum(float(np.sum(values**2)) for values in diagonals)
    predicted_gap = sum(
        np.vdot(_plus_diagonal(primal_length * slack, values), _plus_diagonal(dual_length * dual, values))
        for values, slack, dual in zip(diagonals, predictor, dual_steps, strict=True)
    )
    centring = max(_LEAST_CENTRING, min(1.0, predicted_gap / gap) ** 2)
    level = centring * gap / sum(values.size for values in diagonals)
    targets = []
    for values, slack in zip(diagonals, predictor, strict=True):
        # The dual step is -slack - diag(values), so their symmetrised product needs only a square.
        second_order = 2 * (slack.mT @ slack) / (values[..., :, None] + values[..., None, :]) + slack
        targets.append(_plus_diagonal(second_order, level / values))
    return targets


def _scaling(slack: np.ndarray, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and λ with Rᵀ slack R = R⁻¹ dual R⁻ᵀ = diag(λ)."""
    if slack.dtype == np.float32:  # NumPy would work in double precision
        factor = linalg.cholesky(dual, lower=True, check_finite=False)
        product = linalg.lapack.ssygst(slack, factor, itype=3, lower=1)[0]
        squares, vectors = linalg.eigh(product, driver="evd", overwrite_a=True, check_finite=False)
    else:
        factor = np.linalg.cholesky(dual)
        squares, vectors = np.linalg.eigh(factor.mT @ slack @ factor)
    if not squares.min() > 0:
        raise np.linalg.LinAlgError("a slack left its cone")
    return factor @ (vectors / squares[..., None, :] ** 0.25), np.sqrt(squares)


def _plus_diagonal(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """In place."""
    np.einsum("...ii->...i", matrices)[...] += values
    return matrices


def _relative(step: np.ndarray, values: np.ndarray) -> np.ndarray:
    scale = values**-0.5
    return step * scale[..., :, None] * scale[..., None, :]


def _extreme_eigenvalues(matrices: np.ndarray, *, lowest_only: bool = False) -> tuple[float, float]:
    """Of a large matrix they are found by Lanczos's method, to well within what `_BOUNDARY` leaves."""
    if matrices.ndim == 2 and len(matrices) >= _SMALLEST_FOR_LANCZOS:
        start = np.random.default_rng(0).normal(size=len(matrices)).astype(matrices.dtype)
        try:
            ends = [
                eigsh(
                    _plus_diagonal(sign * matrices, -np.ones(1)),
                    1,
                    which="SA",
                    v0=start,
                    tol=3e-3,
                    maxiter=20,
                )[0][0]
                + 1
                for sign in (1, -1)[: 2 - lowest_only]
            ]
            return ends[0], -ends[-1]
        except ArpackNoConvergence:
            pass
    values = np.linalg.eigvalsh(matrices)
    return values.min(), values.max()


def _longest_step(steps: Stacks, diagonals: Stacks) -> float:
    pairs = zip(steps, diagonals, strict=True)
    return _room(
        min(_extreme_eigenvalues(_relative(step, values), lowest_only=True)[0] for step, values in pairs)
    )


def _room(lowest: float) -> float:
    return -1 / min(float(lowest), -1e-9)
