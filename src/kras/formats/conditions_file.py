"""Turns a table of conditions, in factors or in MW, into a factor for each bus.

Where columns overlap, a load follows the narrowest: its bus, then its zone, then its area, then `all`.
A total in MW includes the narrower columns within it, and its other loads make up the rest.
"""

import os
from collections import defaultdict
from typing import Any

import numpy as np

from kras import limits
from kras.errors import InputError, notify, some
from kras.files import PathLike, Problems
from kras.formats.sheet import Sheet, sheet_from_file, sheet_from_frame
from kras.formats.sheet_header import Column, Kind
from kras.grid.network import NO_ZONE
from kras.system.conditions import Conditions
from kras.system.dispatch import generating
from kras.system.study import Study

_LARGEST_LIKELY_FACTOR = 10.0
_GROUPS = (Kind.ZONE, Kind.AREA, Kind.ALL)
_ROUNDING = 0.005  # of a total, by which the columns within it may miss it
_MOST_FACTORS = 200_000_000  # rows times loads
ConditionsSource = Conditions | PathLike | Any  # the last is a DataFrame


def as_conditions(source: ConditionsSource, study: Study | None = None, *, mw: bool = False) -> Conditions:
    """Reads a CSV file or a DataFrame. With `mw`, its values are powers, which become factors."""
    if isinstance(source, Conditions):
        if mw:
            raise InputError("Conditions hold factors. Give values in MW as a file or a DataFrame.")
        return source
    if hasattr(source, "columns") and hasattr(source, "to_numpy"):
        sheet = sheet_from_frame(source, mw=mw)
    elif isinstance(source, str | os.PathLike):
        sheet = sheet_from_file(source, mw=mw)
    else:
        raise InputError(
            f"conditions are a CSV file, a DataFrame or kras.Conditions, not a {type(source).__name__}"
        )
    if study:
        factors = _factors(sheet, study, mw)
    elif mw or any(column.kind in _GROUPS for column in sheet.columns):
        raise InputError(f"{sheet.name}: values in MW, and those of areas, zones or 'all', need a study")
    else:
        factors = dict(zip(sheet.columns, sheet.values.T, strict=True))
    loads, generation = (
        {column.number: values for column, values in factors.items() if column.kind is kind}
        for kind in (Kind.BUS, Kind.GENERATION)
    )
    count = len(sheet.values)
    return Conditions(
        list(loads),
        np.reshape(list(loads.values()), (-1, count)).T,
        sheet.labels if any(sheet.labels) else (),
        name=sheet.name,
        generators=list(generation),
        generation=np.reshape(list(generation.values()), (-1, count)).T,
    )


def _factors(sheet: Sheet, study: Study, mw: bool) -> dict[Column, np.ndarray]:
    """Over the rows, for the load or the generation at each bus that a column reaches."""
    problems = Problems(sheet.name)
    own = _own_mw(sheet, study)
    for column in sheet.columns:
        if cause := _unknown(column, study):
            problems.add(f"{sheet.name}: the header names {column}, {cause}")
    problems.refuse()
    if not mw and _look_like_mw(sheet, np.array([own[column] for column in sheet.columns])):
        raise InputError(
            f"{sheet.name}: its values look like MW, and not like factors. If they are, give --mw."
        )
    given = dict(zip(sheet.columns, sheet.values.T, strict=True))
    factors = {}
    for column, values in given.items():
        if column.kind not in _GROUPS:
            with problems.gathering():
                factors[column] = _checked(sheet, column, values, own[column] if mw else None)
    problems.refuse()
    groups = [column for kind in _GROUPS for column in given if column.kind is kind]
    scalable = _scalable_mw(study)
    if groups and len(sheet.values) * len(scalable) > _MOST_FACTORS:
        raise InputError(
            f"{sheet.name}: {len(sheet.values)} rows for {len(scalable)} loads are more than the limit of "
            f"{_MOST_FACTORS:,} factors. Divide the rows among several files."
        )
    for group in groups:
        loads = [load for bus in _buses_of(group, study) if (load := Column(Kind.BUS, bus)) in scalable]
        free = [load for load in loads if load not in factors]
        free_mw = sum(scalable[load] for load in free)
        values = given[group]
        with problems.gathering():
            if mw:
                changes = sum((factors[load] - 1) * scalable[load] for load in loads if load in factors)
                values = _rest_of_total(sheet, group, values, own[group] + changes - free_mw, free_mw)
            elif not free:
                notify(f"{sheet.name}: the factors for {group} change nothing: no load is left to them")
            factors |= dict.fromkeys(free, _checked(sheet, group, values, free_mw if mw else None))
    problems.refuse()
    if not factors:
        raise InputError(f"{sheet.name}: none of its columns reaches a load of {study.name}")
    return factors


