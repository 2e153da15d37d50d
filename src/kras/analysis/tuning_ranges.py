"""Which parameters a user's names mean, and how far tuning may change each."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kras.errors import InputError, counted, notify, quoted, some, suggest
from kras.system.retuning import Parameter, parameter_values
from kras.system.study import Study

_LARGEST_FACTOR = 1e3
_MOST_PARAMETERS = 400


def tuning_ranges(
    study: Study, names: str | Sequence[str], factor: float, bounds: Mapping[str, tuple[float, float]]
) -> dict[Parameter, tuple[float, float]]:
    """The lowest and the highest value of each parameter that may change."""
    if not (isinstance(factor, numbers.Real) and 1 < factor <= _LARGEST_FACTOR):
        raise InputError(f"the factor lies above 1 and up to {_LARGEST_FACTOR:g}, not {quoted(factor)}")
    values = parameter_values(study)
    names = names.split(",") if isinstance(names, str) else names
    chosen = dict.fromkeys(parameter for name in names for parameter in _named(study, values, str(name)))
    zero = [parameter for parameter in chosen if not values[parameter]]
    if len(zero) == len(chosen):
        raise InputError(
            f"no factor changes a zero, so give a first value in the study to: {some(zero) or 'any'}"
        )
    if zero:
        notify(f"no factor changes a zero, so tune leaves {counted(zero, 'parameter')} alone")
    if len(chosen) > _MOST_PARAMETERS:
        raise InputError(
            f"that names {len(chosen)} parameters, and tune takes {_MOST_PARAMETERS}. "
            "Name the devices, as in G2:exciter.KA; eig --sensitivity shows which matter"
        )
    ranges = {}
    for parameter in chosen.keys() - zero:
        low, high = sorted((values[parameter] / factor, values[parameter] * factor))
        ranges[parameter] = float(f"{low:.12g}"), float(f"{high:.12g}")
    for name, ends in bounds.items():
        if not (bounded := [parameter for parameter in _named(study, values, name) if parameter in ranges]):
            raise InputError(f"{quoted(name)} has bounds, but is not among the parameters to tune")
        for parameter in bounded:
            ranges[parameter] = _checked_ends(parameter, ends, values[parameter])
    return {parameter: ranges[parameter] for parameter in chosen if parameter in ranges}


def _named(study: Study, known: Mapping[Parameter, float], text: str) -> list[Parameter]:
    """A name with no part, such as "KA", will do where only one part has it."""
    device, _, name = (piece.strip() for piece in text.rpartition(":"))
    among = [
        parameter for parameter in known if not device or parameter.device == study.subsystem(device).name
    ]
    found = [parameter for parameter in among if name in (parameter.name, parameter.name.partition(".")[2])]
    if len(meanings := dict.fromkeys(parameter.name for parameter in found)) > 1:
        if name not in meanings:
            raise InputError(f"{quoted(name)} may mean {some(meanings, between=' or ')}; name one of those")
        found = [parameter for parameter in found if parameter.name == name]
    if not found:
        choices = suggest(name, dict.fromkeys(parameter.name for parameter in among))
        raise InputError(
            f"{quoted(device) if device else study.name} has no parameter {quoted(name)}; {choices}"
        )
    return found


def _checked_ends(parameter: Parameter, ends: Any, value: float) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (low <= high and all(1e-6 <= end / value <= 1e6 for end in (low, high))):
        raise InputError(
            f"the bounds of {parameter} are two numbers, the lower first, that have the sign of its value "
            f"{value:g} and are not zero; not {quoted(ends)}"
        )
    return low, high
