"""From a certificate to contracts.

A certificate's matrices seldom serve as they are. Its frame is weighted by inertia, which gives the models
away; its ports may be those of the common frame; and it covers points, where a contract needs a whole box.
So the search runs again, first with room around what was certified, and then with less.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kras.certificate.claims import Claims, OperatingPoints, OwnEquilibrium
from kras.certificate.contract import Contract, OperatingBox, phasors
from kras.certificate.model import Certificate
from kras.errors import InputError, quoted
from kras.formats.contract_folder import Contracts, OperatorsGrid
from kras.formats.owner_file import LEAK
from kras.inequality.port import Port
from kras.search import policy
from kras.search.budget import Budget, OutOfTime
from kras.search.contract_rounds import ContractRounds
from kras.search.coverage import Coverage
from kras.search.filters import pole_choices
from kras.search.outcome import OUT_OF_TIME, NoCertificate, SearchStatus
from kras.system.linear_model import leak_of
from kras.system.load_rule import LoadRule
from kras.system.loading import Loading
from kras.system.lone_device import lone_study, rests_at
from kras.system.requirement import Requirement
from kras.system.stand_ins import DYNAMIC_LOAD, public_grid, rated_frames, size_of, stand_ins
from kras.system.study import Study
from kras.system.subsystem import Subsystem
from kras.verify.contracts import terminal_points
from kras.verify.symmetry import framed_islands

SAME_POINT = 1e-7  # per unit, or degrees: what two solutions of one power flow may differ by
_EPSILON = 1e-8  # any positive one will do, and a larger one would depend on the units of the states
_SHARES_OF_A_RANGE = 0.6, 0.3, 0.1
_MOST_ROWS_TO_STRETCH = 2000  # more rows than these span all that will come


class _Room(NamedTuple):
    """What a contract has beyond the certificate's operating points."""

    stretch: float  # of the conditions, away from their mean
    power: float  # of a device's rating
    voltage: float
    degrees: float


_ROOMS = _Room(1.2, 0.01, 0.01, 3.0), _Room(1.05, 0.002, 0.002, 0.5), _Room(1.0, 0.0, 0.0, 0.0)


def find_contracts(certificate: Certificate, poles: tuple[float, ...] | None, budget: Budget) -> Contracts:
    """For what `certificate` covers. `poles` are those of the filters, or None for the search's own."""
    grid, claims, notes = _operators_view(certificate)
    lone = {one.name: _alone(certificate.study, grid, one) for one in stand_ins(grid.study)}
    choices = _filter_choices(certificate, len(lone)) if poles is None else [poles]
    reason = ""
    for wanted, room, note in _tries(claims):
        for filters in choices:
            try:
                contracts, flows = _attempt(certificate, grid, lone, wanted, room, filters, budget)
            except NoCertificate as error:
                reason = error.outcome.reason
            except np.linalg.LinAlgError:
                reason = "the solver's answer was not accurate enough"
            except OutOfTime:
                return Contracts(False, OUT_OF_TIME.reason, notes=notes)
            else:
                return Contracts(True, _found(certificate, flows), contracts, (*note, *notes), grid)
    advice = "A contract covers a whole box of operating points with one supply matrix. Fewer may fit."
    return Contracts(False, f"{reason}. {advice}", notes=notes)


def _tries(claims: list[Claims]) -> Iterator[tuple[list[Claims], _Room, tuple[str, ...]]]:
    """All that the certificate covers, with less and less room; and then a part of its range of loads."""
    for room in _ROOMS:
        yield claims, room, ()
    ranges = [own for own in claims if own.loads]
    ends = np.array([own.loads for own in ranges])
    for share in _SHARES_OF_A_RANGE if ranges else ():
        low, high = np.round(1 + share * (np.array([ends.min(), ends.max()]) - 1), 4).tolist()
        rule = ranges[0].rule
        rows = [Claims(conditions=own.conditions, rule=own.rule) for own in claims if own.conditions]
        note = f"No contracts fit the certificate's whole range. These are for {rule.span_words(low, high)}."
        yield [Claims((low, high), rule=rule), *rows], _ROOMS[1], (note,)


