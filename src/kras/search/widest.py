"""Widens the load range as far as a few solves can."""

import numpy as np

from kras import progress
from kras.certificate.model import Claims
from kras.errors import notify
from kras.search.rounds import Form, Result
from kras.search.searcher import Searcher, has_units, unknowns
from kras.system.loading import Loading
from kras.system.spectrum import spectrum_at
from kras.system.study import Study

_LOWEST, _HIGHEST = 0.0, 2.0
_MOST_UNKNOWNS = 5000  # of all the X, with the loads kept
_TRIES = 5
_ROOM = (0.01, 0.002)


def widest_load_range(searcher: Searcher) -> Result:
    """It bisects on a share of the stable range. Where no range fits, the power flow alone is certified."""
    best, study = searcher.cover(Claims()), searcher.study
    if best.certificate is None or not study.loads:
        return best
    listed = len(set(best.certificate.matrices) | {load.name for load in study.loads})
    form = Form(best.certificate.filters, searcher.slopes == "always")
    if form.slopes and form.poles:  # slopes gain most with a second filter
        richer = [
            poles for poles in searcher.pole_choices(listed) if unknowns(listed, poles) <= _MOST_UNKNOWNS
        ]
        form = Form(max([form.poles, *richer], key=len), slopes=True)
    if (size := unknowns(listed, form.poles)) > _MOST_UNKNOWNS:
        notify("the grid is large, so the load range was not widened; ask for one with --loads")
        return best
    if searcher.slopes == "auto" and form.poles and has_units(study):
        notify(
            "the load range is widened with a constant P; --slopes always takes longer, and may reach further"
        )
    down, up = (abs(stable_until(study, limit) - 1) for limit in (_LOWEST, _HIGHEST))
    fits, fails, tries = 0.0, 1.0, _TRIES if size <= 1000 else _TRIES - 2
    with progress.task("Widening the load range", tries) as advance:
        for _ in range(tries if down or up else 0):
            share = (fits + fails) / 2 if fits or fails == 1 else fails / 4
            loads = round(1 - share * down, 3), round(1 + share * up, 3)
            wider = searcher.extend(best, Claims(loads=loads), form=form)
            best, fits, fails = (wider, share, fails) if wider else (best, fits, share)
            advance(1)
    return _with_room(searcher, best)


def _with_room(searcher: Searcher, result: Result) -> Result:
    """A range alone leaves the operating point close to some region's edge. Spare slack buys it a box."""
    assert result.certificate is not None
    loads = result.certificate.claims.loads
    roomier = (searcher.extend(result, Claims(loads, radius)) for radius in _ROOM)
    return next(filter(None, roomier), result)


def stable_until(study: Study, limit: float, step: float = 0.05) -> float:
    """The last load scale, in steps from 1 towards `limit`, before the eigenvalues first say unstable."""
    scales = np.linspace(1, limit, round(abs(limit - 1) / step) + 1)
    points, found = Loading(study).at_scales(scales)
    for row in range(1, len(scales)):
        if not (found[row] and spectrum_at(study, points[[row]]).stable):
            return (
                float(scales[row - 1])
                if row > 1 or step < 0.05
                else stable_until(study, scales[1], step / 10)
            )
    return limit
