"""Proves that one device satisfies its inequality at rest, at every operating point of a box."""

import functools
import math
import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from kras.devices.base import current_for, polar
from kras.errors import quoted
from kras.inequality.local import LocalInequality
from kras.proof.affine import Affine
from kras.proof.devices import DeviceProver, turning
from kras.proof.findings import Cause, Findings, Unprovable, in_words
from kras.proof.functions import Function
from kras.proof.outcome import Proof
from kras.proof.rests import rest_at
from kras.verify.devices import is_positive
from kras_kernels.enclosure import coordinates
from kras_kernels.graph.unroll import UnsupportedPrimitive

_CELLS_AT_ONCE = 512
_NARROWEST = 1e-9  # of the box
_MOST_CUTS = 8


def prove_at_rest(
    inequality: LocalInequality, low: np.ndarray, high: np.ndarray, *, seconds: float = 60.0
) -> Proof:
    """`low` and `high` are corners of a box of the injected P and Q, |V|, and the angle of V in degrees.

    Powers are on the base of the device's study. At each point the device is put at rest anew, as under
    dispatch. It must be within its limits, and satisfy the inequality in every model that is true there. Each
    cell may have a storage matrix of its own. A failure gives the `point` at which the proof stopped.
    """
    deadline = time.monotonic() + seconds
    name = inequality.name
    if not (
        inequality.epsilon > 0 and np.array_equal(inequality.X, inequality.X.T) and inequality.slope is None
    ):
        return Proof("invalid", "it needs a positive epsilon, a symmetric supply matrix and no slope")
    if inequality.P.size and not is_positive(inequality.P):
        return Proof("invalid", f"the storage matrix of {quoted(name)} is not positive definite")
    box = np.array([low, high], float)
    try:
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            return _Prover(inequality, box).run(deadline)
    except (Unprovable, UnsupportedPrimitive) as error:
        return Proof("undecided", f"{quoted(name)} {in_words(error)}", device=name)


@functools.cache
def _port() -> Function:
    """V and the injected current, of P, Q, |V| and the angle in radians."""

    def phasors(_: Any, point: Any) -> tuple[Any, Any]:
        voltage = polar(point[2], point[3])
        return [*voltage, *current_for(point[0], point[1], voltage)], ()

    return Function.traced(phasors, 0, 4)


class _Prover:
    def __init__(self, inequality: LocalInequality, box: np.ndarray) -> None:
        self._inequality = inequality
        self._device = DeviceProver((inequality, inequality), storage_for_each_point=True)
        self._axes = np.flatnonzero(box[1] > box[0]) if np.any(box[1] > box[0]) else np.arange(1)
        self._box = box * [1, 1, 1, math.pi / 180]
        if 3 in self._axes:
            self._box[:, 3] += np.array([-1e-15, 1e-15]) * np.abs(self._box[:, 3])

    def run(self, deadline: float) -> Proof:
        """Depth comes first, which bounds the memory and finds narrow faults."""
        name = self._inequality.name
        stack = self._box[None]
        sizes = np.maximum(self._box[1] - self._box[0], 1e-300)[self._axes]
        proved = 0
        while len(stack):
            if time.monotonic() > deadline:
                return Proof(
                    "undecided", f"the time ran out after {proved:,} cells", cells=proved, device=name
                )
            stack, cells = stack[:-_CELLS_AT_ONCE], stack[-_CELLS_AT_ONCE:]
            found = self._examine(cells)
            proved += int(found.holds.sum())
            widths = (cells[:, 1] - cells[:, 0])[:, self._axes] / sizes
            if len(doubtful := np.flatnonzero(found.doubtful)[:16]):
                centres = np.repeat(cells[doubtful].mean(axis=1, keepdims=True), 2, axis=1)
                alone = self._examine(centres)
                if len(failing := np.flatnonzero(~alone.holds)):
                    return self._stopped(centres[failing[0]], alone.causes[failing[0]], proved)
            if len(stuck := np.flatnonzero(~found.holds & (widths.max(axis=1) < _NARROWEST))):
                return self._stopped(cells[stuck[0]], found.causes[stuck[0]], proved)
            parts = [
                self._cut(cells[row], found, row, widths[row])
                for row in np.flatnonzero(~found.holds).tolist()
            ]
            stack = np.concatenate([stack, *parts])
        reason = (
            f"{quoted(name)} is within its limits and satisfies its inequality at rest, throughout the box"
        )
        if self._inequality.turn is not None:
            reason += "; that it turns with the grid is checked at points"
        return Proof("proved", reason, cells=proved)

    def _stopped(self, cell: np.ndarray, cause: int, proved: int) -> Proof:
        name = self._inequality.name
        P, Q, size, angle = point = cell.mean(axis=0) * [1, 1, 1, 180 / math.pi]
        reason = f"at P = {P:.5g}, Q = {Q:.5g} and |V| = {size:.5g}, {quoted(name)} {Cause(cause).words}"
        return Proof("undecided", reason, cells=proved, device=name, point=point)

    def _cut(self, cell: np.ndarray, found: Findings, row: int, widths: np.ndarray) -> np.ndarray:
        """Along the axis on which the inequality changes most, or else the widest."""
        tilts = widths if found.tilts is None or found.doubtful[row] else found.tilts[row]
        if not (np.isfinite(tilts).all() and tilts.any()):
            tilts = widths
        shares = tilts / tilts.max() + 0.1 * widths / widths.max()
        axis = self._axes[np.argmax(shares)]
        count = int(np.clip(math.ceil(found.cuts[row] * shares.max() / shares.sum()), 2, _MOST_CUTS))
        ends = np.linspace(cell[0, axis], cell[1, axis], count + 1)
        parts = np.repeat(cell[None], count, axis=0)
        parts[:, 0, axis], parts[:, 1, axis] = ends[:-1], ends[1:]
        return parts

    def _examine(self, cells: np.ndarray) -> Findings:
        subsystem = self._inequality.subsystem
        moving = coordinates(cells[:, 0, self._axes], cells[:, 1, self._axes], quadratic=True)
        point = Affine.vectors(cells[:, 0]).with_entries(
            self._axes, Affine.of(moving, len(cells), len(moving[0].slopes))
        )
        port = _port().over(point).outputs
        voltages, currents = (port.centre[:, part] @ [1, 1j] for part in (slice(2), slice(2, 4)))
        device, states, found = subsystem.device.at_other_rests(voltages, currents)
        parameters = subsystem.structure.parameter_rows(device, len(cells))
        points = np.hstack(
            [states, port.centre[:, :2] if subsystem.device.port == "voltage" else -port.centre[:, 2:]]
        )
        findings = Findings.of(found, Cause.NO_ROOT)
        if len(rows := np.flatnonzero(found)):
            centre = parameters[rows], points[rows]
            rest = rest_at(subsystem, *centre, port[rows, :2], port[rows, 2:])
            findings.add(self._device.examine(rest, *centre, Affine.exact(np.zeros((1, 1)))), rows)
            if self._inequality.turn is not None:
                findings.add(turning(subsystem, self._inequality.turn, *centre), rows)
        return findings
