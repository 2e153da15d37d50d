"""From a study and what is wanted, to a rechecked certificate or a reason."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from kras.certificate.claims import Claims, OperatingPoints
from kras.devices.units.drawn import DrawnDevice
from kras.errors import some
from kras.files import PathLike
from kras.search.budget import Budget
from kras.search.checkpoint import Checkpoint
from kras.search.coverage import Coverage, NoCertificate, coverage_of
from kras.search.options import SearchOptions
from kras.search.pieces import Pieces, cover_conditions, cover_loads
from kras.search.rounds import Result
from kras.search.searcher import Searcher
from kras.search.widest import widest_load_range
from kras.system.loading import Loading
from kras.system.multistart import search_equilibria
from kras.system.study import Study

_STRETCHES = (1.5, 1.3, 1.15)
_MOST_BEFORE_PIECES = (
    1_500  # entries of all the X. Beyond it pieces cost less than filters with every load listed
)


@contextlib.contextmanager
def searching(study: Study, options: SearchOptions, state: PathLike | None) -> Iterator[Searcher]:
    study.require_dynamics("certify")
    with Checkpoint(state) as checkpoint, contextlib.ExitStack() as stack:
        searcher = Searcher(study, options, checkpoint)
        if options.ray:
            from kras.cluster import connected

            searcher.ray = stack.enter_context(connected(options.ray))
        yield searcher


def find_certificate(
    searcher: Searcher, claims: Claims, *, equilibria: bool = False, widen: bool = False
) -> Result:
    try:
        if widen and not (claims.of_points() or claims.box is not None or equilibria):
            nominal = searcher.cover(coverage_of(searcher.study, Claims(rule=claims.rule)))
            return widest_load_range(searcher, nominal, claims.rule) if nominal.certified else nominal
        coverage = coverage_of(searcher.study, claims)
        in_pieces = searcher.options.may_use_pieces and (claims.loads or claims.conditions)
        result = _whole_or_in_pieces(searcher, coverage) if in_pieces else searcher.cover(coverage)
    except NoCertificate as error:
        return Result(
            False, str(error), method="none" if searcher.options.second_opinion else searcher.options.method
        )
    if equilibria and result.certified:
        result = _cover_equilibria(searcher, result)
    return _widen_for_conditions(searcher, result)


def _whole_or_in_pieces(searcher: Searcher, coverage: Coverage) -> Result:
    """Real units nearly always need filters, and the power flow alone shows cheaply how many."""
    study = searcher.study
    claims = coverage.claims
    count = len(coverage.listed)
    has_units = any(isinstance(subsystem.device, DrawnDevice) for subsystem in study.subsystems)
    if not has_units and (whole := searcher.cover(coverage, most=_MOST_BEFORE_PIECES)).certified:
        return whole
    own = searcher.cover(coverage_of(study, Claims(box=claims.box, rule=claims.rule), look=False))
    if own.certificate is None:
        return own
    poles = own.certificate.filters
    if (
        has_units
        and searcher.size(count, poles) <= _MOST_BEFORE_PIECES
        and (wider := searcher.extend(own, coverage))
    ):
        return wider
    coverage.require_stable(300)
    budget = Budget(searcher.options.seconds)
    pieces = cover_loads(searcher, claims, poles, budget) if claims.loads else Pieces()
    if claims.loads and pieces.failure:
        spans = [piece.span for piece in pieces.found]
        part = f" {min(spans)[0]:g} to {max(spans)[1]:g} fits." if spans else ""
        return _refusal(
            own, pieces, f"no certificate covers load scales {claims.loads[0]:g} to {claims.loads[1]:g}", part
        )
    if claims.conditions:
        pieces += cover_conditions(searcher, claims, poles, budget)
    return (
        _refusal(own, pieces, "no certificate covers all the conditions", "")
        if pieces.failure
        else pieces.added_to(own)
    )


def _refusal(own: Result, pieces: Pieces, what: str, advice: str) -> Result:
    reason = f"{what}: {pieces.failure}.{advice} This does not show that the grid is unstable."
    return Result(
        False, reason, None, own.method, own.iterations + pieces.iterations, own.rounds + pieces.rounds
    )


def _cover_equilibria(searcher: Searcher, result: Result) -> Result:
    """All the stable ones at once, or else one after another for as long as they fit."""
    first = result.certificate
    assert first is not None
    stable = [found.values for found in search_equilibria(searcher.study)[1:] if found.stable]

    def extended(numbers: list[int]) -> Result | None:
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
        best = Pieces(list(first.pieces), list(first.evidence[-of_pieces:])).added_to(best)
    numbers = some((k + 2 for k in [-1, *kept]), 50)
    summary = f"It covers {1 + len(kept)} of the {1 + len(stable)} stable equilibria found: number {numbers}."
    return dataclasses.replace(best, reason=f"{best.reason}. {summary}")


def _widen_for_conditions(searcher: Searcher, result: Result) -> Result:
    """If the inequalities hold with room to spare, also covers conditions further from their mean."""
    if result.certificate is None or result.certificate.claims.conditions is None:
        return result
    study = searcher.study
    claims = result.certificate.claims
    conditions = result.certificate.claims.conditions
    factors, generation = conditions.for_loads(study), conditions.for_generation(study)
    coverage = coverage_of(study, claims, look=False)
    for stretch in _STRETCHES if np.ptp(factors, axis=0).any() else ():
        points, found = Loading(study, claims.rule).at_factors(
            factors + (stretch - 1) * (factors - factors.mean(axis=0)), generation
        )
        count = len(found)
        further = OperatingPoints(
            points, found, ["beyond the conditions"] * count, [study.network] * count, np.ones(count)
        )
        if wider := searcher.extend(result, coverage.with_points(further)):
            return dataclasses.replace(wider, reason=result.reason)
    return result
