"""Looks for all the equilibria, by Newton's method from seeded random starts. It may miss some."""

import contextlib
import functools
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from kras import progress
from kras.errors import InputError
from kras.newton import newton, sparse_solver
from kras.system.equations import Equations, Points
from kras.system.spectrum import spectrum_at
from kras.system.steady import SteadyStates, completed
from kras.system.study import Study
from kras.system.switching import switching_grid

_LARGEST_DENSE = 80
_BATCH = 250
_STEPS = 50
_SAME = 1e-5


@dataclass(frozen=True)
class Equilibrium:
    """One equilibrium of a study. `values` is the whole system's vector."""

    max_real: float  # without the zero of a free angle
    points: dict[str, np.ndarray]  # (x, u) of every subsystem
    values: np.ndarray = field(repr=False)

    @property
    def stable(self) -> bool:
        """Whether every mode decays."""
        return self.max_real < 0


def search_equilibria(study: Study, starts: int | None = None, seed: int = 0) -> list[Equilibrium]:
    """The power flow's equilibrium first, then the other stable ones, then the unstable ones."""
    if study.symmetry.obstacles:
        raise InputError(f"{study.name}: {study.symmetry.obstacles[0]}")
    equations = study.equations
    generator = np.random.default_rng(seed)
    starts = int(np.clip(100_000 // equations.size, 100, 3000)) if starts is None else starts
    found = [equations.nominal.values[0]]
    with progress.task("Searching for equilibria", starts) as advance:
        for done in range(0, starts, _BATCH):
            guesses = _guesses(equations, generator, min(_BATCH, starts - done))
            for root in _roots(equations, guesses):
                if np.min(np.max(np.abs(_wrapped(equations, root - np.array(found))), axis=1)) > _SAME:
                    found.append(_wrapped(equations, root))
            advance(len(guesses))
    if switching_grid(equations):
        found = found[:1] + _with_switches_acting(equations, found)
    first, *others = [_equilibrium(study, values) for values in found]
    return [
        first,
        *sorted(others, key=lambda other: (not other.stable, np.linalg.norm(other.values - first.values))),
    ]


def _with_switches_acting(equations: Equations, roots: list[np.ndarray]) -> list[np.ndarray]:
    """The roots are those of the own models. Where a limiter comes free at one, it moves or is lost."""
    steady = SteadyStates(equations)
    kept = roots[:1]
    for root in roots[1:]:
        if reached := steady.from_start(equations.at(root)):
            values = _wrapped(equations, equations.centred(reached).values[0])
            new = np.abs(_wrapped(equations, values - np.array(kept))).max(axis=1).min() > _SAME
            if new and equations.physical(values[None])[0]:
                kept.append(values)
    return kept[1:]


def _equilibrium(study: Study, values: np.ndarray) -> Equilibrium:
    points = {subsystem.name: values[entries] for subsystem, entries in study.equations.entries.items()}
    modes = spectrum_at(study, completed(study.equations, values)).other_values
    return Equilibrium(float(modes.real.max(initial=-np.inf)), points, values)


def _wrapped(equations: Equations, values: np.ndarray) -> np.ndarray:
    return np.where(equations.roles == "periodic angle", np.pi - (np.pi - values) % (2 * np.pi), values)


def _guesses(equations: Equations, generator: np.random.Generator, count: int) -> Points:
    """Each start moves the angles and voltages of a few devices, or of many."""
    guesses = equations.nominal.repeated(count)
    dynamic = [entries[:-2] for entries in equations.entries.values() if len(entries) > 2]
    share = np.minimum(1, generator.choice([1.5, 3, 6], count) / max(1, len(dynamic)))
    for entries in dynamic:
        moved = (generator.random(count) < share)[:, None]
        unit = generator.uniform(-1, 1, (count, len(entries)))
        nominal = guesses.values[:, entries]
        choices = [nominal + np.pi * unit, nominal + 2.5 * np.pi * unit, nominal]
        kinds = [equations.roles[entries] == role for role in ("periodic angle", "angle", "speed")]
        guesses.values[:, entries] = np.where(
            moved, np.select(kinds, choices, nominal * (0.85 + 0.65 * unit)), nominal
        )
    return guesses


def _roots(equations: Equations, points: Points) -> np.ndarray:
    size = equations.size
    pattern = equations.pattern
    if size <= _LARGEST_DENSE:
        places = pattern[0] * size + pattern[1], np.arange(len(pattern[0]))
        to_dense = sparse.csr_array((np.ones(len(pattern[0])), places), (size**2, len(pattern[0])))

    def solve(entries: np.ndarray, residual: np.ndarray, part: slice) -> np.ndarray:
        if size <= _LARGEST_DENSE:
            matrices = (to_dense @ entries.T).T.reshape(-1, size, size)[:, part, part]
            with contextlib.suppress(np.linalg.LinAlgError):
                return np.linalg.solve(matrices, residual[:, part, None])[..., 0]
        solvers = (
            sparse_solver(sparse.csc_array((row, pattern), (size, size))[part, part]) for row in entries
        )
        return np.array([solver(row[part]) for solver, row in zip(solvers, residual, strict=True)])

    def step(
        values: np.ndarray, residual: np.ndarray, rows: np.ndarray, part: slice = slice(None)
    ) -> np.ndarray:
        steps = np.zeros_like(values)
        steps[:, part] = solve(np.nan_to_num(equations.linearise(equations.at(values))[1]), residual, part)
        return steps / np.max(np.abs(steps[:, : equations.states]), axis=1, initial=1, keepdims=True)

    def residual(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return equations.residual(equations.at(values))

    network = slice(equations.states, equations.grid_size)  # it settles first
    newton(
        points.values,
        residual,
        functools.partial(step, part=network),
        equations.sizes,
        tolerance=1e-13,
        most_steps=2,
    )
    found = newton(points.values, residual, step, equations.sizes, tolerance=1e-13, most_steps=_STEPS)
    return equations.centred(equations.centred(points[found & equations.physical(points.values)])).values
