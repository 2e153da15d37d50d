"""With nothing asked: the widest single certificate that a few solves find, then pieces towards both ends."""

import contextlib
import dataclasses

from kras import progress
from kras.certificate.claims import Claims
from kras.errors import notify
from kras.search.budget import Budget, OutOfTime
from kras.search.options import Slopes
from kras.search.pieces import spread_out
from kras.search.rounds import CertificateForm, Result
from kras.search.searcher import Searcher
from kras.system.loading import Loading
from kras.system.stable_range import stable_end
from kras.system.study import LoadRule

LOWEST, HIGHEST = 0.0, 2.0
DEFAULT_SECONDS = 150.0
# Entries of all the X.
_MOST_WITH_LOADS, _MOST_FOR_ALL_TRIES, _MOST_FOR_PIECES = 5_000, 1_000, 10_000
_TRIES = 6
_BOXES = 0.01, 0.002
_SHORT_OF_THE_END = 0.01  # of the stable range on that side: no slack is left at the end itself
_FIRST_WIDTH_WITH_FILTERS = 0.15  # of a piece, and at most half of the way to the end


def widest_load_range(searcher: Searcher, nominal: Result, rule: LoadRule) -> Result:
    """`nominal` certifies the power flow alone, which stands where no range fits."""
    study = searcher.study
    assert nominal.certificate is not None
    poles = nominal.certificate.filters
    if not study.loads:
        return nominal
    if searcher.size(len(nominal.certificate.matrices), poles) > _MOST_FOR_PIECES:
        notify("the grid is large, so no load range was looked for; ask for one with --loads")
        return nominal
    seconds = searcher.options.seconds or DEFAULT_SECONDS
    budget = Budget(seconds)
    loading = Loading(study, rule)
    ends = [stable_end(loading, limit) for limit in (LOWEST, HIGHEST)]
    single = _widest_single(
        searcher, nominal, rule, [abs(end.scale - 1) for end in ends], Budget(seconds / 2)
    )
    assert single.certificate is not None
    if not searcher.options.may_use_pieces:
        return single
    targets = [
        end.scale if end.scale == limit else round(end.scale + _SHORT_OF_THE_END * (1 - end.scale), 3)
        for end, limit in zip(ends, (LOWEST, HIGHEST), strict=True)
    ]
    low, high = single.certificate.claims.loads or (1.0, 1.0)
    reaches = [min(targets[0], low), max(targets[1], high)]
    widths = [
        min(_FIRST_WIDTH_WITH_FILTERS, way / 2) if poles else way
        for way in (low - reaches[0], reaches[1] - high)
    ]
    with progress.task("Adding pieces towards both ends of the stable range"):
        pieces = spread_out(searcher, [low, high], reaches, rule, poles, budget, widths)
    if budget.left <= 0:
        notify(f"the search for pieces stopped after {seconds:g} s; with more --seconds it may reach further")
    return pieces.added_to(single)


def _widest_single(
    searcher: Searcher, best: Result, rule: LoadRule, reach: list[float], budget: Budget
) -> Result:
    """It bisects on a share of the stable range, and spends any room that is left on a small box."""
    assert best.certificate is not None
    certificate = best.certificate
    listed = len(set(certificate.matrices) | {load.name for load in searcher.study.loads})
    form = CertificateForm(certificate.filters, searcher.options.slopes is Slopes.ALWAYS)
    if form.slopes and form.poles:  # slopes gain most with a second filter
        choices = [
            poles
            for poles in searcher.more_filters(listed, form.poles)
            if searcher.size(listed, poles) <= _MOST_WITH_LOADS
        ]
        form = CertificateForm(choices[-1] if choices else form.poles, slopes=True)
    size = searcher.size(listed, form.poles)
    if size > (_MOST_FOR_ALL_TRIES if form.poles and searcher.options.may_use_pieces else _MOST_WITH_LOADS):
        return best
    fits, fails = 0.0, 1.0
    tries = _TRIES if size <= _MOST_FOR_ALL_TRIES else _TRIES // 2
    with contextlib.suppress(OutOfTime), progress.task("Widening one certificate", tries) as advance:
        for _ in range(tries if any(reach) else 0):
            share = (fits + fails) / 2 if fits or fails == 1 else fails / 4
            loads = round(1 - share * reach[0], 3), round(1 + share * reach[1], 3)
            if wider := searcher.extend(best, Claims(loads, rule=rule), form, budget):
                best = wider
                fits = share
            else:
                fails = share
            advance(1)
        # A range alone leaves the operating point close to some region's edge.
        claims = best.certificate.claims if best.certificate else Claims()
        roomier = (
            searcher.extend(best, dataclasses.replace(claims, box=radius), budget=budget) for radius in _BOXES
        )
        return next(filter(None, roomier), best)
    return best
