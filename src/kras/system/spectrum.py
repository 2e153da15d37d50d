"""The small-signal answer at one steady state."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, splu

from kras.errors import InputError, quoted, some
from kras.grid.network import Network
from kras.system.equations import Equations, Points
from kras.system.study import Study
from kras.tabular import Tabular

LARGEST_DENSE = 4000  # states
_UNDAMPED = 1e-12  # a smaller damping ratio is rounding, and its sign says nothing
_ZERO = 1e-13  # of the largest eigenvalue
# The sparse search looks around these, which span the slow and the electromechanical modes.
_SHIFTS = (0.01, 1.0, *(0.1 + 1j * np.array([0.3, 1, 2, 3, 4, 5, 6, 7, 8, 9.5, 11, 13, 16, 20])))
_MODES_AT_A_SHIFT = 12


@dataclass(frozen=True)
class Spectrum(Tabular):
    """The eigenvalues in 1/s, largest real part first.

    `angle_modes` of them are exactly zero: there, turning every angle of an island changes nothing.
    Unless it is `complete`, it holds only what a sparse search found, which may miss a mode.
    `frequency_deviation` is that of the steady state, in Hz, for each island with no fixed angle.
    """

    values: np.ndarray
    angle_modes: int
    complete: bool = True
    frequency_deviation: tuple[float, ...] = ()
    notes: tuple[str, ...] = field(default=(), repr=False)

    @property
    def max_real(self) -> float:
        return float(np.max(self.values.real, initial=-np.inf))

    @property
    def other_values(self) -> np.ndarray:
        """All but the zeros of the angle."""
        return np.delete(self.values, np.flatnonzero(self.values == 0)[: self.angle_modes])

    @property
    def stable(self) -> bool:
        """Up to a common turn, where nothing fixes the angle."""
        return bool(np.all(self.other_values.real < 0))

    @property
    def least_damped(self) -> complex:
        """The mode with the smallest damping ratio."""
        values = self.other_values
        return complex(values[np.argmax(values.real / (np.abs(values) + 1e-300))])

    def table(self) -> tuple[list[str], list[tuple]]:
        """One of each complex pair."""
        values = [value for value in self.other_values.tolist() if value.imag >= 0]
        rows = [
            (value.real, value.imag, value.imag / (2 * np.pi), -value.real / (abs(value) or 1))
            for value in values
        ]
        return ["real (1/s)", "imaginary (rad/s)", "frequency (Hz)", "damping ratio"], rows


def spectrum_at(study: Study, point: Points, network: Network | None = None) -> Spectrum:
    equations = study.equations.on(network or study.network)
    complete = equations.states <= LARGEST_DENSE
    try:
        values = (
            np.linalg.eigvals(state_matrix(equations, point)).astype(complex)
            if complete
            else _search(equations, point)
        )
    except (RuntimeError, np.linalg.LinAlgError):
        raise InputError(
            f"{study.name}: the network's equations are singular, or a model is not finite"
        ) from None
    free = study.symmetry.free_islands
    values[np.argsort(np.abs(values))[:free]] = 0
    # With no damping or governor either, the angle's zero is double, and rounding splits it by 1e-6.
    values[np.abs(values) < (1e-6 if free else _ZERO * np.abs(values).max(initial=0))] = 0
    values.real[np.abs(values.real) < _UNDAMPED * np.abs(values)] = 0
    deviations = tuple((point.values[0, equations.grid_size :] / (2 * np.pi)).tolist())
    return Spectrum(values[np.lexsort((-values.imag, -values.real))], free, complete, deviations, study.notes)


def state_matrix(equations: Equations, point: Points) -> np.ndarray:
    jacobian = _without_frames(equations, point)
    n = equations.states
    if not n:
        return np.empty((0, 0))
    driving = np.unique(jacobian[n:, :n].nonzero()[1])
    matrix = jacobian[:n, :n].toarray()
    matrix[:, driving] -= jacobian[:n, n:] @ splu(jacobian[n:, n:]).solve(jacobian[n:, driving].toarray())
    return matrix


def _without_frames(equations: Equations, point: Points) -> sparse.csc_array:
    return equations.jacobian(point)[: equations.grid_size, : equations.grid_size]


def _resolvent(jacobian: sparse.csc_array, states: int, shift: complex) -> LinearOperator:
    """(A - shift I)⁻¹ of the state matrix A, which is never formed."""
    size = jacobian.shape[0]
    factors = splu(sparse.csc_array(jacobian - sparse.diags_array(shift * (np.arange(size) < states) + 0j)))

    def solve(vector: np.ndarray, how: str = "N") -> np.ndarray:
        return factors.solve(np.append(vector, np.zeros(size - states, complex)), how)[:states]

    return LinearOperator((states, states), solve, lambda vector: solve(vector, "H"), dtype=complex)


def _search(equations: Equations, point: Points) -> np.ndarray:
    """The modes nearest to each shift, by Arnoldi's method."""
    jacobian = _without_frames(equations, point)
    start = np.random.default_rng(0).normal(size=equations.states) + 0j
    found: list[complex] = []
    for shift in _SHIFTS:
        operator = _resolvent(jacobian, equations.states, shift)
        try:
            inverses = eigs(
                operator, _MODES_AT_A_SHIFT, v0=start, maxiter=8, ncv=50, tol=1e-9, return_eigenvectors=False
            )
        except ArpackNoConvergence as partial:  # in a cluster of well-damped modes
            inverses = partial.eigenvalues
        earlier = np.array(found, complex)
        for value in shift + 1 / inverses:
            for twin in {value, value.conjugate()} if abs(value.imag) > 1e-7 else {complex(value.real)}:
                if np.abs(earlier - twin).min(initial=1) > 1e-6 * (1 + abs(twin)) and (
                    twin == value or shift.imag or not twin.imag
                ):
                    found.append(twin)
    return np.array(found, complex)


