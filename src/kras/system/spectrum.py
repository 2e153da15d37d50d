"""The small-signal answer at one equilibrium."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import splu

from kras.errors import InputError, notify, quoted
from kras.system.equations import Equations, Points, equations_of
from kras.system.loading import Loading
from kras.system.study import Study

_UNDAMPED = 1e-12  # a smaller damping ratio is rounding, and its sign says nothing


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues in 1/s, largest real part first.

    `angle_modes` of them are exactly zero: there, turning every angle of an island changes nothing.
    """

    values: np.ndarray
    angle_modes: int

    @property
    def max_real(self) -> float:
        return float(np.max(self.values.real, initial=-np.inf))

    @property
    def other_values(self) -> np.ndarray:
        """All but the zeros of the angle."""
        return np.delete(self.values, np.flatnonzero(self.values == 0)[: self.angle_modes])

    @property
    def stable(self) -> bool:
        return self.max_real < 0


def eigenvalues(study: Study, load: float = 1.0) -> Spectrum:
    """The spectrum at the equilibrium with every load scaled by `load`."""
    point = equations_of(study).nominal if load == 1 else Loading(study).at_scale(load)
    if point is None:
        raise InputError(f"{study.name}: {no_equilibrium(study, f'at load scale {load:g}')}")
    for subsystem in study.subsystems:
        if (
            subsystem.kind.states
            and not subsystem.kind.linearise(*equations_of(study).local(subsystem, point)).valid[0]
        ):
            notify(
                f"{quoted(subsystem.name)} is at or past a limit, and the eigenvalues leave its limiter out"
            )
    return spectrum_at(study, point)


def no_equilibrium(study: Study, where: str) -> str:
    loose = not study.balance and loose_islands(study, equations_of(study).nominal)
    return f"there is no equilibrium {where}" + (
        ", because nothing takes up a change of load" if loose else ""
    )


def spectrum_at(study: Study, point: Points) -> Spectrum:
    try:
        values = np.linalg.eigvals(state_matrix(equations_of(study), point)).astype(complex)
    except (RuntimeError, np.linalg.LinAlgError):
        raise InputError(
            f"{study.name}: the network's equations are singular, or a model is not finite"
        ) from None
    loose = len(loose_islands(study, point))
    values[np.argsort(np.abs(values))[:loose]] = 0
    # With no damping or governor either, the zero is double, and rounding splits it by this much.
    values[np.abs(values) < 1e-6 * bool(loose)] = 0
    values.real[np.abs(values.real) < _UNDAMPED * np.abs(values)] = 0
    return Spectrum(values[np.lexsort((-values.imag, -values.real))], loose)


def state_matrix(equations: Equations, point: Points) -> np.ndarray:
    jacobian, n = equations.jacobian(point), equations.states
    response = (
        splu(jacobian[n:, n:]).solve(jacobian[n:, :n].toarray()) if n else np.empty((equations.size, 0))
    )
    return jacobian[:n, :n].toarray() - jacobian[:n, n:] @ response


def loose_islands(study: Study, point: Points) -> list[int]:
    """A bus of each island in which nothing fixes the angle: every device can turn with its port."""
    equations, network = equations_of(study), study.network
    loose: dict[int, int] = dict(
        zip(network.islands[::-1].tolist(), network.buses.number[::-1].tolist(), strict=True)
    )
    for subsystem in study.subsystems:
        island = network.islands[network.position[subsystem.bus]]
        if island in loose and not subsystem.is_load and len(subsystem.theta):
            theta, z = equations.local(subsystem, point)
            (outputs,), (jacobian,), _ = subsystem.kind.linearise(theta, z)
            turned_u, turned_y = ([-pair[1], pair[0]] for pair in (z[0, -2:], outputs[-2:]))
            wanted = np.append(np.zeros(len(outputs) - 2), turned_y) - jacobian[:, -2:] @ turned_u
            sizes = np.abs(jacobian).sum(axis=1) + np.abs(wanted) + 1e-300
            matrix, wanted = np.nan_to_num(jacobian[:, :-2] / sizes[:, None]), np.nan_to_num(wanted / sizes)
            if np.max(np.abs(matrix @ np.linalg.lstsq(matrix, wanted)[0] - wanted)) > 1e-10:
                del loose[island]
    return list(loose.values())


def describe(value: complex) -> str:
    real = f"{value.real:+.4g}" if value.real else "0"
    if not value.imag:
        return real
    return f"{real} ± {abs(value.imag):.4g}j ({abs(value.imag) / (2 * np.pi):.3g} Hz)"
