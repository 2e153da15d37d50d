"""Examines cells of load scales under one set of matrices: the steady state, each device, and the network."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from kras.certificate.matrix_set import Piece
from kras.certificate.model import Certificate, folded, with_matrices
from kras.devices.node import BareNode
from kras.errors import quoted
from kras.proof.affine import Affine, in_turn
from kras.proof.coupling import CouplingProver
from kras.proof.devices import DeviceProver, turning
from kras.proof.findings import Cause, Findings, Unprovable, in_words
from kras.proof.local import model_of
from kras.proof.roots import Root
from kras.proof.steady import GridState, SteadyCells
from kras.system.equations import Points
from kras.system.subsystem import Subsystem
from kras.verify.symmetry import framed_islands
from kras_kernels.enclosure import Form, clipped, coordinates, quotient
from kras_kernels.graph.unroll import UnsupportedPrimitive

THE_GRID = "the grid"
_ENTRIES_AT_ONCE = 1 << 20
_STEPS_AT_ONCE = 12
_MOST_CELLS = 256


@dataclass(frozen=True)
class Known:
    """What is `proved` of the steady state in a cell: of each listed subsystem, and last of the network.

    No other steady state lies within `alone_within` of the polynomial part of `steady_state`.
    """

    proved: np.ndarray
    low: float
    high: float
    steady_state: Affine
    alone_within: np.ndarray

    def is_about(self, steady_state: Affine, low: float, high: float) -> bool:
        """Whether that steady state, over a part of this cell, is surely the same one."""
        whole, part = (
            coordinates(*np.reshape(ends, (2, 1, 1)), quadratic=True)[0]
            for ends in ((self.low, self.high), (low, high))
        )
        place = quotient(part + Form.constant(-whole.centre), Form.constant(whole.slopes[0]))
        own = self.steady_state
        line = Affine.vectors(own.centre)
        for power, factors in zip((place, place * place), own.slopes, strict=True):
            line = line + Affine.of([power], 1, len(own.slopes)) * Affine.vectors(factors)
        return bool(np.all((steady_state - line).magnitude <= self.alone_within))


@dataclass(frozen=True)
class Examined:
    """For each cell: the `findings` of all parts together, the part that failed first, and what is known."""

    findings: Findings
    culprits: np.ndarray
    known: list[Known | None]


class PieceProver:
    """For a certificate's top level or one of its pieces, whose matrices have passed the recheck."""

    def __init__(
        self, certificate: Certificate, piece: Piece, steady: SteadyCells, threads: Executor, deadline: float
    ) -> None:
        self.piece = piece
        self._steady = steady
        self._threads = threads
        self._deadline = deadline
        self._study = study = certificate.study
        first, last = (with_matrices(certificate, end) for end in (piece.ends[0], piece.ends[-1]))
        self._first = first
        self._devices = {
            study.by_name[name]: DeviceProver(
                (first.region(name), last.region(name)),
                list(zip(*(end.other_storages.get(name, ()) for end in (first, last)), strict=True)),
                storage_for_each_point=first.storage_for_each_point,
            )
            for name in first.matrices
        }
        self._folded = [one for one in folded(first) if not isinstance(one.device, BareNode)]
        self._coupling = None if piece.one_network else CouplingProver((first, last))
        self.parts = len(self._devices) + 1
        sizes = [(2 * len(P) + len(X)) ** 2 for P, X in first.matrices.values()]
        largest = max(steady.size**2, self._coupling.entries if self._coupling else 0)
        self._step = max(1, _ENTRIES_AT_ONCE // largest)
        # A device costs much the same for few cells as for many, so only the grid goes in small steps.
        self.most_cells = max(
            2, min(_STEPS_AT_ONCE * self._step, _ENTRIES_AT_ONCE // max(sizes), _MOST_CELLS)
        )

    def examine(
        self, low: np.ndarray, high: np.ndarray, centres: Points, known: Sequence[Known | None]
    ) -> Examined:
        """`centres` are kras's steady states halfway. What is `known` of a wider cell is not proved again.

        It raises TimeoutError once the deadline has passed.
        """
        (scale,) = coordinates(low[:, None], high[:, None], quadratic=True)
        with np.errstate(all="ignore"):
            root, given = self._solve(Affine.of([scale], len(low), len(scale.slopes)), centres)
            proved = np.zeros((len(low), self.parts), bool)
            for row, earlier in enumerate(known):
                if earlier and earlier.is_about(root.value[[row]], low[row], high[row]):
                    proved[row] = earlier.proved
        state, findings = GridState(given, root.value, centres), Findings.of_root(root)
        culprits = np.full(len(low), THE_GRID, object)
        if not len(rows := np.flatnonzero(findings.holds)):
            return Examined(findings, culprits, list(known))
        state, shares = state[rows], self._shares(scale, len(low))[rows]
        tasks = []
        for column, one in enumerate(self._devices):
            if len(own := np.flatnonzero(~proved[rows, column])):
                task = self._threads.submit(self._device, one, state[own], shares[own])
                tasks.append((quoted(one.name), column, rows[own], task))
        if len(own := np.flatnonzero(~proved[rows, -1])):
            task = self._threads.submit(self._network, state[own], shares[own])
            tasks.append((THE_GRID, -1, rows[own], task))
        for name, column, own, task in tasks:
            found = task.result()
            culprits[own[findings.holds[own] & ~found.holds]] = name
            proved[own, column] = found.holds
            findings.add(found, own)
        learnt = list(known)
        for row in rows[~findings.holds[rows]].tolist():
            learnt[row] = Known(proved[row], low[row], high[row], root.value[[row]], root.alone_within[row])
        return Examined(findings, culprits, learnt)

    def _steps(self, cells: int) -> Iterator[slice]:
        for start in range(0, cells, self._step):
            self._keep_time()
            yield slice(start, start + self._step)

    def _solve(self, scales: Affine, centres: Points) -> tuple[Root, Affine]:
        roots, given = zip(
            *(self._steady.solve(scales[rows], centres[rows]) for rows in self._steps(len(scales))),
            strict=True,
        )
        values, *flags = zip(*(vars(root).values() for root in roots), strict=True)
        return Root(in_turn(values), *map(np.concatenate, flags)), in_turn(given)

    def _shares(self, scale: Form, cells: int) -> Affine:
        """Of the piece's last end in the blend."""
        low, high = map(Form.constant, self.piece.span)
        share = Form.constant(0.0)
        if len(self.piece.ends) > 1:
            share = clipped(quotient(scale + -low, high + -low), share, Form.constant(1.0))
        return Affine.of([share], cells, len(scale.slopes)).reshaped(-1, 1, 1)

    def _device(self, subsystem: Subsystem, state: GridState, shares: Affine) -> Findings:
        self._keep_time()
        centre = self._study.equations.local(subsystem, state.points)
        try:
            with np.errstate(all="ignore"):
                found = self._devices[subsystem].examine(self._steady.rest(subsystem, state), *centre, shares)
        except (Unprovable, UnsupportedPrimitive) as error:
            raise _named(subsystem, error) from None
        found.add(self._turning(subsystem, state))
        return found

    def _keep_time(self) -> None:
        if time.monotonic() > self._deadline:
            raise TimeoutError

    def _turning(self, subsystem: Subsystem, state: GridState) -> Findings:
        if self._study.network.island_of(subsystem.bus) not in framed_islands(self._first):
            return Findings.of(np.ones(len(state.points), bool), Cause.NONE)
        centre = self._study.equations.local(subsystem, state.points)
        return turning(subsystem, self._first.turns.get(subsystem.name), *centre)

    @np.errstate(all="ignore")
    def _network(self, state: GridState, shares: Affine) -> Findings:
        """With all that is folded into it."""
        findings = Findings.of(np.ones(len(state.points), bool), Cause.NONE)
        jacobians = {}
        for one in self._folded:
            self._keep_time()
            try:
                rest = self._steady.rest(one, state)
                values = model_of(one.structure).over(rest.inputs)
            except (Unprovable, UnsupportedPrimitive) as error:
                raise _named(one, error) from None
            findings.add(rest.findings)
            findings.add(Findings.of(values.positive(values.function.beside), Cause.LIMIT))
            findings.add(self._turning(one, state))
            jacobians[one] = values.jacobian
        if self._coupling:
            ports = {one: self._steady.port(one, state) for one in self._devices if self._first.terminal}
            for rows in self._steps(len(shares)):
                own_ports = {one: (u[rows], y[rows]) for one, (u, y) in ports.items()}
                own_jacobians = {one: jacobian[rows] for one, jacobian in jacobians.items()}
                findings.add(self._coupling.examine(own_ports, own_jacobians, shares[rows]), rows)
        return findings


def _named(subsystem: Subsystem, error: Unprovable | UnsupportedPrimitive) -> Unprovable:
    return Unprovable(f"{quoted(subsystem.name)} {in_words(error)}")
