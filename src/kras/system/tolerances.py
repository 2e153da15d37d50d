"""Tolerances on the devices' parameters, and the devices that they allow."""

import copy
import dataclasses
import itertools
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kras import limits
from kras.errors import InputError, quoted, some, suggest
from kras.system.placement import rebuilt
from kras.system.requirement import as_share
from kras.system.study import Study
from kras.system.subsystem import Subsystem

INNER_SAMPLES = 32
_NOT_PARAMETERS = ("bus", "share", "generator", "mva")
ToleranceSource = Mapping[str, float | str] | Sequence[str] | str | None
Path = tuple[str, ...]  # of a number in a device's table


@dataclass(frozen=True)
class Tolerance:
    """`parameter` may be off by ±`share` of its value: in one `device`, or else in each that has it."""

    parameter: str
    share: float
    device: str | None = None

    @property
    def name(self) -> str:
        return self.parameter if self.device is None else f"{self.device}:{self.parameter}"

    def __str__(self) -> str:
        return f"{self.name} ±{100 * self.share:.6g} %"


@dataclass(frozen=True)
class Variant:
    """A device with other parameters, at rest at the same power flow. `label` says which."""

    subsystem: Subsystem
    label: str = ""
    offsets: tuple[float, ...] = ()  # of each uncertain parameter, from -1 to 1 of its tolerance


class Uncertainty:
    """The parameters of one device that have a tolerance."""

    def __init__(self, study: Study, subsystem: Subsystem, tolerances: Sequence[Tolerance]) -> None:
        self._entries: dict[str, Any] = next(
            (one for one in study.entries["device"] if one["name"] == subsystem.name), {}
        )
        self._shares: dict[Path, float] = {}
        for tolerance in sorted(tolerances, key=lambda one: one.device is not None):  # a named device wins
            path = _paths(self._entries).get(tolerance.parameter)
            if path and tolerance.device in (None, subsystem.name):
                self._shares[path] = tolerance.share
            elif self._entries and tolerance.device is None:
                _refuse_if_passed_over(subsystem, tolerance)
        self._shares = {path: share for path, share in self._shares.items() if share and self._value(path)}
        self.names = [".".join(path) for path in self._shares]
        if len(self.names) > limits.TOLERANCES:
            raise InputError(
                f"{quoted(subsystem.name)} has {len(self.names)} parameters with a tolerance. Every corner "
                f"is checked, so kras takes at most {limits.TOLERANCES} in one device"
            )
        if self.names and not subsystem.structure.states:
            raise InputError(
                f"{self.names[0]} of {quoted(subsystem.name)} is part of the network and its power flow, "
                "so it can have no tolerance"
            )

    def _value(self, path: Path) -> float:
        return (self._entries if len(path) == 1 else self._entries[path[0]])[path[-1]]

    def variant(self, study: Study, subsystem: Subsystem, offsets: Sequence[float]) -> Variant:
        """It raises an InputError that names the parameters, where they give no valid model."""
        entries = copy.deepcopy(self._entries)
        changes = []
        for (path, share), offset in zip(self._shares.items(), offsets, strict=True):
            (entries if len(path) == 1 else entries[path[0]])[path[-1]] *= 1 + offset * share
            changes.append(f"{'.'.join(path)} {100 * offset * share:+.3g} %")
        label = f"with {', '.join(changes)}"
        try:
            return Variant(rebuilt(study, subsystem, entries), label, tuple(offsets))
        except InputError as error:
            raise InputError(
                f"{quoted(subsystem.name)} {label} is no valid model of this power flow: {error}"
            ) from None


def _refuse_if_passed_over(subsystem: Subsystem, tolerance: Tolerance) -> None:
    """A device may have the parameter and no one key for it: in two of its parts, or by default."""
    names = [
        name
        for name, place in subsystem.parameter_places.items()
        if tolerance.parameter in (name, name.rpartition(".")[2]) and subsystem.parameters[place]
    ]
    if names and tolerance.share:
        advice = (
            "say which is meant"
            if sum("." in name for name in names) > 1
            else "give its value in the study, or name the devices"
        )
        raise InputError(
            f"the tolerance {tolerance} would miss {some(names)} of {quoted(subsystem.name)}; {advice}"
        )


_variants: weakref.WeakKeyDictionary[Subsystem, dict] = weakref.WeakKeyDictionary()


