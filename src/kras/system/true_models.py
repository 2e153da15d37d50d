"""The small-signal model that is true of a subsystem at each steady state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kras.devices.structure import ModelStructure, split
from kras.devices.units.delay import with_refined_delays
from kras.devices.units.regimes import MOST_SIDES, Judgement, Regimes, limit_in_words, offsets
from kras.devices.units.switches import AT_EDGE, Kind
from kras.devices.units.tape import Layout, Role
from kras.system.subsystem import Subsystem


@dataclass(frozen=True)
class Side:
    """One smooth model, with a row of `parameters` and of `points` (x, u) for each steady state.

    `kept` says where each of its states stands among those of the first side.
    """

    structure: ModelStructure
    parameters: np.ndarray
    points: np.ndarray
    kept: np.ndarray


@dataclass(frozen=True)
class TrueModel:
    """What holds at the steady states with the numbers `rows`.

    Exactly at a limit, at a band's edge or at a curve's corner there are several `sides`, and one storage
    matrix must serve them all. The first has every state that any has. A `fault` says why no model can be
    trusted there, in words that follow the subsystem's name.
    """

    rows: np.ndarray
    sides: tuple[Side, ...]
    fault: str = ""


def true_models(
    subsystem: Subsystem, parameters: np.ndarray, points: np.ndarray, speeds: np.ndarray | None = None
) -> list[TrueModel]:
    """Each row of `parameters` and `points`, as `Equations.local` gives them, belongs to exactly one.

    `speeds` are those of the subsystem's frame. With them, angles that its model leaves out are checked too.
    """
    every = np.arange(len(points))
    regimes = subsystem.regimes
    if regimes is None or not len(points):
        return [TrueModel(every, (_own(subsystem, parameters, points),))]
    judgement = _judged(subsystem, regimes, parameters, points, speeds)
    steady = judgement.at_rest & np.isfinite(points).all(axis=1)
    keys = np.ascontiguousarray(np.column_stack([judgement.keys, steady]))
    groups = [every]
    if np.any(keys != keys[0]):
        numbers = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], return_inverse=True)[1]
        groups = [every[numbers == number] for number in range(numbers.max() + 1)]
    faults: dict[str, list[int]] = {}
    alike: dict[tuple[Layout, ...], list[np.ndarray]] = {}
    for rows in groups:
        row = int(rows[0])
        key = judgement.keys[row]
        if not steady[row]:
            for row in rows.tolist():
                faults.setdefault(_why_not_at_rest(regimes, judgement, row), []).append(row)
        elif not 0 < regimes.count_sides(key) <= MOST_SIDES:
            faults.setdefault("is exactly at too many limits or corners at once", []).extend(rows.tolist())
        else:
            rest = parameters[row, subsystem.rest_places]
            rest[list(regimes.device.layout.states)] = points[row, :-2]
            layouts = regimes.layouts(key, judgement, rest, complex(*points[row, -2:]), row)
            alike.setdefault(tuple(layouts), []).append(rows)
    models = []
    for sides, parts in alike.items():
        rows = np.sort(np.concatenate(parts))
        if fault := _model_fault(sides[0]):
            faults.setdefault(fault, []).extend(rows.tolist())
            continue
        bounding = frozenset().union(*(side.bounding for side in sides))
        touching = _only_just_free(judgement, bounding)[rows]
        for row in rows[touching].tolist():
            faults.setdefault(limit_in_words(sides[0], judgement.tape, bounding, row), []).append(row)
        if len(rows := rows[~touching]):
            models.append(TrueModel(rows, _sides(subsystem, sides, judgement, parameters, points, rows)))
    return models + [
        TrueModel(rows, (_own(subsystem, parameters[rows], points[rows]),), fault)
        for fault, rows in zip(faults, map(np.sort, faults.values()), strict=True)
    ]


def regime_keys(subsystem: Subsystem, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A row for each steady state. Two rows differ where a limit, an edge or a corner lies between them."""
    if subsystem.regimes is None:
        return np.empty((len(points), 0), np.int8)
    return _judged(subsystem, subsystem.regimes, parameters, points, None).keys


def limit_reached(subsystem: Subsystem, parameters: np.ndarray, point: np.ndarray) -> str:
    """Why no model is valid at one steady state, in words that follow the subsystem's name; or nothing."""
    (model,) = true_models(subsystem, parameters[None], point[None])
    if model.fault:
        return model.fault
    for side in model.sides:
        if not side.structure.linearise(side.parameters, side.points).valid[0]:
            words = ""
            if subsystem.regimes:
                tape = _judged(subsystem, subsystem.regimes, parameters[None], point[None], None).tape
                device: Any = side.structure.device(side.parameters[0])
                words = limit_in_words(device.layout, tape, device.layout.bounding, 0)
            return words or "is past a limit, or its model is not finite"
    return ""


