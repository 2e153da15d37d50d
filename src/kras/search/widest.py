"""With nothing asked: the widest single certificate that a few solves find, then pieces towards both ends."""

import dataclasses

from kras import progress
from kras.certificate.claims import Claims
from kras.errors import notify
from kras.search import policy
from kras.search.budget import Budget
from kras.search.outcome import SearchOutcome
from kras.search.pieces import cover_both_directions
from kras.search.searcher import Searcher
from kras.system.loading import Loading
from kras.system.stable_range import stable_end
from kras.system.study import LoadRule

LOWEST, HIGHEST = 0.0, 2.0
_SHORT_OF_THE_END = 0.01  # of the stable range on that side: no slack is left at the end itself
_FIRST_WIDTH_WITH_FILTERS = 0.15  # of a piece, and at most half of the way to the end


def widest_load_range(searcher: Searcher, nominal: SearchOutcome, rule: LoadRule) -> SearchOutcome:
    """`nominal` certifies the power flow alone, which stands where no range fits."""
    study = searcher.study
    assert nominal.certificate is not None
    poles = nominal.form.poles
    if not study.loads:
        return nominal
    if searcher.policy.size(len(nominal.certificate.matrices), poles) > policy.MOST_FOR_A_RANGE:
        notify("the grid is large, so no load range was looked for; ask for one with --loads")
        return nominal
    if searcher.blank.tolerances and not rule.dispatch:
        notify("with tolerances and fixed set-points no load range was looked for; add --dispatch or --loads")
        return nominal
    seconds = searcher.options.seconds or policy.SECONDS_FOR_A_RANGE
    budget = Budget(seconds)
    loading = Loading(study, rule)
    ends = [stable_end(loading, limit, searcher.blank.requirement) for limit in (LOWEST, HIGHEST)]
    single = _widest_single(
        searcher, nominal, rule, [abs(end.scale - 1) for end in ends], Budget(seconds / 2)
    )
    assert single.certificate is not None
    if not searcher.policy.may_go_beyond_plain:
        return single

    targets = [
        end.scale if end.scale == limit else round(end.scale + _SHORT_OF_THE_END * (1 - end.scale), 3)
        for end, limit in zip(ends, (LOWEST, HIGHEST), strict=True)
    ]
    low, high = single.certificate.claims.loads or (1.0, 1.0)
    reaches = [min(targets[0], low), max(targets[1], high)]
    widths = [
        min(_FIRST_WIDTH_WITH_FILTERS, way if single.form.terminal else way / 2) if poles else way
        for way in (low - reaches[0], reaches[1] - high)
    ]
    with progress.task("Adding pieces towards both ends of the stable range"):
        pieces = cover_both_directions(searcher, [low, high], reaches, widths, rule, poles, budget)
    if budget.left <= 0:
        notify(f"the search for pieces stopped after {seconds:g} s; with more --seconds it may reach further")
    return single.with_pieces(pieces)


def _widest_single(
    searcher: Searcher, best: SearchOutcome, rule: LoadRule, reach: list[float], budget: Budget
) -> SearchOutcome:
    """It bisects on a share of the stable range, and spends any room that is left on a small box."""
    assert best.certificate is not None
    with_loads = set(best.certificate.matrices) | {load.name for load in searcher.study.loads}
    form, tries = searcher.policy.for_widening(best.form, len(with_loads))
    if not tries:
        return best
    fits, fails = 0.0, 1.0
    with progress.task("Widening one certificate", tries) as advance:
        for _ in range(tries if any(reach) else 0):
            share = (fits + fails) / 2 if fits or fails == 1 else fails / 4
            if form.terminal:
                share = policy.SHARE_WITH_TERMINAL_PORTS if fails == 1 else fails / 2
            loads = round(1 - share * reach[0], 3), round(1 + share * reach[1], 3)
            if budget.left > 0 and (wider := searcher.extend(best, Claims(loads, rule=rule), form, budget)):
                best = wider
                fits = share
                if form.terminal:
                    break
            else:
                fails = share
            advance(1)
        # A range alone leaves the operating point close to some region's edge.
        claims = best.certificate.claims if best.certificate else Claims()
        for radius in () if best.form.terminal else policy.BOXES:
            with_box = dataclasses.replace(claims, box=radius)
            if budget.left > 0 and (roomier := searcher.extend(best, with_box, budget=budget)):
                return roomier
    return best
