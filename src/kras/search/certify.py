"""From a study and what is wanted, to a rechecked certificate or a reason."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from kras.certificate.claims import Claims, OperatingPoints
from kras.certificate.model import Certificate
from kras.errors import some
from kras.files import PathLike
from kras.search import policy
from kras.search.budget import Budget
from kras.search.checkpoint import Checkpoint
from kras.search.coverage import Coverage, coverage_of
from kras.search.filters import FASTER_THAN_THE_DECAY
from kras.search.options import SearchOptions
from kras.search.outcome import NoCertificate, SearchOutcome, SearchStatus
from kras.search.pieces import cover_conditions, cover_loads
from kras.search.searcher import NOT_A_PROOF_OF_INSTABILITY, Searcher
from kras.search.usable_rows import without_failing_rows
from kras.search.widest import widest_load_range
from kras.system.loading import Loading
from kras.system.multistart import search_equilibria
from kras.system.requirement import STABLE, Requirement
from kras.system.study import Study
from kras.system.tolerances import Tolerance

_STRETCHES = (1.5, 1.3, 1.15)
_MOST_ROWS_TO_STRETCH = 2000  # more rows than these span all that will come


@contextlib.contextmanager
def searching(
    study: Study,
    options: SearchOptions,
    state: PathLike | None = None,
    requirement: Requirement = STABLE,
    tolerances: tuple[Tolerance, ...] = (),
) -> Iterator[Searcher]:
    """A searcher for this study, with its saved state, and with Ray if the options ask for it."""
    study.require_dynamics("certify")
    requirement.check_poles(options.poles)
    frames = tuple(
        dataclasses.replace(frame, gain=max(frame.gain, FASTER_THAN_THE_DECAY * requirement.decay))
        for frame in study.symmetry.frames
    )
    blank = Certificate(study, 0.0, (), {}, frames=frames, requirement=requirement, tolerances=tolerances)
    with Checkpoint(state) as checkpoint, contextlib.ExitStack() as stack:
        searcher = Searcher(blank, options, checkpoint)
        if options.ray:
            from kras.cluster import connected

            searcher.ray = stack.enter_context(connected(options.ray))
        yield searcher


def find_certificate(
    searcher: Searcher,
    claims: Claims,
    *,
    equilibria: bool = False,
    widen: bool = False,
    skip_rows: bool = False,
) -> SearchOutcome:
    """Covers `claims`, in the order that `policy.py` gives. With `widen` and no claims, the load range."""
    options = searcher.options
    try:
        claims, left_out = without_failing_rows(searcher.blank, claims) if skip_rows else (claims, "")
        asks_nothing = not (claims.of_points() or claims.box is not None or equilibria)
        outcome = _cover(searcher, coverage_of(searcher.blank, claims))
        if outcome.certified and widen and asks_nothing:
            return widest_load_range(searcher, outcome, claims.rule)
    except NoCertificate as error:
        return dataclasses.replace(error.outcome, method="none" if options.second_opinion else options.method)
    if equilibria and outcome.certified:
        outcome = _cover_equilibria(searcher, outcome)
    outcome = _widen_for_conditions(searcher, outcome)
    if left_out:
        return dataclasses.replace(outcome, reason=f"{outcome.reason.rstrip('.')}. {left_out}")
    return outcome


def _cover(searcher: Searcher, coverage: Coverage) -> SearchOutcome:
    claims, choices = coverage.claims, searcher.policy
    many_points = bool(claims.loads or claims.conditions)
    if not (choices.may_go_beyond_plain and (many_points or searcher.blank.tolerances)):
        return searcher.plainest(coverage)
    if not choices.has_units:
        most = policy.MOST_WITH_LOADS_LISTED if many_points else np.inf
        if (whole := searcher.plainest(coverage, most)).certified:
            return whole
    exact = dataclasses.replace(searcher.blank, tolerances=())
    alone = Claims(box=claims.box, rule=claims.rule)
    own = searcher.plainest(coverage_of(exact, alone, look=False))
    if not own.certified:
        return own

    poles = own.form.poles
    forms = choices.for_wider(poles, one_steady_state=not many_points)
    small = choices.size(len(coverage.listed(False)), poles) <= policy.MOST_WITH_LOADS_LISTED
    if choices.has_units and own.form not in forms and (small or not many_points):
        forms.insert(0, own.form)
    budget = Budget(searcher.options.seconds)
    last = own
    for form in forms:
        last = searcher.attempt(coverage, form, own.method, budget)
        if last.status in (SearchStatus.CERTIFIED, SearchStatus.NO_MODEL):
            return last
    coverage.require_stable(300)
    if not many_points:
        return _refusal(own, last, "no certificate covers the tolerances", "Narrower ones may fit.")
    if searcher.blank.tolerances:  # the top level must hold them at the power flow
        own = _cover(searcher, coverage_of(searcher.blank, alone))
    return _in_pieces(searcher, own, claims) if own.certified else own


def _in_pieces(searcher: Searcher, own: SearchOutcome, claims: Claims) -> SearchOutcome:
    """`own` is the certificate of the power flow, to which the pieces are added."""
    poles = own.form.poles
    budget = Budget(searcher.options.seconds)
    pieces = cover_loads(searcher, claims, poles, budget) if claims.loads else SearchOutcome()
    if claims.loads and not pieces.certified:
        spans = [piece.span for piece in pieces.pieces]
        part = f"One covers {claims.rule.span_words(min(spans)[0], max(spans)[1])}." if spans else ""
        wanted = claims.rule.span_words(*claims.loads)
        return _refusal(own, pieces, f"no certificate covers {wanted}", part)
    if claims.conditions:
        pieces = pieces.then(cover_conditions(searcher, claims, poles, budget))
    if not pieces.certified:
        return _refusal(own, pieces, "no certificate covers all the conditions", "")
    return own.with_pieces(pieces)


def _refusal(own: SearchOutcome, failure: SearchOutcome, what: str, advice: str) -> SearchOutcome:
    reason = " ".join(filter(None, [f"{what}: {failure.reason}.", advice, NOT_A_PROOF_OF_INSTABILITY]))
    return dataclasses.replace(own.then(failure), reason=reason, method=own.method)


def _cover_equilibria(searcher: Searcher, result: SearchOutcome) -> SearchOutcome:
    """All the stable ones at once, or else one after another for as long as they fit."""
    first = result.certificate
    assert first is not None
    stable = [found.values for found in search_equilibria(searcher.study)[1:] if found.stable]

    def extended(numbers: list[int]) -> SearchOutcome | None:
        return searcher.extend(
            result, dataclasses.replace(first.claims, equilibria=tuple(stable[k] for k in numbers))
        )

    kept = list(range(len(stable)))
    best = extended(kept) if stable else result
    if best is None:
        best = result
        kept = []
        for k in range(len(stable)) if len(stable) > 1 else ():
            if wider := extended([*kept, k]):
                best = wider
                kept = [*kept, k]
    if best is not result and first.pieces:
        of_pieces = sum(len(piece.claims.of_points()) for piece in first.pieces)
        best = best.with_pieces(SearchOutcome(pieces=first.pieces, evidence=first.evidence[-of_pieces:]))
    numbers = some((k + 2 for k in [-1, *kept]), 50)
    summary = f"It covers {1 + len(kept)} of the {1 + len(stable)} stable equilibria found: number {numbers}."
    return dataclasses.replace(best, reason=f"{best.reason}. {summary}")


def _stretched(rows: np.ndarray, stretch: float) -> np.ndarray:
    return rows + (stretch - 1) * (rows - rows.mean(axis=0))


def _widen_for_conditions(searcher: Searcher, result: SearchOutcome) -> SearchOutcome:
    """If the inequalities hold with room to spare, also covers conditions further from their mean."""
    if result.certificate is None or result.certificate.claims.conditions is None:
        return result
    study = searcher.study
    claims = result.certificate.claims
    conditions = result.certificate.claims.conditions
    if len(conditions) > _MOST_ROWS_TO_STRETCH:
        return result
    factors, generation = conditions.for_loads(study), conditions.for_generation(study)
    coverage = coverage_of(searcher.blank, claims, look=False)
    stretches = _STRETCHES[1:] if result.form.terminal else _STRETCHES  # there each try is costly
    for stretch in stretches if np.ptp(factors, axis=0).any() else ():
        points, found = Loading(study, claims.rule).at_factors(
            _stretched(factors, stretch), None if generation is None else _stretched(generation, stretch)
        )
        found &= [not limited for limited in study.equations.past_limits(points)]
        count = len(found)
        further = OperatingPoints(
            points, found, ["beyond the conditions"] * count, [study.network] * count, np.ones(count)
        )
        if wider := searcher.extend(result, coverage.with_points(further)):
            return dataclasses.replace(wider, reason=result.reason)
    return result
