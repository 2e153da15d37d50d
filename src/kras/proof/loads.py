"""Proves that a certificate covers every load scale of a range, or every transfer."""

import dataclasses
import itertools
import math
import time
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from kras import progress
from kras.certificate.claims import OperatingPoints
from kras.certificate.matrix_set import Piece
from kras.certificate.model import KEEP_LOADS, Certificate, folded, pieces_near, top_level
from kras.devices.matrices import MatrixDevice
from kras.errors import quoted
from kras.proof.dispatch import Dispatched
from kras.proof.findings import Cause, Unprovable, in_words
from kras.proof.frontier import Cell, Frontier, Stop
from kras.proof.grid_cells import PieceProver
from kras.proof.load_answers import answer
from kras.proof.outcome import Proof
from kras.proof.steady import FixedSetpoints, SteadyCells
from kras.system.equations import Points
from kras.system.linear_model import leak_of
from kras.system.loading import Loading
from kras.verify.matrices import piece_fault
from kras.verify.points import Finding, Status, judge
from kras_kernels.cores import usable_cores
from kras_kernels.graph.unroll import UnsupportedPrimitive

_FIRST_WIDTH = 0.01  # of load scale
_NARROWEST = 1e-12
_MOST_UNKNOWNS = 2500  # the proof's matrices are dense
_MOST_CUTS = 32
_JUDGED_AT_ONCE = 4  # on each side of the start


def prove_loads(certificate: Certificate, loads: tuple[float, float], seconds: float) -> Proof:
    """Outwards from the scale nearest to 1. The certificate's own matrices have passed `matrix_fault`."""
    deadline = time.monotonic() + seconds
    for number, piece in enumerate(certificate.pieces, start=1):
        if fault := piece_fault(certificate, piece):
            return Proof("invalid", f"piece {number} fails: {fault}")
    with (
        threadpool_limits(1, "blas"),
        ThreadPoolExecutor(usable_cores()) as threads,
        progress.task("Proving the loads"),
    ):
        try:
            prover = _RangeProver(certificate, loads, threads, deadline)
            prover.run()
        except Unprovable as error:
            return Proof("undecided", f"no range of loads can be proved: {error}")
        except UnsupportedPrimitive as error:
            return Proof("undecided", f"no range of loads can be proved: a device {in_words(error)}")
    return answer(certificate, prover.frontier, prover.cells)


