"""The least damping along a range of loads, by eigenvalues."""

from typing import NamedTuple

import numpy as np

from kras.system.loading import Loading
from kras.system.spectrum import damping_ratio, spectrum_at
from kras.system.study import LoadRule, Study

_MOST_STATES = 1600


class DampingAt(NamedTuple):
    """The least damped `mode` at a load `scale`, and its `damping` ratio."""

    scale: float
    damping: float
    mode: complex


def damping_along(study: Study, rule: LoadRule, low: float, high: float) -> list[DampingAt]:
    """At 21 scales, or at fewer on a larger grid, and at none above 1,600 states.

    These are samples: nothing is claimed between them. A scale with no steady state is left out.
    """
    states = study.equations.states
    if states > _MOST_STATES:
        return []
    scales = np.unique(np.linspace(low, high, 21 if states < 300 else 9 if states < 800 else 3))
    points, found = Loading(study, rule).at_scales(scales)
    modes = {row: spectrum_at(study, points[[row]]).least_damped for row in np.flatnonzero(found).tolist()}
    return [DampingAt(float(scales[row]), float(damping_ratio(mode)), mode) for row, mode in modes.items()]
