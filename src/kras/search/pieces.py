"""Covers a load range or many conditions with pieces, where one constant certificate does not."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from kras.certificate.claims import Claims
from kras.certificate.model import Evidence, Piece
from kras.grid.network import BranchName
from kras.search.budget import Budget, OutOfTime, side_by_side
from kras.search.coverage import NoCertificate, coverage_of
from kras.search.rounds import Attempt, CertificateForm, Result
from kras.search.searcher import Searcher
from kras.system.study import LoadRule
from kras.verify.recheck import passed

_NARROWEST = 0.002  # of load scale
_MOST_PIECES = 40  # on one side
_MOST_FOR_MORE_FILTERS = 2_500  # entries of all the X at one end


@dataclass
class Pieces:
    """What some attempts found, and why the last one that failed did."""

    found: list[Piece] = field(default_factory=list)
    evidence: list[Evidence] = field(default_factory=list)
    iterations: int = 0
    rounds: int = 0
    failure: str = ""
    refused: dict[BranchName, str] = field(default_factory=dict)  # outages that no piece of their own fits

    def take(self, attempt: Attempt) -> bool:
        self.iterations += attempt.result.iterations
        self.rounds += attempt.result.rounds
        if attempt.piece:
            self.found.append(attempt.piece)
            self.evidence += attempt.evidence
        else:
            self.failure = attempt.result.reason
        return attempt.piece is not None

    def __add__(self, other: "Pieces") -> "Pieces":
        sums = {
            key: getattr(self, key) + getattr(other, key)
            for key in ("found", "evidence", "iterations", "rounds")
        }
        return Pieces(**sums, failure=other.failure or self.failure, refused=self.refused | other.refused)

    def added_to(self, result: Result) -> Result:
        certificate = result.certificate
        assert certificate is not None
        if not self.found:
            return result
        evidence = (*certificate.evidence, *self.evidence)
        certificate = dataclasses.replace(
            certificate, pieces=(*certificate.pieces, *self.found), evidence=evidence
        )
        claims = list({item.claim: item for item in evidence[1:]}.values())
        counts = {"iterations": result.iterations + self.iterations, "rounds": result.rounds + self.rounds}
        return dataclasses.replace(result, certificate=certificate, reason=passed(claims), **counts)  # type: ignore[arg-type]


def try_piece(searcher: Searcher, claims: Claims, form: CertificateForm, budget: Budget) -> Attempt:
    try:
        budget.check()
        return searcher.attempt(
            coverage_of(searcher.study, claims, is_piece=True, look=False), form, budget=budget
        )
    except NoCertificate as error:
        return Attempt(Result(False, str(error)))
    except OutOfTime:
        return Attempt(Result(False, "the time ran out; --seconds gives more"))


def richer(searcher: Searcher, form: CertificateForm) -> CertificateForm | None:
    """With one more filter, where that is affordable."""
    count = sum(not subsystem.foldable for subsystem in searcher.study.subsystems)
    choices = [
        poles
        for poles in searcher.more_filters(count, form.poles)
        if searcher.size(count, poles) <= _MOST_FOR_MORE_FILTERS
    ]
    return dataclasses.replace(form, poles=choices[0]) if choices else None


def run_jobs(searcher: Searcher, jobs: Sequence[Callable[[Searcher], Pieces]], budget: Budget) -> Pieces:
    """On Ray if it is connected, and otherwise on this machine's cores."""
    if searcher.ray is None:
        return sum(side_by_side([functools.partial(job, searcher) for job in jobs], budget), Pieces())
    from kras import cluster

    task = searcher.ray.remote(num_cpus=1, max_retries=cluster.RETRIES, max_calls=0)(_on_a_worker)
    shared = searcher.ray.put(Searcher(searcher.study, searcher.options))
    total: Pieces = sum(searcher.ray.get([task.remote(job, shared) for job in jobs]), Pieces())
    # Each came back with a copy of the study.
    total.found = [
        dataclasses.replace(
            piece, ends=tuple(dataclasses.replace(end, study=searcher.study) for end in piece.ends)
        )
        for piece in total.found
    ]
    return total


