"""Finds the states and set-points at which a drawn device rests, with its limiters open."""

from typing import Any

import numpy as np

from kras.devices.units.arithmetic import Signal
from kras.devices.units.pruning import NUDGE
from kras.devices.units.tape import Mode, Role, Tape
from kras.devices.units.tracing import TracedDevice
from kras.newton import Step, newton

_TOLERANCE = 1e-15  # of the size of an equation's terms
_FEW_ROWS, _QUICK_STEPS = 32, 6
_SHARES = 0.5 ** np.arange(12)  # of a step


class RestSolver:
    """For one device, and a row for each voltage and current at which it is to rest."""

    def __init__(self, device: TracedDevice, voltages: np.ndarray, currents: np.ndarray) -> None:
        self._device = device
        self._voltages = voltages
        self._currents = currents
        variables = device.layout.variables
        self._free = [k for k, variable in enumerate(variables) if variable.role is not Role.LIMITER]
        self._angles = np.array([device.layout.is_angle(place) for place in self._free], bool)
        self._steps_taken = 0

    def solve(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row: every variable at rest, and whether that was found.

        Each angle must lie within a quarter turn of its start.
        """
        unknowns = start[:, self._free]
        every = np.arange(len(start))
        rest = start.copy()
        with np.errstate(all="ignore"):
            probes = self._jacobians(np.vstack([unknowns[0], 1.2 * unknowns[-1] + 0.1]), every[[0, -1]])
            self._first = probes[0]
            self._varying = np.flatnonzero(np.any(probes[0] != probes[1], axis=0))
            found = self._newton(unknowns, every, self._full_step, 40)
            # Full steps may go round between the straight lines of a curve, or on to a mirrored rotor.
            guesses = start[:, self._free]
            found &= self._near(unknowns, guesses)
            if len(missed := every[~found]):
                again = self._with_angles_held(guesses[missed], missed)
                found[missed] = self._newton(again, missed, self._shortened_step, 60)
                found[missed] &= self._near(again, guesses[missed])
                unknowns[missed] = again
            unknowns[np.abs(unknowns) < 1e-14] = 0
            for place, value in enumerate(self._residuals(unknowns[:, None], every)[1].values):
                rest[:, place] = np.broadcast_to(value, (len(rest), 1))[:, 0]
        return rest, found

    def _near(self, unknowns: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        return np.all(np.abs(unknowns - guesses)[:, self._angles] < np.pi / 2, axis=1)

    def _with_angles_held(self, unknowns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """One least-squares step, which fits the other unknowns to the angles' guesses."""
        matrices = self._jacobians(unknowns, rows) * ~self._angles
        weights = _row_weights(matrices)
        residual = np.nan_to_num(self._residuals(unknowns[:, None], rows)[0].mT, posinf=0, neginf=0)
        return unknowns - (np.linalg.pinv(weights * matrices, 1e-12) @ (weights * residual))[..., 0]

    def _newton(self, unknowns: np.ndarray, rows: np.ndarray, step: Step, most_steps: int) -> np.ndarray:
        return newton(
            unknowns,
            lambda values, chosen: self._residuals(values[:, None], rows[chosen])[0][:, 0],
            lambda values, residual, chosen: step(values, residual, rows[chosen]),
            np.abs(self._first).sum(axis=1) + 1e-3,
            tolerance=_TOLERANCE,
            most_steps=most_steps,
        )

    def _residuals(self, unknowns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, Tape]:
        """The axes of `unknowns` are (row, nudge, unknown)."""
        values: list[Signal] = [0.0] * len(self._device.layout.variables)
        for entry, place in enumerate(self._free):
            values[place] = unknowns[..., entry]
        voltage, wanted = self._voltages[rows, None], self._currents[rows, None]
        tape, current = self._device.traced(values, (voltage.real, voltage.imag), Mode.OPEN)
        terms = [*tape.rates.values(), *tape.conditions, current[0] - wanted.real, current[1] - wanted.imag]
        return np.stack(np.broadcast_arrays(unknowns[..., 0], *terms)[1:], axis=-1), tape

    def _jacobians(self, unknowns: np.ndarray, rows: np.ndarray, columns: Any = slice(None)) -> np.ndarray:
        nudged = unknowns[:, None] + 1j * NUDGE * np.eye(len(self._free))[columns]
        return np.nan_to_num(self._residuals(nudged, rows)[0].imag.mT / NUDGE, posinf=0, neginf=0)

    def _full_step(self, unknowns: np.ndarray, residual: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # Most unknowns enter linearly. A row that is slow, perhaps past a curve's corner, gets them all.
        self._steps_taken += 1
        if len(rows) > _FEW_ROWS and self._steps_taken <= _QUICK_STEPS:
            matrices = np.repeat(self._first[None], len(rows), axis=0)
            matrices[:, :, self._varying] = self._jacobians(unknowns, rows, self._varying)
        else:
            matrices = self._jacobians(unknowns, rows)
        weights = _row_weights(matrices)
        return _least_steps(weights * matrices, weights * residual[..., None])[..., 0]

    def _shortened_step(self, unknowns: np.ndarray, residual: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The longest share of Newton's step that leaves a shorter one to go."""
        matrices = self._jacobians(unknowns, rows)
        weights = _row_weights(matrices)
        inverses = np.linalg.pinv(weights * matrices, 1e-12) * weights.mT
        steps = (inverses @ residual[..., None]).mT * _SHARES[:, None]
        left = np.linalg.norm(self._residuals(unknowns[:, None] - steps, rows)[0] @ inverses.mT, axis=2)
        shorter = left < (1 - _SHARES / 4) * np.linalg.norm(steps[:, :1], axis=2)
        return steps[np.arange(len(rows)), np.where(shorter.any(axis=1), shorter.argmax(axis=1), -1)]


def _row_weights(matrices: np.ndarray) -> np.ndarray:
    return 1 / (np.abs(matrices).max(axis=2, keepdims=True) + 1e-30)


def _least_steps(matrices: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Where set-points outnumber the conditions, the shortest step."""
    if matrices.shape[1] == matrices.shape[2]:
        try:
            steps = np.linalg.solve(matrices, residuals)
            if np.abs(steps).max() < 1e6:
                return steps
        except np.linalg.LinAlgError:
            pass
    return np.linalg.pinv(matrices, 1e-12) @ residuals
