"""Finds the least damped modes of a large grid by Arnoldi's method, and says where it looked."""

from dataclasses import dataclass

import numpy as np

from kras.system.linear_model import Pencil

LOWEST_HZ, HIGHEST_HZ = 0.05, 3.0  # the band of the electromechanical modes
_STEPS = 60  # of Arnoldi's method at each shift
_CONVERGED = 1e-10
_SHORTEST_STRIDE = 0.04  # of the frequency
# Around these, a mode that grows without oscillating, or grows fast, stands out from all the others.
_OTHER_SHIFTS = (0.01, 1.0, 2 + 4j, 3 + 10j, 10 + 30j)


@dataclass(frozen=True)
class Searched:
    """Discs of the complex plane, in each of which the search found no sign of a further mode."""

    centres: np.ndarray
    radii: np.ndarray

    @property
    def damping_band(self) -> tuple[float, float] | None:
        """The damping ratios around zero that the discs cover at every frequency of the band."""
        ratios = np.linspace(-0.5, 0.5, 201)
        speeds = 2 * np.pi * np.geomspace(LOWEST_HZ, HIGHEST_HZ, 300)
        places = np.outer(1j - ratios / np.sqrt(1 - ratios**2), speeds)
        covered = (np.abs(places[..., None] - self.centres) < self.radii).any(axis=2).all(axis=1)
        if not covered[100]:
            return None
        below, above = (int(np.cumprod(half).sum()) - 1 for half in (covered[100::-1], covered[100:]))
        return float(ratios[100 - below]), float(ratios[100 + above])

    def __str__(self) -> str:
        where = f"from {LOWEST_HZ:g} to {HIGHEST_HZ:g} Hz"
        if band := self.damping_band:
            where += f", at damping ratios from {100 * band[0]:z.3g} % to {100 * band[1]:z.3g} %"
        else:
            where += ", with gaps where many modes lie close together"
        return f"The sparse search looked {where}, and for slow or growing modes. It may miss a mode."


def sparse_search(pencil: Pencil) -> tuple[np.ndarray, Searched]:
    """The modes that it finds, a repeated one once. Its shifts go up the imaginary axis, disc by disc."""
    found: list[complex] = []
    discs = []

    def look(shift: complex) -> float:
        values, radius = _nearest(pencil, shift)
        discs.append((shift, radius))
        for value in values:
            value = complex(value.real, abs(value.imag) if abs(value.imag) > 1e-7 else 0)
            if np.abs(np.array(found) - value).min(initial=np.inf) > 1e-6 * (1 + abs(value)):
                found.append(value)
        return radius

    for shift in _OTHER_SHIFTS:
        look(shift)
    speed = 2 * np.pi * LOWEST_HZ
    while True:
        radius = look(0.01 + 1j * speed)
        if speed > 2 * np.pi * HIGHEST_HZ:
            break
        speed += np.clip(radius, _SHORTEST_STRIDE * speed, speed)
    centres, radii = np.array(discs).T
    values = np.array(found, complex)
    return np.append(values, values[values.imag > 0].conj()), Searched(centres, radii.real)


def _nearest(pencil: Pencil, shift: complex) -> tuple[np.ndarray, float]:
    """The modes that converge, and the distance within which no other is in sight.

    ARPACK gives no such distance, and restarts in vain beside a cluster of well-damped modes.
    """
    operator = pencil.resolvent(shift)
    steps = min(_STEPS, pencil.states)
    basis = np.zeros((steps + 1, pencil.states), complex)
    hessenberg = np.zeros((steps + 1, steps), complex)
    start = np.random.default_rng(0).normal(size=pencil.states)
    basis[0] = start / np.linalg.norm(start)
    for step in range(steps):
        vector = operator.matvec(basis[step])
        for _ in range(2):
            overlaps = (basis[: step + 1] @ vector.conj()).conj()
            vector = vector - overlaps @ basis[: step + 1]
            hessenberg[: step + 1, step] += overlaps
        hessenberg[step + 1, step] = length = np.linalg.norm(vector)
        if length < 1e-13 * np.abs(hessenberg).max():  # every distinct mode has been found
            steps = step + 1
            break
        basis[step + 1] = vector / length
    inverses, vectors = np.linalg.eig(hessenberg[:steps, :steps])
    errors = np.abs(hessenberg[steps, steps - 1] * vectors[-1])
    converged = errors < _CONVERGED * np.abs(inverses)
    radius = 1 / np.max((np.abs(inverses) + errors)[~converged], initial=1e-9)
    return shift + 1 / inverses[converged], float(radius)