def region_fault(subsystem: Subsystem) -> str:
    """Why the subsystem's own model is true nowhere, in words that follow its name; or nothing."""
    layout = subsystem.regimes.device.layout if subsystem.regimes else Layout((), ())
    if any(order != 1 and place in layout.states for place, order in layout.delay_orders):
        return "has a delay, of which a region knows only a first-order approximation"
    return _model_fault(layout)


def _judged(
    subsystem: Subsystem,
    regimes: Regimes,
    parameters: np.ndarray,
    points: np.ndarray,
    speeds: np.ndarray | None,
) -> Judgement:
    batch: Any = subsystem.structure.device(parameters.T)
    return regimes.judge(batch, points, speeds)


def _own(subsystem: Subsystem, parameters: np.ndarray, points: np.ndarray) -> Side:
    return Side(subsystem.structure, parameters, points, np.arange(subsystem.structure.states))


def _why_not_at_rest(regimes: Regimes, judgement: Judgement, row: int) -> str:
    layout = regimes.device.layout
    free = set(layout.places(Role.LIMITER)) - layout.held - layout.ignored
    words = limit_in_words(layout, judgement.tape, free, row)
    return words or "is not at rest before a limiter or a dead band, or its model is not finite"


def _model_fault(layout: Layout) -> str:
    if layout.faults:
        return layout.faults[0]
    for place, order in layout.delay_orders:
        if not order and place in layout.states:
            return f"has a delay in its {layout.variables[place].part} that is too long to approximate"
    return ""


def _only_just_free(judgement: Judgement, limiters: frozenset[int]) -> np.ndarray:
    """Where rounding alone keeps one of these limiters from its limit."""
    found = np.zeros(len(judgement.keys), bool)
    for place in limiters:
        if judgement.tape.switches[place].kind is not Kind.DEAD_BAND:
            for distance in judgement.tape.distances[place]:
                found |= (distance > 0) & (distance < AT_EDGE)
    return found


def _sides(
    subsystem: Subsystem,
    layouts: tuple[Layout, ...],
    judgement: Judgement,
    parameters: np.ndarray,
    points: np.ndarray,
    rows: np.ndarray,
) -> tuple[Side, ...]:
    device: Any = subsystem.device
    if len(rows) < len(points):
        parameters, points = parameters[rows], points[rows]
    refined = [with_refined_delays(layout) for layout in layouts]
    if len(layouts) == 1 and refined[0][0] == device.layout:
        return (_own(subsystem, parameters, points),)
    places = subsystem.rest_places
    variables = np.column_stack([parameters[:, places], np.zeros(len(rows))])
    variables[:, device.layout.states] = points[:, :-2]
    names = [[layout.variables[place].coordinate.name for place in layout.states] for layout, _ in refined]
    sides = []
    for (layout, sources), own_names in zip(refined, names, strict=True):
        numbers = parameters.copy()
        numbers[:, places] = variables[:, :-1]
        for place, offset in offsets(layout, judgement.tape).items():
            numbers[:, places[place]] = np.broadcast_to(offset, len(judgement.keys))[rows]
        structure = split(device.replace(layout=layout))[0]
        kept = np.array([names[0].index(name) for name in own_names], int)
        sides.append(Side(structure, numbers, np.hstack([variables[:, sources], points[:, -2:]]), kept))
    return _distinct(sides, _own(subsystem, parameters, points))


def _distinct(sides: list[Side], own: Side) -> tuple[Side, ...]:
    """Many a corner is smooth, such as the knee of a saturation curve, or lies on a path that is cut."""
    if len(sides) == 1:
        return tuple(sides)
    found: list[tuple[Side, np.ndarray]] = []
    for side in sides:
        jacobians = side.structure.linearise(side.parameters, side.points).jacobians
        if not any(
            np.array_equal(side.kept, other.kept) and _same(jacobians, known) for other, known in found
        ):
            found.append((side, jacobians))
    if len(found) == 1 and found[0][0].structure.coordinates == own.structure.coordinates:
        _, jacobians, valid = own.structure.linearise(own.parameters, own.points)
        if valid.all() and _same(jacobians, found[0][1]):
            return (own,)
    return tuple(side for side, _ in found)


def _same(jacobians: np.ndarray, others: np.ndarray) -> bool:
    return bool(np.allclose(jacobians, others, rtol=1e-12, atol=1e-12))
