"""Covers a load range, many conditions or outages with pieces, where one certificate does not."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from kras.certificate.claims import Claims
from kras.search.budget import Budget, side_by_side
from kras.search.coverage import piece_coverage
from kras.search.outcome import OUT_OF_TIME, NoCertificate, SearchOutcome
from kras.search.policy import CertificateForm
from kras.search.searcher import Searcher
from kras.system.study import LoadRule

_NARROWEST = 0.002  # of load scale
_MOST_PIECES = 40  # on one side
Group = TypeVar("Group", bound=Sequence | np.ndarray)
Found = TypeVar("Found")


def try_piece(searcher: Searcher, claims: Claims, form: CertificateForm, budget: Budget) -> SearchOutcome:
    """One attempt at one piece."""
    if budget.left <= 0:
        return OUT_OF_TIME
    try:
        return searcher.attempt(piece_coverage(searcher.blank, claims), form, budget=budget)
    except NoCertificate as error:
        return error.outcome


def halve_until_it_fits(
    searcher: Searcher,
    group: Group,
    claims_of: Callable[[Group], Claims],
    halves: Callable[[Group], Sequence[Group]],
    form: CertificateForm,
    budget: Budget,
) -> Iterator[tuple[Group, SearchOutcome]]:
    """Gives each group that one piece covers, and each that is left with none, with the tries that it took.

    A group that fails is halved. One with a single member gets another filter instead.
    """
    waiting = [(group, form)]
    effort = SearchOutcome()
    while waiting:
        group, own_form = waiting.pop()
        effort = effort.then(try_piece(searcher, claims_of(group), own_form, budget))
        go_on = not effort.certified and budget.left > 0
        if go_on and len(group) > 1:
            waiting += [(half, form) for half in reversed(halves(group))]
        elif go_on and (richer := searcher.policy.with_another_filter(own_form)):
            waiting.append((group, richer))
        else:
            yield group, effort
            effort = SearchOutcome()


def run_jobs(searcher: Searcher, jobs: Sequence[Callable[[Searcher], Found]], budget: Budget) -> list[Found]:
    """On Ray if it is connected, and otherwise on this machine's cores."""
    if searcher.ray is None:
        return side_by_side([functools.partial(job, searcher) for job in jobs], budget)
    from kras import cluster

    task = searcher.ray.remote(num_cpus=1, max_retries=cluster.RETRIES, max_calls=0)(_on_a_worker)
    shared = searcher.ray.put(Searcher(searcher.blank, searcher.options))
    return searcher.ray.get([task.remote(job, shared) for job in jobs])


def _on_a_worker(job: Callable[[Searcher], Any], searcher: Searcher) -> Any:
    with threadpool_limits(1, "blas"):
        return job(searcher)


def cover_towards(
    searcher: Searcher,
    *,
    start: float,
    end: float,
    width: float,
    rule: LoadRule,
    form: CertificateForm,
    budget: Budget,
) -> SearchOutcome:
    """Covers the loads from `start` towards `end` with blends.

    Each starts from its neighbour's filters and width, and is cut if it fails.
    """
    outcome = SearchOutcome()
    failures = 0
    while start != end and len(outcome.pieces) < _MOST_PIECES and budget.left > 0:
        left = abs(end - start)
        stop = end if left < 1.2 * width else round(start + np.sign(end - start) * width, 4)
        claims = Claims(loads=(min(start, stop), max(start, stop)), rule=rule)
        outcome = outcome.then(try_piece(searcher, claims, form, budget))
        if outcome.certified:
            width = abs(stop - start) * (1.0 if failures else 2.0)
            start = stop
            failures = 0
        elif (failures := failures + 1) > 1 and (richer := searcher.policy.with_another_filter(form)):
            form = richer
            failures = 0
        elif (width := abs(stop - start) / 2.5) < _NARROWEST:
            break
    return outcome.then(OUT_OF_TIME) if outcome.certified and start != end else outcome


def cover_both_directions(
    searcher: Searcher,
    starts: Sequence[float],
    ends: Sequence[float],
    widths: Sequence[float],
    rule: LoadRule,
    poles: tuple[float, ...],
    budget: Budget,
) -> SearchOutcome:
    """Covers the loads below and above the start, in parallel. `widths` are those of the first pieces."""
    form = searcher.policy.for_piece(poles, blend=True)
    towards = functools.partial(cover_towards, rule=rule, form=form, budget=budget)
    jobs = [
        functools.partial(towards, start=start, end=end, width=min(width, abs(end - start)))
        for start, end, width in zip(starts, ends, widths, strict=True)
        if start != end
    ]
    return functools.reduce(SearchOutcome.beside, run_jobs(searcher, jobs, budget), SearchOutcome())


def cover_loads(
    searcher: Searcher, claims: Claims, poles: tuple[float, ...], budget: Budget
) -> SearchOutcome:
    """One blend if it reaches, and else several, from the scale nearest to 1 outwards."""
    assert claims.loads is not None
    low, high = claims.loads
    form = searcher.policy.for_piece(poles, blend=True)
    whole = try_piece(searcher, Claims(claims.loads, rule=claims.rule), form, budget)
    if whole.certified or low == high:
        return whole
    middle = min(max(1.0, low), high)
    widths = [(high - low) / 2] * 2
    return whole.then(
        cover_both_directions(searcher, [middle] * 2, [low, high], widths, claims.rule, poles, budget)
    )


def cover_conditions(
    searcher: Searcher, claims: Claims, poles: tuple[float, ...], budget: Budget
) -> SearchOutcome:
    """Blends along the total load. Rows that do not fit one are split where their factors differ most."""
    conditions = claims.conditions
    assert conditions is not None
    factors = np.hstack([conditions.factors, conditions.generation])

    def claims_of(rows: np.ndarray) -> Claims:
        return Claims(conditions=conditions.rows(np.sort(rows)), rule=claims.rule)

    def halves(rows: np.ndarray) -> list[np.ndarray]:
        centred = factors[rows] - factors[rows].mean(axis=0)
        along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
        return np.array_split(rows[np.argsort(along, kind="stable")], 2)

    total = SearchOutcome()
    form = searcher.policy.for_piece(poles, blend=True)
    for rows, outcome in halve_until_it_fits(
        searcher, np.arange(len(conditions)), claims_of, halves, form, budget
    ):
        total = total.then(outcome)
        if not total.certified:
            return replace(total, reason=f"for {conditions.label(rows.min())}, {total.reason}")
    return total