def _unknown(column: Column, study: Study) -> str | None:
    """Why the study has no such bus, zone or area."""
    buses = study.network.buses
    if column.kind in (Kind.BUS, Kind.GENERATION):
        return None if column.number in study.network.row else f"which {study.name} does not have"
    if column.kind is Kind.ALL:
        return None
    known = np.unique(buses.area if column.kind is Kind.AREA else buses.zone[buses.zone != NO_ZONE])
    if not len(known):
        return f"and {study.name} has no zones. An older certificate holds none, and must be made again."
    return (
        None
        if column.number in known
        else f"and the {column.kind.value}s of {study.name} are {some(known, 12)}"
    )


def _buses_of(group: Column, study: Study) -> list[int]:
    buses = study.network.buses
    if group.kind is Kind.ALL:
        return buses.number.tolist()
    return buses.number[(buses.area if group.kind is Kind.AREA else buses.zone) == group.number].tolist()


def _scalable_mw(study: Study) -> dict[Column, float]:
    """The load that a factor changes at each bus. A generator made a negative load counts as none."""
    powers: dict[Column, float] = defaultdict(float)
    for load in study.loads:
        powers[Column(Kind.BUS, load.bus)] += (
            study.network.base_mva * ((load.generation or 0) - load.power).real
        )
    return dict(powers)


def _own_mw(sheet: Sheet, study: Study) -> dict[Column, float]:
    """What each column would hold at the power flow. A total includes loads that devices have taken."""
    network = study.network
    powers: dict[Column, float] = defaultdict(float)
    for load in study.loads:
        powers[Column(Kind.BUS, load.bus)] -= load.power.real
    for device in generating(study):
        powers[Column(Kind.GENERATION, device.bus)] += (device.generation or 0).real
    for column in sheet.columns:
        if column.kind in _GROUPS:
            powers[column] = study.flow.load.real[
                np.isin(network.buses.number, _buses_of(column, study))
            ].sum()
    return {column: network.base_mva * powers[column] for column in sheet.columns}


def _rest_of_total(
    sheet: Sheet, group: Column, total: np.ndarray, settled: Any, free_mw: float
) -> np.ndarray:
    """What is left of a total, in MW, for the loads that no narrower column has `settled`."""
    rest = total - settled
    allowed = _ROUNDING * np.abs(total) + 1e-6
    wrong = (rest < -allowed) & (settled > 1e-6) & (free_mw > 0) if free_mw else np.abs(rest) > allowed
    if wrong.any():
        row = int(np.argmax(wrong))
        others = "more than that" if free_mw else "and it has no other load to scale"
        raise InputError(
            f"{sheet.name}, condition {row + 1}: {group} is {total[row]:g} MW, but the narrower columns and "
            f"the fixed loads within it come to {total[row] - rest[row]:.6g} MW, {others}"
        )
    return rest if free_mw else np.zeros_like(rest)


def _checked(sheet: Sheet, column: Column, values: np.ndarray, own_mw: float | None) -> np.ndarray:
    """The values as factors. They are in MW if there is an `own_mw`."""
    if own_mw == 0 and values.any():
        raise InputError(f"{sheet.name}: the study has no active power at {column} for these MW to scale")
    factors = values if own_mw is None else values / own_mw if own_mw else np.ones_like(values)
    row = int(np.abs(factors).argmax())
    if abs(factors[row]) > limits.LOAD_SCALE:
        cause = (
            f"is not a factor between ±{limits.LOAD_SCALE:g}. For values in MW, give --mw."
            if own_mw is None
            else f"MW is more than {limits.LOAD_SCALE:g} times the study's {own_mw:.6g} MW"
        )
        raise InputError(f"{sheet.name}, condition {row + 1}, {column}: {values[row]:g} {cause}")
    return factors


def _look_like_mw(sheet: Sheet, own_mw: np.ndarray) -> bool:
    """Each column is near its own MW, and far from 1."""
    own = np.abs(own_mw)
    typical = np.median(np.abs(sheet.values), axis=0)
    telling = own > _LARGEST_LIKELY_FACTOR / 2
    near_own = (typical > own / 2) & (typical < 2 * own)
    return bool(
        telling.any() and near_own[telling].mean() > 0.7 and typical.max() > _LARGEST_LIKELY_FACTOR / 2
    )
