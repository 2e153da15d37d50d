"""Follows the equilibrium from the power flow as the loads change."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from kras import limits
from kras.devices.kind import split
from kras.errors import InputError
from kras.system.equations import Points, equations_of
from kras.system.study import Study

_TOLERANCE = 1e-13  # of the size of an equation's terms
_ANCHOR_SPACING = 0.1  # of load scale; a longer step might land on another branch
_SHORTEST_STEP = 1e-4
_CHORD_STEPS = 60


def check_scale(scale: float, what: str = "a load scale") -> None:
    if not 0 <= scale <= limits.LOAD_SCALE:
        raise InputError(f"{what} must lie between 0 and {limits.LOAD_SCALE:g}, not {scale:g}")


class Loading:
    """Each method returns equilibria, and for each whether it was found."""

    def __init__(self, study: Study) -> None:
        self.study, self.equations = study, equations_of(study)
        equations, balance = self.equations, study.balance
        # While solving, the balance machine is a fixed voltage. Its state and set-points follow afterwards.
        self._held_rows = self._held = np.empty(0, int)
        if balance:
            self._held_rows = equations.entries[balance]
            self._held = np.concatenate(
                [self._held_rows[:-2], equations.voltages[study.network.position[balance.bus]]]
            )
        rows, columns = equations.pattern
        self._kept = ~np.isin(rows, self._held_rows)
        self._pattern = (
            np.append(rows[self._kept], self._held_rows),
            np.append(columns[self._kept], self._held),
        )
        self._sizes = abs(self._jacobian(equations.nominal)) @ np.maximum(
            1, np.abs(equations.nominal.values[0])
        )
        self._anchors: dict[int, Points | None] = {0: equations.nominal}
        self._reach = [0.0, np.inf]  # no equilibrium was found beyond these scales

    def at_scale(self, scale: float) -> Points | None:
        check_scale(scale)
        points, found = self.at_scales(np.array([scale]))
        return points if found[0] else None

    def at_scales(self, scales: np.ndarray) -> tuple[Points, np.ndarray]:
        points, found = self.equations.nominal.repeated(len(scales)), scales == 1
        steps = np.trunc((scales - 1) / _ANCHOR_SPACING).astype(int)
        for step in np.unique(steps[~found]):
            rows, anchor = np.flatnonzero((steps == step) & (scales != 1)), self._anchor(int(step))
            if anchor is None:
                continue
            points[rows], found[rows] = self._near(anchor, scales[rows, None])
            for row in sorted(rows[~found[rows]], key=lambda row: abs(scales[row] - 1)):
                if self._reach[0] <= scales[row] <= self._reach[1]:
                    reached = self._follow(anchor, scales[row, None])
                    if reached is None:
                        self._reach[int(scales[row] > 1)] = scales[row]
                    else:
                        points[[row]], found[row], anchor = reached, True, reached
        return self._release_balance(points, found & (scales != 1), found)

    def at_factors(self, factors: np.ndarray) -> tuple[Points, np.ndarray]:
        """`factors` has a column for each of the study's loads."""
        points, found = self._near(self.equations.nominal, factors)
        for row in np.flatnonzero(~found).tolist():
            reached = self._follow(self.equations.nominal, factors[row])
            if reached is not None:
                points[[row]], found[row] = reached, True
        return self._release_balance(points, found, found)

    def _anchor(self, step: int) -> Points | None:
        direction = 1 if step > 0 else -1
        for k in range(direction, step + direction, direction):
            if k not in self._anchors:
                before = self._anchors[k - direction]
                self._anchors[k] = before and self._follow(before, np.array([1 + k * _ANCHOR_SPACING]))
        return self._anchors[step]

    def _near(self, anchor: Points, factors: np.ndarray) -> tuple[Points, np.ndarray]:
        """Many loadings at once, all with the anchor's factorised Jacobian."""
        points, found = anchor.repeated(len(factors)), np.zeros(len(factors), bool)
        points.parameters[:, self.equations.load_slots] = factors
        factorised, active, before = self._factorise(anchor), np.arange(len(factors)), np.inf
        for _ in range(_CHORD_STEPS):
            residual = self._residual(points[active])
            error = np.max(np.abs(residual) / self._sizes, axis=1)
            found[active] = error < _TOLERANCE
            if factorised is None:
                break
            step = factorised.solve(residual.T).T
            length = np.max(np.abs(step), axis=1)
            going = ~found[active] & (length < 1.5 * before)
            active, before = active[going], np.minimum(before, length)[going]
            if not len(active):
                break
            points.values[active] -= step[going]
        return points, found

    def _follow(self, start: Points, factors: np.ndarray) -> Points | None:
        """Newton's method in steps along the straight line to `factors`."""
        slots, point = self.equations.load_slots, start
        origin = start.parameters[0, slots]
        distance = np.max(np.abs(factors - origin), initial=1e-12)
        done, step = 0.0, 2 * _ANCHOR_SPACING
        while done < distance:
            trial, target = point.repeated(1), min(distance, done + step)
            trial.parameters[0, slots] = (
                factors if target == distance else origin + (factors - origin) * target / distance
            )
            if self._newton(trial):
                point, done, step = trial, target, min(1.5 * step, _ANCHOR_SPACING * max(2, done))
            elif (step := (target - done) / 3) < _SHORTEST_STEP:
                return None
        return point

    def _newton(self, point: Points) -> bool:
        before = np.inf
        for _ in range(20):
            residual = self._residual(point)[0]
            if np.max(np.abs(residual) / self._sizes) < _TOLERANCE:
                return True
            factorised = self._factorise(point)
            if factorised is None:
                return False
            step = factorised.solve(residual)
            length = np.max(np.abs(step) / np.maximum(1, np.abs(point.values[0])))
            if not length < min(0.7 * before, 5):
                return False
            point.values[0] -= step
            before = length
        return False

    def _residual(self, points: Points) -> np.ndarray:
        with np.errstate(all="ignore"):
            residual = self.equations.residual(points)
        residual[:, self._held_rows] = (
            points.values[:, self._held] - self.equations.nominal.values[0, self._held]
        )
        return residual

    def _jacobian(self, point: Points) -> sparse.csc_array:
        entries = np.append(self.equations.linearise(point)[1][0, self._kept], np.ones(len(self._held)))
        return sparse.csc_array((entries, self._pattern), (self.equations.size,) * 2)

    def _factorise(self, point: Points) -> SuperLU | None:
        point = point.repeated(1)
        try:
            return splu(self._jacobian(point))
        except RuntimeError:
            return None

    def _release_balance(
        self, points: Points, changed: np.ndarray, found: np.ndarray
    ) -> tuple[Points, np.ndarray]:
        balance, equations, rows = self.study.balance, self.equations, np.flatnonzero(changed)
        if balance and len(rows):
            entries, (theta, z) = equations.entries[balance], equations.local(balance, points[rows])
            currents = -z[:, -2:]
            if balance.device.port == "voltage":  # what the bus lacks, and what the machine gives already
                currents = (
                    equations.residual(points[rows])[:, entries[-2:]]
                    - balance.kind.evaluate(theta, z)[:, -2:]
                )
            voltage = complex(*equations.nominal.values[0, self._held[-2:]])
            for row, current in zip(rows, currents.tolist(), strict=True):
                try:
                    device, state = balance.device.at_rest(voltage, complex(*current))
                except InputError:  # no state within its limits gives that current
                    found[row] = False
                    continue
                points.values[row, entries[:-2]] = state
                points.parameters[row, equations.slots[balance]] = split(device)[1]
        return points, found & equations.physical(points.values)