class _RangeProver:
    def __init__(
        self, certificate: Certificate, loads: tuple[float, float], threads: Executor, deadline: float
    ) -> None:
        study = certificate.study
        self._certificate = certificate = dataclasses.replace(certificate, tolerances=())
        self._loading = loading = Loading(study, certificate.claims.rule)
        if leak_of(study):
            raise Unprovable(
                "with integrator_leak a verdict needs the eigenvalues without the leak, which are found at "
                "points only"
            )
        if given := [one for one in study.subsystems if isinstance(one.device, MatrixDevice)]:
            raise Unprovable(f"{quoted(given[0].name)} is given as matrices, at single operating points")
        size = 2 * study.network.size if loading.rule.dispatch else study.equations.size
        if size > _MOST_UNKNOWNS:
            raise Unprovable(
                f"the steady state has {size:,} unknowns or more, and the limit is {_MOST_UNKNOWNS:,}"
            )
        self._steady: SteadyCells = Dispatched(loading) if loading.rule.dispatch else FixedSetpoints(loading)
        self._threads = threads
        self._deadline = deadline
        self._pieces = [piece for piece in certificate.pieces if not piece.claims.outages]
        top = top_level(certificate)
        if not (top.one_network and self._folded_loads_change()):
            self._pieces.insert(0, top)
        if not self._pieces:
            raise Unprovable(f"the loads are folded into the network at their own value; {KEEP_LOADS}")
        self._provers: dict[int, PieceProver] = {}
        self.cells = 0
        start = float(np.clip(1, *loads))
        self.frontier = Frontier(*loads, start, self._first_cells(loads, start))

    def _folded_loads_change(self) -> bool:
        """Under dispatch each load is put at rest at its new voltage, so it changes even if not scaled."""
        loading = self._loading
        changing = itertools.compress(loading.study.loads, loading.scaled | loading.rule.dispatch)
        balance = [one for one in loading.study.loads if one is loading.study.balance]
        return not {*changing, *balance}.isdisjoint(folded(self._certificate))

    def _first_cells(self, loads: tuple[float, float], start: float) -> list[Cell]:
        """Each lies on one side of the start, and of each end of a piece."""
        ends = {end for piece in self._pieces for end in (*piece.span, *(piece.claims.loads or ()))}
        ends = {*loads, start, *(end for end in ends if loads[0] < end < loads[1])}
        cells = []
        for low, high in list(itertools.pairwise(sorted(ends))) or [loads]:
            stretch = Cell(low, high, self._sets_for((low + high) / 2))
            cells += stretch.cut(max(1, math.ceil((high - low) / _FIRST_WIDTH)), None)
        return cells

    def _sets_for(self, scale: float) -> tuple[int, ...]:
        """First those that claim this scale, and then those that the recheck would try there."""
        near = pieces_near(self._certificate, scale)

        def claims(piece: Piece) -> bool:
            return bool(piece.claims.loads and piece.claims.loads[0] <= scale <= piece.claims.loads[1])

        usable = [
            number
            for number, piece in enumerate(self._pieces)
            if claims(piece) or piece in near or piece not in self._certificate.pieces
        ]
        return tuple(sorted(usable, key=lambda number: not claims(self._pieces[number])))

    def _prover(self, number: int) -> PieceProver:
        if number not in self._provers:
            self._provers[number] = PieceProver(
                self._certificate, self._pieces[number], self._steady, self._threads, self._deadline
            )
        return self._provers[number]

    def run(self) -> None:
        """Until no cell waits, or the time is up."""
        frontier = self.frontier
        while frontier.waiting and time.monotonic() < self._deadline:
            prover = self._prover(frontier.next_set)
            cells = frontier.take(prover.most_cells)
            points, found = self._loading.at_scales(np.array([cell.centre for cell in cells]))
            for cell in itertools.compress(cells, ~found):
                frontier.stop(cell, Stop(cell.centre, None, outside=True))
            if cells := list(itertools.compress(cells, found)):
                try:
                    self._examine(prover, cells, points[found])
                except TimeoutError:
                    frontier.waiting += cells
            frontier.drop_hopeless()

    def _examine(self, prover: PieceProver, cells: list[Cell], points: Points) -> None:
        """Each of these cells ends up proved, waiting in parts, or given up."""
        low, high = np.array([(cell.low, cell.high) for cell in cells]).T
        examined = prover.examine(low, high, points, [cell.known for cell in cells])
        findings = examined.findings
        self.cells += int(findings.holds.sum())
        refusals = self._refusals(prover.piece, cells, points, findings.doubtful)
        failing = np.flatnonzero(~findings.holds).tolist()
        for row in failing:
            cell = cells[row]
            if row in refusals:
                self.frontier.refuse(cell, Stop(cell.centre, refusals[row], outside=True))
            elif cell.high - cell.low < _NARROWEST:
                cause = f"{examined.culprits[row]} {Cause(findings.causes[row]).words}"
                self.frontier.refuse(cell, Stop(cell.centre, cause))
            else:
                # A round costs much the same for few cells as for many.
                cuts = max(math.ceil(findings.cuts[row]), prover.most_cells // (4 * len(failing)), 2)
                self.frontier.waiting += cell.cut(min(cuts, _MOST_CUTS), examined.known[row])

    def _refusals(
        self, piece: Piece, cells: list[Cell], points: Points, doubtful: np.ndarray
    ) -> dict[int, str]:
        """Why the recheck refuses the centres of some of these cells.

        Of those with no other set to try, the nearest are enough: they end the proof.
        """
        scales = np.array([cell.centre for cell in cells])
        above = scales >= self.frontier.start
        last = np.array([cell.refusals + 1 == len(cell.sets) for cell in cells])
        nearest = [np.flatnonzero(doubtful & last & side)[:_JUDGED_AT_ONCE] for side in (above, ~above)]
        rows = np.concatenate([np.flatnonzero(doubtful & ~last), *nearest])
        count, network = len(rows), self._certificate.study.network
        operating = OperatingPoints(
            points[rows], np.ones(count, bool), [""] * count, [network] * count, scales[rows]
        )
        findings = judge(self._certificate, piece, operating) if count else []
        return {row: one.cause for row, one in zip(rows.tolist(), findings, strict=True) if _refuses(one)}


def _refuses(finding: Finding) -> bool:
    """The recheck also refuses what is within its rounding, or within its differences' step of a corner."""
    near_a_corner = finding.detail.startswith(("has a kink", "has a false derivative"))
    return finding.status not in (Status.COVERED, Status.AT_EDGE) and not near_a_corner
