"""Picks the poles of the port filters from the grid's own modes."""

from collections.abc import Sequence

import numpy as np

from kras.certificate.file import checked_poles
from kras.errors import InputError, quoted
from kras.system.equations import equations_of
from kras.system.spectrum import spectrum_at
from kras.system.study import Study

Filters = str | Sequence[float] | None


def parse_filters(filters: Filters) -> tuple[float, ...] | None:
    """The poles, or None for "auto"."""
    if isinstance(filters, str) and filters.lower() in ("auto", "none"):
        return None if filters.lower() == "auto" else ()
    try:
        poles = [float(pole) for pole in (filters.split(",") if isinstance(filters, str) else filters or ())]
    except (ValueError, TypeError):
        raise InputError(f"filters must be auto, none, or poles such as 1,8; not {quoted(filters)}") from None
    if len(set(poles)) < len(poles):
        raise InputError("the filters' poles must differ from each other")
    return checked_poles(poles, "filters")


def pole_choices(study: Study) -> list[tuple[float, ...]]:
    """One pole among the poorly damped oscillations; then two, which also reach the slow modes."""
    values = spectrum_at(study, equations_of(study).nominal).values
    sizes = np.abs(values)
    weights = 1 / np.maximum(-values.real / sizes, 1e-3) ** 2
    middle = np.exp(np.average(np.log(sizes), weights=weights))
    slow = np.clip(np.min(sizes[values.imag > 0], initial=middle), middle / 12, middle / 5)
    return [tuple(float(f"{pole:.2g}") for pole in poles) for poles in ([middle], [slow, 1.3 * middle])]
