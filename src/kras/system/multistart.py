"""Looks for all the equilibria, by Newton's method from seeded random starts. It may miss some."""

import contextlib
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kras import progress
from kras.errors import InputError
from kras.system.equations import Equations, Points, equations_of
from kras.system.spectrum import loose_islands, spectrum_at
from kras.system.study import Study

_LARGEST_DENSE = 80
_BATCH = 250
_STEPS = 50
_SAME = 1e-5


@dataclass(frozen=True)
class Equilibrium:
    max_real: float
    points: dict[str, np.ndarray]  # (x, u) of every subsystem
    values: np.ndarray = field(repr=False)

    @property
    def stable(self) -> bool:
        return self.max_real < 0


def find_equilibria(study: Study, starts: int | None = None, seed: int = 0) -> list[Equilibrium]:
    """The power flow's equilibrium first, then the other stable ones, then the unstable ones."""
    equations, generator = equations_of(study), np.random.default_rng(seed)
    if loose_islands(study, equations.nominal):
        raise InputError(f"{study.name}: nothing fixes the angle, so no equilibrium is isolated")
    starts = int(np.clip(100_000 // equations.size, 100, 3000)) if starts is None else starts
    solver, found = _BatchNewton(equations), [equations.nominal.values[0]]
    with progress.task("Searching for equilibria", starts) as advance, np.errstate(all="ignore"):
        for done in range(0, starts, _BATCH):
            guesses = _guesses(study, generator, min(_BATCH, starts - done))
            for root in solver.roots(guesses):
                if np.min(np.max(np.abs(_wrapped(equations, root - np.array(found))), axis=1)) > _SAME:
                    found.append(_wrapped(equations, root))
            advance(len(guesses))
    first, *others = [_equilibrium(study, values) for values in found]
    return [
        first,
        *sorted(others, key=lambda other: (not other.stable, np.linalg.norm(other.values - first.values))),
    ]


def as_points(study: Study, values: np.ndarray) -> Points:
    nominal = equations_of(study).nominal
    return Points(
        np.array(values, ndmin=2), np.repeat(nominal.parameters, len(np.atleast_2d(values)), axis=0)
    )


def _equilibrium(study: Study, values: np.ndarray) -> Equilibrium:
    points = {subsystem.name: values[entries] for subsystem, entries in equations_of(study).entries.items()}
    return Equilibrium(spectrum_at(study, as_points(study, values)).max_real, points, values)


def _wrapped(equations: Equations, values: np.ndarray) -> np.ndarray:
    return np.where(equations.roles == "periodic angle", np.pi - (np.pi - values) % (2 * np.pi), values)


def _guesses(study: Study, generator: np.random.Generator, count: int) -> Points:
    """Each start moves the angles and voltages of a few devices, or of many."""
    equations = equations_of(study)
    guesses, roles = equations.nominal.repeated(count), equations.roles
    dynamic = [entries[:-2] for entries in equations.entries.values() if len(entries) > 2]
    share = np.minimum(1, generator.choice([1.5, 3, 6], count) / max(1, len(dynamic)))
    for entries in dynamic:
        moved = (generator.random(count) < share)[:, None]
        unit, nominal = generator.uniform(-1, 1, (count, len(entries))), guesses.values[:, entries]
        choices = [nominal + np.pi * unit, nominal + 2.5 * np.pi * unit, nominal]
        kinds = [roles[entries] == role for role in ("periodic angle", "angle", "speed")]
        changed = np.select(kinds, choices, nominal * (0.85 + 0.65 * unit))
        guesses.values[:, entries] = np.where(moved, changed, nominal)
    return guesses


class _BatchNewton:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.pattern = equations, equations.pattern
        rows, columns = self.pattern
        self.sizes = abs(equations.jacobian(equations.nominal)) @ np.maximum(
            1, np.abs(equations.nominal.values[0])
        )
        if equations.size <= _LARGEST_DENSE:
            places = (rows * equations.size + columns, np.arange(len(rows)))
            self.to_dense = sparse.csr_array((np.ones(len(rows)), places), (equations.size**2, len(rows)))

    def roots(self, points: Points) -> list[np.ndarray]:
        equations, roots = self.equations, []
        n = equations.states
        for iteration in range(_STEPS):
            residual, entries = equations.linearise(points)
            error = np.max(np.abs(residual) / self.sizes, axis=1)
            roots.extend(points.values[(error < 1e-13) & equations.physical(points.values)])
            going = (error >= 1e-13) & (error < 1e3) & np.all(np.isfinite(entries), axis=1)
            if not going.any():
                break
            points, first = points[going], n if iteration < 2 else 0  # the network settles first
            step = self._solve(entries[going], residual[going], first)
            length = np.max(np.abs(step[:, : n - first]), axis=1, initial=0, keepdims=True)
            points.values[:, first:] -= step / np.maximum(1, length)
        return roots

    def _solve(self, entries: np.ndarray, residual: np.ndarray, first: int) -> np.ndarray:
        size = self.equations.size
        if size <= _LARGEST_DENSE:
            matrices = (self.to_dense @ entries.T).T.reshape(-1, size, size)[:, first:, first:]
            with contextlib.suppress(np.linalg.LinAlgError):
                return np.linalg.solve(matrices, residual[:, first:, None])[..., 0]
        steps = np.full_like(residual[:, first:], np.nan)
        for row, values in enumerate(entries):
            matrix = sparse.csc_array((values, self.pattern), (size, size))
            with contextlib.suppress(RuntimeError):
                steps[row] = splu(matrix[first:, first:] if first else matrix).solve(residual[row, first:])
        return steps