def _on_a_worker(job: Callable[[Searcher], Any], searcher: Searcher) -> Any:
    with threadpool_limits(1, "blas"):
        return job(searcher)


def march(
    searcher: Searcher,
    *,
    start: float,
    end: float,
    width: float,
    rule: LoadRule,
    form: CertificateForm,
    budget: Budget,
) -> Pieces:
    """Blends from `start` towards `end`.

    Each starts from its neighbour's filters and width, and is cut if it fails.
    """
    pieces = Pieces()
    failures = 0
    while start != end and len(pieces.found) < _MOST_PIECES and budget.left > 0:
        left = abs(end - start)
        stop = end if left < 1.2 * width else round(start + np.sign(end - start) * width, 4)
        claims = Claims(loads=(min(start, stop), max(start, stop)), rule=rule)
        if pieces.take(try_piece(searcher, claims, form, budget)):
            width = abs(stop - start) * (1.0 if failures else 2.0)
            start = stop
            failures = 0
        elif (failures := failures + 1) > 1 and (more := richer(searcher, form)):
            form = more
            failures = 0
        elif (width := abs(stop - start) / 2.5) < _NARROWEST:
            break
    pieces.failure = "" if start == end else pieces.failure or "the time ran out; --seconds gives more"
    return pieces


def spread_out(
    searcher: Searcher,
    starts: Sequence[float],
    ends: Sequence[float],
    rule: LoadRule,
    poles: tuple[float, ...],
    budget: Budget,
    widths: Sequence[float],
) -> Pieces:
    """Both ways at once."""
    form = CertificateForm(poles, blend=True)
    jobs = [
        functools.partial(
            march,
            start=start,
            end=end,
            width=min(width, abs(end - start)),
            rule=rule,
            form=form,
            budget=budget,
        )
        for start, end, width in zip(starts, ends, widths, strict=True)
        if start != end
    ]
    return run_jobs(searcher, jobs, budget)


def cover_loads(searcher: Searcher, claims: Claims, poles: tuple[float, ...], budget: Budget) -> Pieces:
    """One blend if it reaches, and else several, from the scale nearest to 1 outwards."""
    assert claims.loads is not None
    low, high = claims.loads
    pieces = Pieces()
    if (
        pieces.take(
            try_piece(
                searcher, Claims(claims.loads, rule=claims.rule), CertificateForm(poles, blend=True), budget
            )
        )
        or low == high
    ):
        return pieces
    middle = min(max(1.0, low), high)
    more = spread_out(
        searcher, [middle, middle], [low, high], claims.rule, poles, budget, [(high - low) / 2] * 2
    )
    return dataclasses.replace(pieces + more, failure=more.failure)


def cover_conditions(searcher: Searcher, claims: Claims, poles: tuple[float, ...], budget: Budget) -> Pieces:
    """Blends along the total load. Rows that do not fit one are split where their factors differ most."""
    conditions = claims.conditions
    assert conditions is not None
    factors = np.hstack([conditions.factors, conditions.generation])

    def halves(rows: np.ndarray) -> list[np.ndarray]:
        centred = factors[rows] - factors[rows].mean(axis=0)
        return np.array_split(
            rows[np.argsort(centred @ np.linalg.svd(centred, full_matrices=False)[2][0], kind="stable")], 2
        )

    pieces = Pieces()
    waiting = [np.arange(len(conditions))]
    while waiting:
        rows = np.sort(waiting.pop())
        wanted = Claims(conditions=conditions.rows(rows), rule=claims.rule)
        form: CertificateForm | None = CertificateForm(poles, blend=True)
        while form and not (fits := pieces.take(try_piece(searcher, wanted, form, budget))):
            form = richer(searcher, form) if len(rows) == 1 else None
        if not fits and (len(rows) == 1 or budget.left <= 0):
            return dataclasses.replace(pieces, failure=f"for {conditions.label(rows[0])}, {pieces.failure}")
        waiting += [] if fits else halves(rows)
    return dataclasses.replace(pieces, failure="")
