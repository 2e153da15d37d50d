"""The small-signal answer at one steady state."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from kras.errors import InputError, quoted, some
from kras.grid.network import Network
from kras.system.equations import Equations, Points
from kras.system.linear_model import LinearModel, leak_of, linear_models
from kras.system.requirement import STABLE, Requirement
from kras.system.sparse_search import Searched, sparse_search
from kras.system.study import Study
from kras.system.zero_modes import (
    Reduction,
    ZeroModes,
    causes_of,
    other_zeros,
    without_angles,
    without_harmless_zeros,
    zero_along,
)
from kras.tabular import Tabular

LARGEST_DENSE = 4000  # states
USUAL_LEAK = 0.01  # 1/s
_UNDAMPED = 1e-12  # a smaller damping ratio is rounding, and its sign says nothing
_SPLIT = 1e-9  # rounding turns a repeated real mode into pairs that are this near to the axis
_MAYBE_ZERO = 1e-3  # 1/s; a smaller eigenvalue gets a closer look
_SPARSE_ZERO = 1e-9  # 1/s; the sparse search resolves no slower mode


def damping_ratio(values: np.ndarray | complex) -> np.ndarray:
    """It is 1 for a mode that decays without oscillating, and 0 for a zero."""
    return -np.real(values) / (np.abs(values) + 1e-300) + 0.0


@dataclass(frozen=True)
class Spectrum(Tabular):
    """The eigenvalues in 1/s, largest real part first.

    `angle_modes` of them are exactly zero: there, turning every angle of an island changes nothing.
    `zero_modes` gives the cause of every other zero. With `harmless_set_aside`, which a study's
    `integrator_leak` asks for, the harmless ones count as little as the angle's.
    Unless it is `complete`, it holds only what a sparse search found where it `searched`.
    `frequency_deviation` is that of the steady state, in Hz, for each island with no fixed angle.
    Exactly at a limit, this is the worst side's spectrum, and a verdict counts the `other_sides` too.
    """

    values: np.ndarray
    angle_modes: int
    complete: bool = True
    frequency_deviation: tuple[float, ...] = ()
    notes: tuple[str, ...] = field(default=(), repr=False)
    zero_modes: tuple[ZeroModes, ...] = ()
    harmless_set_aside: bool = False
    searched: Searched | None = field(default=None, repr=False)
    other_sides: tuple["Spectrum", ...] = field(default=(), repr=False)

    @property
    def max_real(self) -> float:
        """The largest real part, the zeros included."""
        return float(np.max(self.values.real, initial=-np.inf))

    @property
    def harmless_zeros(self) -> int:
        """How many zeros belong to a conserved quantity, or to a state that nothing reads."""
        return sum(zeros.count for zeros in self.zero_modes if zeros.harmless)

    @property
    def other_values(self) -> np.ndarray:
        """All but the zeros of the angle, and those that the study sets aside."""
        return self.values_that_matter if self.harmless_set_aside else self.without_zeros(self.angle_modes)

    @property
    def values_that_matter(self) -> np.ndarray:
        """All but the zeros of the angle and the harmless ones."""
        return self.without_zeros(self.angle_modes + self.harmless_zeros)

    def without_zeros(self, count: int) -> np.ndarray:
        """All but `count` of the zeros."""
        return np.delete(self.values, np.flatnonzero(self.values == 0)[:count])

    @property
    def stable(self) -> bool:
        """Up to a common turn, where nothing fixes the angle."""
        return self.meets(STABLE)

    def meets(self, requirement: Requirement) -> bool:
        """Whether every one of `other_values` has the damping and the decay that are required."""
        sides = (self, *self.other_sides)
        return all(np.all(requirement.shortfall(side.other_values) < 0) for side in sides)

    def worst(self, requirement: Requirement = STABLE) -> complex:
        """The mode that misses the requirement by most, in 1/s, or else comes nearest to missing it.

        A mode that does not decay comes before any that does, and a harmless zero after any that misses.
        """
        sides = (self, *self.other_sides)
        values = np.concatenate([side.values_that_matter for side in sides])
        if not len(values) or requirement.shortfall(values).max() < 0:
            values = np.concatenate([side.other_values for side in sides])
        if not len(values):
            return complex(-np.inf)
        misses = values.real if values.real.max() >= 0 else requirement.shortfall(values)
        return complex(values[np.argmax(misses)])

    @property
    def least_damped(self) -> complex:
        """The mode with the smallest damping ratio."""
        values = self.other_values
        return complex(values[np.argmin(damping_ratio(values))])

    @property
    def least_damping(self) -> float:
        """The smallest damping ratio of the modes that matter."""
        return float(np.min(damping_ratio(self.values_that_matter), initial=1.0))

    def table(self) -> tuple[list[str], list[tuple]]:
        """One of each complex pair."""
        values = [value for value in self.other_values.tolist() if value.imag >= 0]
        rows = [
            (value.real, value.imag, value.imag / (2 * np.pi), float(damping_ratio(value)))
            for value in values
        ]
        return ["real (1/s)", "imaginary (rad/s)", "frequency (Hz)", "damping ratio"], rows


def spectrum_at(study: Study, point: Points, network: Network | None = None) -> Spectrum:
    """The spectrum of the user's own model at the steady state `point`, on `network` after an outage."""
    return worst_side(study, point, network)[1]