def variants(study: Study, subsystem: Subsystem, tolerances: tuple[Tolerance, ...]) -> list[Variant]:
    """The corners of a device's tolerances, then seeded samples of the inside. None where it has none."""
    if not tolerances:
        return []
    known = _variants.setdefault(subsystem, {})
    if tolerances not in known:
        uncertainty = Uncertainty(study, subsystem, tolerances)
        count = len(uncertainty.names)
        corners = list(itertools.product((-1.0, 1.0), repeat=count))
        strata = np.tile(np.linspace(-1, 1, INNER_SAMPLES + 2)[1:-1], (count, 1))
        inside = np.random.default_rng(0).permuted(strata, axis=1).T.tolist()  # a Latin hypercube
        known[tolerances] = [
            uncertainty.variant(study, subsystem, offsets) for offsets in (corners + inside if count else ())
        ]
    return known[tolerances]


def common_corners(study: Study, tolerances: tuple[Tolerance, ...]) -> Iterator[tuple[str, Study]]:
    """The study with each parameter at the same end of its tolerance in every device, and words for that."""
    uncertain = {one: Uncertainty(study, one, tolerances).names for one in study.subsystems if tolerances}
    names = list(dict.fromkeys(name for own in uncertain.values() for name in own))
    for signs in itertools.product((-1.0, 1.0), repeat=len(names)) if names else ():
        sign_of = dict(zip(names, signs, strict=True))
        subsystems = []
        for one, own in uncertain.items():
            offsets = tuple(sign_of[name] for name in own)
            found = (variant for variant in variants(study, one, tolerances) if variant.offsets == offsets)
            subsystems.append(next(found).subsystem if own else one)
        label = ", ".join(f"{name} {'high' if sign > 0 else 'low'}" for name, sign in sign_of.items())
        yield f"with {label}", dataclasses.replace(study, subsystems=tuple(subsystems), balance=None)


def as_tolerances(given: ToleranceSource, study: Study) -> tuple[Tolerance, ...]:
    """From {"exciter.KA": 0.2}, or from texts such as "G2:exciter.KA=20%"."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, Sequence | None):
        texts = [given] if isinstance(given, str) else given or ()
        pairs = [str(text).rpartition("=")[::2] for text in texts]
    else:
        raise InputError(f'tolerances are given as {{"exciter.KA": 0.2}}, and not as {quoted(given)}')
    tolerances = []
    for name, share in pairs:
        if not name:
            raise InputError(f"a tolerance is NAME=SHARE, such as exciter.KA=0.2, and not {quoted(share)}")
        device, _, parameter = str(name).rpartition(":")
        tolerances.append(
            Tolerance(parameter.strip(), as_share(share, f"the tolerance of {name}"), device or None)
        )
    check_tolerances(tolerances, study)
    return tuple(tolerances)


def check_tolerances(tolerances: Sequence[Tolerance], study: Study) -> None:
    """Refuses a name that no device has, or that stands twice."""
    devices = _device_entries(study)
    names = [tolerance.name for tolerance in tolerances]
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(f"there are two tolerances for {some(map(quoted, twice))}")
    for tolerance in tolerances:
        if tolerance.device is not None and tolerance.device not in devices:
            raise InputError(
                f"{study.name} has no device {quoted(tolerance.device)}; {suggest(tolerance.device, devices)}"
            )
        tables = devices.values() if tolerance.device is None else [devices[tolerance.device]]
        known = {name: None for entries in tables for name in _paths(entries)}
        if tolerance.parameter not in known:
            owner = f"{quoted(tolerance.device)} has no" if tolerance.device else "no device has a"
            raise InputError(
                f"{study.name}: {owner} parameter {quoted(tolerance.parameter)} that can have a tolerance; "
                f"{suggest(tolerance.parameter, known)}"
            )


def _device_entries(study: Study) -> dict[str, dict[str, Any]]:
    return {entries["name"]: entries for entries in study.entries["device"]}


def _paths(entries: Mapping[str, Any]) -> dict[str, Path]:
    """A part's parameter is "exciter.KA", and also "KA" where nothing else in the device has that name."""
    found: list[Path] = []
    for key, value in entries.items():
        if isinstance(value, Mapping):
            found += [(key, name) for name, number in value.items() if isinstance(number, int | float)]
        elif isinstance(value, int | float) and key not in _NOT_PARAMETERS:
            found.append((key,))
    short = [path[-1] for path in found]
    return {path[-1]: path for path in found if short.count(path[-1]) == 1} | {
        ".".join(path): path for path in found
    }