def _attempt(
    certificate: Certificate,
    grid: OperatorsGrid,
    lone: dict[str, Study],
    claims: list[Claims],
    room: _Room,
    filters: tuple[float, ...],
    budget: Budget,
) -> tuple[dict[str, Contract], int]:
    """The contracts, and the number of power flows that the claims have. It may raise NoCertificate."""
    study, requirement = grid.study, certificate.requirement
    operating = OperatingPoints.joined(
        [*OwnEquilibrium().points(study)]
        + [part for own in claims for claim in own.of_points() for part in claim.points(study)]
    )
    if not operating.found.all():
        missing = operating.why_missing(study, int(np.argmin(operating.found)))
        raise NoCertificate(SearchStatus.NO_STEADY_STATE, f"with dispatch, {missing}")
    wider = OperatingPoints.joined([operating, *_stretched(study, claims, room.stretch)])
    drafts = {}
    for one in stand_ins(study):
        box = _box(grid, one, lone[one.name], operating, wider, room)
        drafts[one.name] = draft_contract(grid, one, filters, box, requirement)
    blank = Certificate(study, 0.0, (), {}, frames=grid.frames, requirement=requirement)
    rows = Claims(conditions=next((own.conditions for own in claims if own.conditions), None))
    rounds = ContractRounds(Coverage(blank, rows, wider), lone, drafts, certificate.tolerances, budget)
    return rounds.run(), len(operating)


def _found(certificate: Certificate, flows: int) -> str:
    words = "they were searched for anew, with terminal ports, and hold at "
    words += f"{flows} power flows" if flows > 1 else "the power flow"
    if certificate.tolerances:
        words += f", with {', '.join(map(str, certificate.tolerances))}"
    return words + (f", for {certificate.requirement}" if certificate.requirement else "")


def _operators_view(certificate: Certificate) -> tuple[OperatorsGrid, list[Claims], tuple[str, ...]]:
    """The grid with no models, the claims that a power flow can stand for, and notes on the rest."""
    study = certificate.study
    if study.base:
        raise InputError(f"this certificate was extracted {study.case}; give the one that it came from")
    if leak_of(study):
        raise InputError(f"{study.name}: {LEAK}")
    for one in study.subsystems:
        if one.is_load and one.structure.states:
            raise InputError(f"{study.name}: {quoted(one.name)} {DYNAMIC_LOAD}")
    every = [certificate.claims, *(piece.claims for piece in certificate.pieces)]
    moving = [own for own in every if own.loads or own.conditions]
    claims = [Claims(own.loads, conditions=own.conditions, rule=_by_power_flow(own)) for own in moving]
    notes = []
    if any(own.rule != old.rule for own, old in zip(claims, moving, strict=True)):
        notes.append(
            "The certificate keeps the set-points as the load changes. With no models the operator has only "
            "power flows, so in the contracts generation follows the load."
        )
    if any(own.box or own.equilibria or own.outages for own in every):
        notes.append("The certificate's box, other equilibria and outages are not in the contracts.")
    if certificate.frames:
        notes.append("The following frame is weighted by ratings, as inertias would give the models away.")
    rule = claims[0].rule if claims else LoadRule(True, limits=True)
    grid = OperatorsGrid.of(study.name, study.network, public_grid(study) | _public_notes(study), rule)
    for one in grid.study.subsystems:
        if one.name not in study.by_name or abs(one.power - study.by_name[one.name].power) > SAME_POINT:
            raise InputError(
                f"{study.name}: a device at bus {one.bus} has no set-point for its reactive power, "
                "so only its model gives the power flow, and it can have no contract"
            )
    gain = max((frame.gain for frame in certificate.frames), default=0.0)
    frames = rated_frames(grid.study, framed_islands(certificate), gain)
    return dataclasses.replace(grid, frames=frames), claims, (*notes, *study.notes)


def _by_power_flow(claims: Claims) -> LoadRule:
    rule = claims.rule
    if rule.dispatch or (claims.conditions and claims.conditions.generators and not claims.loads):
        return rule
    return dataclasses.replace(rule, dispatch=True, limits=True)


def _public_notes(study: Study) -> dict[str, list[str]]:
    """A study's notes may name models and parameters, so only their number is passed on."""
    count = len(study.notes)
    note = (
        f"The study that these contracts came from has {count} {'note' if count == 1 else 'notes'} on "
        "what was dropped, assumed or changed. They may say too much, and are only in its certificate."
    )
    return {"notes": [note]} if count else {}


def _alone(study: Study, grid: OperatorsGrid, stand_in: Subsystem) -> Study:
    """The real device, as its owner will see it."""
    entries = next(one for one in study.entries["device"] if one["name"] == stand_in.name)
    voltage, power = map(complex, phasors(nominal_point(grid, stand_in)))
    rules = study.entries | {"frequency": grid.entries["frequency"]}
    return lone_study(
        entries, rules, study.network.base_mva, voltage, power, lambda key: f"device {quoted(stand_in.name)}"
    )


