"""Finds where a range of load scales crosses a limit, a dead band's edge or the corner of a curve.

A model's derivatives jump there, so evenly spaced scales may miss a stretch that behaves quite differently.
"""

import itertools

import numpy as np

from kras.devices.units.regimes import ON_CORNER
from kras.system.loading import Loading
from kras.system.true_models import regime_keys

_RESOLUTION = 2e-6  # of load scale
_CLEARANCE = 1e-5  # from a corner, so that differences of the model do not reach across it
_ROWS_AT_ONCE = 512
_ROWS_IN_A_ROUND, _MOST_PARTS = 128, 16  # a few more steady states cost little beside the first


def scales_with_corners(loading: Loading, scales: np.ndarray) -> np.ndarray:
    """These sorted scales, and one more on each side of every corner between them.

    A stretch is found, however short, if the branches differ at the two scales around it.
    """
    equations = loading.study.equations
    if len(scales) < 2 or not any(subsystem.regimes for subsystem in equations.entries):
        return scales
    key = "corners", loading.rule, loading.outage, scales.tobytes()
    if key not in equations.derived:
        equations.derived[key] = np.union1d(scales, _beside_corners(loading, scales))
    return equations.derived[key]


def _beside_corners(loading: Loading, given: np.ndarray) -> np.ndarray:
    branches = dict(zip(given.tolist(), _branches(loading, given), strict=True))
    while True:
        scales = np.array(sorted(branches))
        found = [branches[scale] for scale in scales.tolist()]
        differ = np.array([bool(one and other) and one != other for one, other in itertools.pairwise(found)])
        wide = np.flatnonzero(differ & (np.diff(scales) > _RESOLUTION))
        if not len(wide):
            break
        parts = int(np.clip(_ROWS_IN_A_ROUND // len(wide), 2, _MOST_PARTS))
        middles = np.linspace(scales[wide], scales[wide + 1], parts + 1)[1:-1].ravel()
        branches |= zip(middles.tolist(), _branches(loading, middles), strict=True)
    # Each stretch runs from just after one corner to just before the next.
    starts, ends = np.append(given[0], scales[1:][differ]), np.append(scales[:-1][differ], given[-1])
    clearances = np.minimum(_CLEARANCE, (ends - starts) / 2)
    # A bisection that lands on a corner by chance has found no stretch.
    first_branches = [found[0], *itertools.compress(found[1:], differ)]
    real = (ends > starts) | np.array([bytes([ON_CORNER]) not in branch for branch in first_branches])
    beside = [(starts + clearances)[1:][real[1:]], (ends - clearances)[:-1][real[:-1]]]
    without_steady_state = [scale for scale, branch in branches.items() if not branch]
    return np.concatenate([*beside, without_steady_state])


def _branches(loading: Loading, scales: np.ndarray) -> list[bytes]:
    """For each scale, the regime of every switch and the side of every corner. Empty with no steady state."""
    equations = loading.study.equations
    branches = []
    for start in range(0, len(scales), _ROWS_AT_ONCE):
        points, found = loading.at_scales(scales[start : start + _ROWS_AT_ONCE])
        keys = [regime_keys(one, *equations.local(one, points)) for one in equations.entries if one.regimes]
        branches += [
            b"." + key.tobytes() if ok else b"" for key, ok in zip(np.hstack(keys), found, strict=True)
        ]
    return branches
