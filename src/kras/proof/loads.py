"""Proves that a certificate covers every load scale of a range, or every transfer."""

import dataclasses
import itertools
import math
import time
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from kras import progress
from kras.certificate.claims import LoadScales, OperatingPoints, with_requirement
from kras.certificate.matrix_set import Piece
from kras.certificate.model import KEEP_LOADS, PROVED, Certificate, Evidence, folded, pieces_near, top_level
from kras.proof.dispatch import Dispatched
from kras.proof.findings import Cause, Unprovable, in_words
from kras.proof.frontier import Cell, Frontier, Stop
from kras.proof.grid_cells import PieceProver
from kras.proof.outcome import Proof
from kras.proof.steady import FixedSetpoints, SteadyCells
from kras.system.cases import no_equilibrium
from kras.system.linear_model import leak_of
from kras.system.loading import Loading
from kras.verify.matrices import piece_fault
from kras.verify.points import judge
from kras_kernels.cores import usable_cores
from kras_kernels.graph.unroll import UnsupportedPrimitive

_FIRST_WIDTH = 0.01  # of load scale
_NARROWEST = 1e-12
_ENTRIES_AT_ONCE = 1 << 20
_MOST_CELLS_AT_ONCE = 256
_MOST_UNKNOWNS = 2500  # the proof's matrices are dense
_MOST_CUTS = 16
_DIGITS = 4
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
            prover = _RangeProver(certificate, loads, threads)
            prover.run(deadline)
        except Unprovable as error:
            return Proof("undecided", f"no range of loads can be proved: {error}")
        except UnsupportedPrimitive as error:
            return Proof("undecided", f"no range of loads can be proved: a device {in_words(error)}")
    return _answer(certificate, prover.frontier, prover.cells)