def is_framed(grid: OperatorsGrid, device: Subsystem) -> bool:
    """Whether a frame follows the device's island."""
    network = grid.study.network
    return any(frame.island(network) == network.island_of(device.bus) for frame in grid.frames)


def nominal_point(grid: OperatorsGrid, device: Subsystem) -> np.ndarray:
    """At the power flow. Under a frame the angle does not matter, and is zero."""
    (point,) = terminal_points(grid.study, device, grid.study.equations.nominal)
    return point * [1, 1, 1, not is_framed(grid, device)] + 0.0


def draft_contract(
    grid: OperatorsGrid,
    device: Subsystem,
    filters: tuple[float, ...],
    box: OperatingBox,
    requirement: Requirement,
) -> Contract:
    """With no supply matrix yet."""
    framed = is_framed(grid, device)
    size = Port(len(filters), framed).size
    return Contract(
        device.name,
        device.bus,
        device.device.port,
        np.zeros((size, size)),
        filters,
        _EPSILON,
        grid.study.network.base_mva,
        grid.study.entries.get("frequency"),
        framed,
        box,
        requirement,
    )


def _stretched(study: Study, claims: list[Claims], stretch: float) -> Iterator[OperatingPoints]:
    """Power flows further from the mean of the conditions, so that fresh ones are likely to be covered."""
    for own in claims:
        if (rows := own.conditions) and 1 < len(rows) <= _MOST_ROWS_TO_STRETCH and stretch > 1:
            loads, generation = _further(rows.for_loads(study), stretch), rows.for_generation(study)
            generation = None if generation is None else _further(generation, stretch)
            points, found = Loading(study, own.rule).at_factors(loads, generation)
            count = len(found)
            places, networks = ["beyond the conditions"] * count, [study.network] * count
            yield OperatingPoints(points, found, places, networks, loads.mean(axis=1))[found]


def _further(factors: np.ndarray, stretch: float) -> np.ndarray:
    return factors + (stretch - 1) * (factors - factors.mean(axis=0))


def _box(
    grid: OperatorsGrid,
    device: Subsystem,
    lone: Study,
    needed: OperatingPoints,
    wider: OperatingPoints,
    room: _Room,
) -> OperatingBox:
    """Around the `needed` points, and beyond them along each axis where the device's limits allow."""
    nominal = nominal_point(grid, device)
    along = np.array([1, 1, 1, not is_framed(grid, device)])
    around = OperatingBox(nominal, nominal, nominal)
    least, most = (
        around.unwrapped(terminal_points(grid.study, device, some.points)) * along for some in (needed, wider)
    )
    size = device.device.rating or max(size_of(device), np.median(list(map(size_of, stand_ins(grid.study)))))
    more = along * [room.power * size, room.power * size, room.voltage, room.degrees]
    ends = np.array([least.min(axis=0), least.max(axis=0)]) + np.outer([-1, 1], SAME_POINT * along)
    wanted = np.array([most.min(axis=0) - more, most.max(axis=0) + more])
    wanted = np.array([np.minimum(wanted[0], ends[0]), np.maximum(wanted[1], ends[1])])
    if _has_a_model(lone, OperatingBox(nominal, *wanted)):
        return OperatingBox(nominal, *wanted + 0.0)
    for place in np.ndindex(ends.shape):
        trial = ends.copy()
        trial[place] = wanted[place]
        if _has_a_model(lone, OperatingBox(nominal, *trial)):
            ends = trial
    return OperatingBox(nominal, *ends + 0.0)


def _has_a_model(lone: Study, box: OperatingBox) -> bool:
    points, found = rests_at(lone, *phasors(box.corners()))
    return bool(found.all()) and not any(lone.equations.past_limits(points))


def _filter_choices(certificate: Certificate, devices: int) -> list[tuple[float, ...]]:
    """Where filters are needed at all, terminal ports gain most with two."""
    own = max([certificate.filters, *(piece.ends[0].filters for piece in certificate.pieces)], key=len)
    richer = [
        poles
        for poles in pole_choices(certificate.study, certificate.requirement)
        if len(poles) > len(own)
        and devices * Port(len(poles), bool(certificate.frames)).unknowns <= policy.MOST_FOR_A_SECOND_FILTER
    ]
    return richer[-1:] if own and richer else [own, *richer[-1:]]
