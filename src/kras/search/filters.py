"""Picks the poles of the port filters from the grid's own modes."""

import numpy as np

from kras.system.requirement import STABLE, Requirement
from kras.system.spectrum import spectrum_at
from kras.system.study import Study

_SWING = 4.0  # rad/s, where the modes give no hint
FASTER_THAN_THE_DECAY = 3.0  # a filter's or a frame's own mode must meet a requirement with room to spare


def pole_choices(study: Study, requirement: Requirement = STABLE) -> list[tuple[float, ...]]:
    """One pole among the poorly damped oscillations; then two, which also reach the slow modes."""
    values = spectrum_at(study, study.equations.nominal).other_values
    values = values[values != 0]
    sizes = np.abs(values)
    weights = 1 / np.maximum(-requirement.shortfall(values) / sizes, 1e-3) ** 2
    middle = np.exp(np.average(np.log(sizes), weights=weights)) if len(values) else _SWING
    slow = np.clip(np.min(sizes[values.imag > 0], initial=middle), middle / 12, middle / 5)
    slow = max(slow, FASTER_THAN_THE_DECAY * requirement.decay)
    middle = max(middle, FASTER_THAN_THE_DECAY * requirement.decay)
    pair = [slow, max(1.3 * middle, 3 * slow)]
    return [tuple(float(f"{pole:.2g}") for pole in poles) for poles in ([middle], pair)]