class _RangeProver:
    def __init__(self, certificate: Certificate, loads: tuple[float, float], threads: Executor) -> None:
        study = certificate.study
        self._certificate = certificate = dataclasses.replace(certificate, tolerances=())
        self._loading = loading = Loading(study, certificate.claims.rule)
        if leak_of(study):
            raise Unprovable(
                "with integrator_leak a verdict needs the eigenvalues without the leak, which are found at "
                "points only"
            )
        if (
            size := 2 * study.network.size if loading.rule.dispatch else study.equations.size
        ) > _MOST_UNKNOWNS:
            raise Unprovable(f"the steady state has {size:,} unknowns, and the limit is {_MOST_UNKNOWNS:,}")
        self._steady: SteadyCells = Dispatched(loading) if loading.rule.dispatch else FixedSetpoints(loading)
        self._threads = threads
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
        return not set(changing).isdisjoint(folded(self._certificate))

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
                self._certificate, self._pieces[number], self._steady, self._threads
            )
        return self._provers[number]

    def run(self, deadline: float) -> None:
        """Until no cell waits, or the time is up."""
        frontier = self.frontier
        while frontier.waiting and time.monotonic() < deadline:
            nearest = min(frontier.waiting, key=lambda cell: abs(cell.centre - frontier.start))
            prover = self._prover(nearest.sets[0])
            self._examine(
                prover,
                frontier.take(int(np.clip(_ENTRIES_AT_ONCE // prover.entries, 2, _MOST_CELLS_AT_ONCE))),
            )
            frontier.drop_hopeless()

    def _examine(self, prover: PieceProver, cells: list[Cell]) -> None:
        """Each of these cells ends up proved, waiting in parts, or given up."""
        frontier = self.frontier
        centres = np.array([cell.centre for cell in cells])
        points, found = self._loading.at_scales(centres)
        missing = [cell for cell, ok in zip(cells, found, strict=True) if not ok]
        for cell in missing:
            frontier.stop(cell, Stop(cell.centre, None, outside=True))
        if not len(cells := list(itertools.compress(cells, found))):
            return
        points, centres = points[found], centres[found]
        low, high = np.array([(cell.low, cell.high) for cell in cells]).T
        examined = prover.examine(low, high, points, [cell.known for cell in cells])
        findings = examined.findings
        self.cells += int(findings.holds.sum())

        # The cells come nearest first, and a stop makes those behind it needless.
        doubtful = [
            np.flatnonzero(findings.doubtful & side)[:_JUDGED_AT_ONCE]
            for side in (low < frontier.start, low >= frontier.start)
        ]
        rows = np.concatenate(doubtful)
        network = self._certificate.study.network
        operating = OperatingPoints(
            points[rows], np.ones(len(rows), bool), [""] * len(rows), [network] * len(rows), centres[rows]
        )
        judged = (
            dict(zip(rows.tolist(), judge(self._certificate, prover.piece, operating), strict=True))
            if len(rows)
            else {}
        )
        for row in np.flatnonzero(~findings.holds).tolist():
            cell, finding = cells[row], judged.get(row)
            if finding and not finding.covered:
                stop = Stop(cell.centre, finding.cause, outside=True)
            elif cell.high - cell.low < _NARROWEST:
                stop = Stop(cell.centre, f"{examined.culprits[row]} {Cause(findings.causes[row]).words}")
            else:
                cuts = int(np.clip(math.ceil(findings.cuts[row]), 2, _MOST_CUTS))
                frontier.waiting += cell.cut(cuts, examined.known[row])
                continue
            if len(cell.sets) > 1:
                frontier.waiting.append(Cell(cell.low, cell.high, cell.sets[1:]))
            else:
                frontier.stop(cell, stop)


def _answer(certificate: Certificate, frontier: Frontier, cells: int) -> Proof:
    study, rule = certificate.study, certificate.claims.rule
    whole = not (frontier.waiting or frontier.given_up)
    loads = frontier.proved if whole else _rounded_inwards(frontier.proved)
    limits = []
    if certificate.tolerances:
        limits.append("this is with the study's own parameters, and not with their tolerances")
    if certificate.frames:
        limits.append("that the devices turn with the grid is checked at points")
    evidence: tuple[Evidence, ...] = ()
    reason = "no part of the range is proved"
    if loads:
        claim = LoadScales(np.array(loads), rule).describe(study)
        detail = "; ".join([f"every scale, by enclosures over {cells:,} cells", *limits])
        evidence = (Evidence(with_requirement(claim, certificate.requirement), PROVED, detail),)
        verdict = f"has {certificate.requirement} in every mode" if certificate.requirement else "is stable"
        reason = f"throughout {claim}, the steady state exists, is within its limits and {verdict}"
        reason = "; ".join([reason, *limits])
    if whole:
        return Proof("proved", reason, cells=cells, evidence=evidence, loads=loads)
    stops = [frontier.stops[side] for side in sorted(frontier.stops)]
    causes = [_in_words(certificate, stop) for stop in stops]
    if frontier.waiting:
        causes.append("the time ran out")
    return Proof(
        "outside" if any(stop.outside for stop in stops) else "undecided",
        f"{'; '.join(causes)}. {'This much is proved: ' + reason if loads else reason.capitalize()}",
        cells=cells,
        evidence=evidence,
        loads=loads,
        stops=tuple(stop.scale for stop in stops),
    )


def _in_words(certificate: Certificate, stop: Stop) -> str:
    study, rule = certificate.study, certificate.claims.rule
    place = f"at {rule.scale_words(stop.scale)}"
    if stop.cause is None:
        return no_equilibrium(study, place, Loading(study, rule).absence_at(stop.scale))
    return f"{place}, {stop.cause}"


def _rounded_inwards(loads: tuple[float, float] | None) -> tuple[float, float] | None:
    """To the digits that a claim shows."""
    if loads is None:
        return None
    low, high = (round(end, _DIGITS) for end in loads)
    low = low if low >= loads[0] else round(low + 10.0**-_DIGITS, _DIGITS)
    high = high if high <= loads[1] else round(high - 10.0**-_DIGITS, _DIGITS)
    return (low, high) if low < high else None