def participants(
    study: Study, point: Points, value: complex, network: Network | None = None
) -> dict[str, float]:
    """The devices that take most part in the mode, each with its share of the participation factors."""
    equations = study.equations.on(network or study.network)
    jacobian = _without_frames(equations, point)
    for island in equations.islands:  # the frame moves the angle's own zero away, and no other mode
        row = sparse.csr_array(equations.linear_part)[[island.speed], : equations.grid_size]
        turn = sparse.csr_array(
            np.append(island.turn, np.zeros(equations.grid_size - equations.states))[:, None]
        )
        jacobian = jacobian - turn @ row * (value == 0)
    operator = _resolvent(sparse.csc_array(jacobian), equations.states, value + 1e-7 * (1 + abs(value)))
    right = left = np.random.default_rng(0).normal(size=equations.states) + 0j
    for _ in range(3):
        right = operator.matvec(right / np.linalg.norm(right))
        left = operator.rmatvec(left / np.linalg.norm(left))
    factors = np.abs(left * right) / np.abs(left * right).sum()
    shares = {
        subsystem.name: float(factors[entries[:-2]].sum()) for subsystem, entries in equations.entries.items()
    }
    names = sorted(shares, key=lambda name: -shares[name])[:5]
    return {name: shares[name] for name in names if shares[name] >= 0.1 * shares[names[0]]}


def describe(value: complex) -> str:
    real = f"{value.real:+.4g}" if value.real else "0"
    if not value.imag:
        return real
    return f"{real} ± {abs(value.imag):.4g}j ({abs(value.imag) / (2 * np.pi):.3g} Hz)"


def describe_mode(study: Study, point: Points, value: complex, network: Network | None = None) -> str:
    shares = participants(study, point, value, network)
    names = some(f"{quoted(name)} ({100 * share:.0f} %)" for name, share in shares.items())
    return f"the eigenvalue {describe(value)}, mostly in {names}"