def worst_side(study: Study, point: Points, network: Network | None = None) -> tuple[LinearModel, Spectrum]:
    """The true model at `point`, and its spectrum. Exactly at a limit, those of the least damped side."""
    sides = [(model, spectrum_of(study, model)) for model in linear_models(study, point, network)]
    sides.sort(key=lambda side: (side[1].stable, side[1].least_damping, -side[1].worst().real))
    return sides[0][0], replace(sides[0][1], other_sides=tuple(spectrum for _, spectrum in sides[1:]))


def spectrum_of(study: Study, model: LinearModel, *, dense: bool = False) -> Spectrum:
    """With `dense`, every eigenvalue is computed, however large the grid is."""
    equations = model.equations
    free = study.symmetry.free_islands
    unframed = free - len(equations.islands)
    searched = None
    try:
        if dense or equations.states <= LARGEST_DENSE:
            values, zeros = _all_modes(model, unframed, expect_zeros=bool(leak_of(study)))
        else:
            values, zeros, searched = _some_modes(model, unframed)
    except (RuntimeError, ValueError):  # from SuperLU and from LAPACK
        raise InputError(
            f"{study.name}: the network's equations are singular, or a model is not finite"
        ) from None
    values = np.append(values, np.zeros(free + sum(zero.count for zero in zeros), complex))
    values.real[np.abs(values.real) < _UNDAMPED * np.abs(values)] = 0
    values.imag[np.abs(values.imag) < _SPLIT * np.abs(values)] = 0
    deviations = tuple((model.point.values[0, equations.grid_size :] / (2 * np.pi)).tolist())
    ordered = values[np.lexsort((-values.imag, -values.real))]
    return Spectrum(
        ordered, free, not searched, deviations, study.notes, zeros, bool(leak_of(study)), searched
    )


def _all_modes(
    model: LinearModel, unframed: int, *, expect_zeros: bool
) -> tuple[np.ndarray, tuple[ZeroModes, ...]]:
    """The eigenvalues that are not zero, and the zeros but the angle's."""
    for reduce in (without_harmless_zeros,) if expect_zeros else (without_angles, without_harmless_zeros):
        reduction = reduce(model)
        values = np.linalg.eigvals(reduction.pencil.state_matrix())
        if np.abs(values).min(initial=1) > _MAYBE_ZERO and not unframed:
            return values, reduction.zeros
    matrix, zeros = other_zeros(model, reduction, unframed)
    return (values if len(matrix) == len(values) else np.linalg.eigvals(matrix)), reduction.zeros + zeros


def _some_modes(model: LinearModel, unframed: int) -> tuple[np.ndarray, tuple[ZeroModes, ...], Searched]:
    reduction = without_harmless_zeros(model)
    values, searched = sparse_search(reduction.pencil)
    values = values[np.argsort(np.abs(values))[unframed:]]
    zeros = reduction.zeros
    if np.any(zero := np.abs(values) < _SPARSE_ZERO):
        vector = reduction.pencil.eigenvectors(0)[0][: len(reduction.kept), 0]
        zeros += (zero_along(model, reduction.kept, vector),)
    return values[~zero], zeros, searched


def state_matrix(equations: Equations, point: Points) -> np.ndarray:
    """The dense matrix A of dx/dt = A x at `point`, with no frame."""
    return LinearModel(equations, point).pencil.state_matrix()


def participants(
    study: Study, point: Points, value: complex, network: Network | None = None
) -> dict[str, float]:
    """The devices that take most part in the mode, each with its share of the participation factors."""
    model, *others = linear_models(study, point, network)
    if others:
        model = min(model, *others, key=lambda side: abs(side.pencil.eigenvalue_near(value) - value))
    # The angle's own zero would mix with any other.
    reduction = (
        without_angles(model) if value == 0 else Reduction(model.pencil, np.arange(model.pencil.states))
    )
    right, left = reduction.pencil.eigenvectors(value)
    factors = np.abs(left * right)[: len(reduction.kept), 0]
    shares: dict[str, float] = defaultdict(float)
    for state, share in zip(reduction.kept, (factors / (factors.sum() or 1)).tolist(), strict=True):
        shares[model.state_names[state][0]] += share
    names = sorted(shares, key=lambda name: -shares[name])[:5]
    return {name: shares[name] for name in names if shares[name] >= 0.1 * shares[names[0]]}


def describe(value: complex) -> str:
    """An eigenvalue for a message, with its frequency."""
    real = f"{value.real:+.4g}" if value.real else "0"
    if not value.imag:
        return real
    return f"{real} ± {abs(value.imag):.4g}j ({abs(value.imag) / (2 * np.pi):.3g} Hz)"


def describe_mode(study: Study, point: Points, value: complex, network: Network | None = None) -> str:
    """An eigenvalue for a message, with the devices that take most part in it."""
    shares = participants(study, point, value, network)
    names = some(f"{quoted(name)} ({100 * share:.0f} %)" for name, share in shares.items())
    return f"the eigenvalue {describe(value)}, mostly in {names}"


def why_it_fails(
    study: Study,
    point: Points,
    spectrum: Spectrum,
    place: str,
    network: Network | None = None,
    requirement: Requirement = STABLE,
) -> str:
    """The reason for a `spectrum` that misses the requirement at `place`, such as "at the power flow".

    It names the mode and its devices. For harmless zeros it gives the option that gets past them.
    """
    mode = spectrum.worst(requirement)
    if mode == 0:
        return f"the grid has an undamped mode {place}: {_about_zeros(spectrum, requirement)}"
    described = describe_mode(study, point, mode, network)
    if mode.real >= 0:
        return (
            f"the grid {'is unstable' if mode.real else 'has an undamped mode'} {place}: it has {described}"
        )
    damping = f"{100 * damping_ratio(mode):.4g} %"
    return f"the grid lacks {requirement} {place}: it has {described}, whose damping ratio is {damping}"


def _about_zeros(spectrum: Spectrum, requirement: Requirement) -> str:
    harmful = [zeros for zeros in spectrum.zero_modes if not zeros.harmless]
    named = harmful or spectrum.zero_modes
    count = sum(zeros.count for zeros in named)
    causes = f"it has the eigenvalue 0{f' {count} times' if count > 1 else ''}, because {causes_of(named)}"
    if harmful:
        return causes
    others = "Every other mode" if spectrum.complete else "Every other mode that a sparse search found"
    return f"{causes}. {others} decays. {leak_advice(requirement)}"


def leak_advice(requirement: Requirement = STABLE) -> str:
    """How to get a certificate in spite of harmless zeros. The leak must be faster than a required decay."""
    rate = f"{max(USUAL_LEAK, 2 * requirement.decay):g}"
    return (
        f"For a verdict on the other modes, give init or run --integrator-leak {rate}, "
        f"or put integrator_leak = {rate} at the top of the study"
    )
