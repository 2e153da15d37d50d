"""Each subsystem's part at some steady states: every model that is true there, with a storage matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from kras.certificate.matrix_set import OtherStorage, Piece
from kras.certificate.model import Certificate, with_matrices
from kras.certificate.region import Region
from kras.devices.structure import Linearisation, ModelStructure
from kras.inequality.common_storage import common_storage
from kras.inequality.storage import own_storages
from kras.system.equations import Points
from kras.system.local_models import LocalModel, local_models, turn_of
from kras.system.subsystem import Subsystem
from kras.system.tolerances import Variant, variants
from kras.system.true_models import Side
from kras.verify.derivatives import derivative_faults
from kras.verify.local import Margins, Sized, blended, inequality, margins_of, rates_and_port, stored_storage
from kras.verify.rounding import Ball, positive_definite
from kras.verify.symmetry import framed_islands, turns_with_its_port

_SAME_STEADY_STATE = 1e-9  # of the size of an equation's terms
_MODELS_AT_ONCE = 4096
_MOST_FAILED_SEARCHES = 3  # each takes about a second
_NOT_TURNING = "does not turn with the grid, so its island may have no following frame"
MOVES = "has another steady state than the one that was found"


@dataclass
class DeviceFindings:
    """`margins` has a row for each steady state, and a column for each listed subsystem.

    `faults` has, by row, a subsystem whose model cannot be trusted there, and why. `variants` names the
    parameters at which a margin is least, by row and column. `linearised` is each subsystem's own model.
    Its `own_faults` count only where it is the true one.
    """

    margins: Margins
    linearised: dict[Subsystem, Linearisation]
    faults: dict[int, tuple[str, str]] = field(default_factory=dict)
    own_faults: dict[Subsystem, dict[int, str]] = field(default_factory=dict)
    variants: dict[tuple[int, int], str] = field(default_factory=dict)


def judge_devices(
    certificate: Certificate, piece: Piece, points: Points, loads: np.ndarray
) -> DeviceFindings:
    """`points` must be steady states. `loads` picks the blend at each."""
    first, last = (with_matrices(certificate, end) for end in (piece.ends[0], piece.ends[-1]))
    shape = len(points), len(first.matrices)
    findings = DeviceFindings(Margins(np.full(shape, np.inf), np.ones(shape, bool)), {})
    with np.errstate(all="ignore"):
        _own_models(first, points, findings)
        for column, name in enumerate(first.matrices):
            _Device(first, last, name, points, piece.shares(loads), findings).judge(column)
    return findings


def _own_models(certificate: Certificate, points: Points, findings: DeviceFindings) -> None:
    """Linearises the subsystems of each structure together, those that are folded in too."""
    study = certificate.study
    islands = framed_islands(certificate)
    for group in study.equations.groups:
        members, structure = group.members, group.structure
        parameters, z = (array.reshape(-1, array.shape[-1]) for array in group.of(points))
        found = structure.linearise(parameters, z)
        by_member = [array.reshape(len(points), len(members), *array.shape[1:]) for array in found]
        for k, member in enumerate(members):
            findings.linearised[member] = Linearisation(*(array[:, k] for array in by_member))
        framed = np.tile([study.network.island_of(member.bus) in islands for member in members], len(points))
        turns = np.array(
            [certificate.turns.get(member.name, np.zeros(structure.states)) for member in members]
        )
        faults = _model_faults(structure, parameters, z, found, np.tile(turns, (len(points), 1)), framed)
        folded = np.tile([member.name not in certificate.matrices for member in members], len(points))
        for index in np.flatnonzero(folded & ~found.valid).tolist():
            faults[index] = "is past a limit, or its model is not finite"
        for index, detail in faults.items():
            row, k = divmod(index, len(members))
            if folded[index]:
                findings.faults[row] = members[k].name, detail
            else:
                findings.own_faults.setdefault(members[k], {})[row] = detail


def _model_faults(
    structure: ModelStructure,
    parameters: np.ndarray,
    points: np.ndarray,
    found: Linearisation,
    turns: np.ndarray,
    framed: np.ndarray,
) -> dict[int, str]:
    """By row: a kink, a false derivative, or a model that fixes the angle under a frame."""
    linear = structure.device(parameters[0]).linear
    faults = {} if linear else derivative_faults(structure, parameters, points, found)
    if framed.any():
        turning = turns_with_its_port(structure, turns, parameters, points, found)
        faults |= dict.fromkeys(np.flatnonzero(framed & found.valid & ~turning).tolist(), _NOT_TURNING)
    return faults


class _Device:
    """One listed subsystem, under the first and the last end of a piece."""

    def __init__(
        self,
        first: Certificate,
        last: Certificate,
        name: str,
        points: Points,
        shares: np.ndarray,
        findings: DeviceFindings,
    ) -> None:
        study = first.study
        self._certificate = first
        self._region, self._last = first.region(name), last.region(name)
        self._subsystem = subsystem = self._region.subsystem
        self._others = list(zip(*(end.other_storages.get(name, ()) for end in (first, last)), strict=True))
        self._shares = shares
        self._findings = findings
        self._parameters, self._points = study.equations.local(subsystem, points)
        self._own = findings.linearised.get(subsystem) or subsystem.structure.linearise(
            self._parameters, self._points
        )
        self._maps = self._region.port.map_at(
            subsystem.device.port, self._points[:, -2:], self._own.outputs[:, -2:]
        )
        self._framed = study.network.island_of(subsystem.bus) in framed_islands(first)
        self._speeds = study.equations.speeds(subsystem, points)

    def judge(self, column: int) -> None:
        every = [Variant(self._subsystem)]
        every += variants(self._certificate.study, self._subsystem, self._certificate.tolerances)
        step = max(1, _MODELS_AT_ONCE // len(self._points))
        for start in range(0, len(every), step):
            some = every[start : start + step]
            for model in local_models(self._subsystem, self._parameters, self._points, self._speeds, some):
                self._record(column, model, self._margins(model))

    def _record(self, column: int, model: LocalModel, margins: Margins) -> None:
        """Keeps each steady state's worst variant: one that is not clear, and else the least margin."""
        values, clear = (array[:, column] for array in self._findings.margins)
        order = np.lexsort((margins.values, margins.clear, model.rows))
        worst = order[np.unique(model.rows[order], return_index=True)[1]]
        rows = model.rows[worst]
        lower = margins.values[worst] < values[rows]
        worst = worst[np.where(margins.clear[worst] == clear[rows], lower, clear[rows])]
        rows = model.rows[worst]
        values[rows], clear[rows] = margins.values[worst], margins.clear[worst]
        if self._certificate.tolerances:
            for row, entry in zip(rows.tolist(), worst.tolist(), strict=True):
                self._findings.variants[row, column] = model.variants[entry].label

    def _margins(self, model: LocalModel) -> Margins:
        region = self._region
        maps = None if self._maps is None else self._maps[model.rows]
        sides = []
        valid = np.ones(len(model.rows), bool)
        for side in model.sides:
            turn = turn_of(side.structure, self._subsystem, region.turn)
            found = self._linearised(model, side, turn)
            valid &= found.valid
            jacobians = np.where(found.valid[:, None, None], found.jacobians, 0)
            states = np.append(side.kept, len(model.states) + np.arange(region.port.filter_states))
            sides.append((*rates_and_port(region, jacobians, maps, turn), states))
        X = blended(region.X, self._last.X, self._shares[model.rows])
        inequalities = Inequalities(sides, X, region.epsilon, valid)
        for P in self._stored(model):
            inequalities.try_stored(P)
        own_model = model.structures == (self._subsystem.structure,)
        if self._certificate.storage_for_each_point or not own_model:
            inequalities.try_their_own()
        return inequalities.margins

    def _stored(self, model: LocalModel) -> list[Sized]:
        """The storage matrices in the certificate that act on this model's states."""
        shares = self._shares[model.rows]
        pairs: Sequence[tuple[OtherStorage, OtherStorage]] = self._others
        found = [blended(one.P, other.P, shares) for one, other in pairs if one.states == model.states]
        if model.states == self._region.coordinates[:-2]:
            own = self._parameters[model.rows], self._points[model.rows]
            found.insert(0, stored_storage(self._region, *own, (self._last, shares)))
        return found

    def _linearised(self, model: LocalModel, side: Side, turn: np.ndarray | None) -> Linearisation:
        """A side that is not the subsystem's own model must pass the same tests, at the same steady state."""
        rows, structure = model.rows, side.structure
        faults: dict[int, str] = {}
        if (
            structure is self._subsystem.structure
            and np.array_equal(side.parameters, self._parameters[rows])
            and np.array_equal(side.points, self._points[rows])
        ):
            found = Linearisation(*(array[rows] for array in self._own))
            if own_faults := self._findings.own_faults.get(self._subsystem):
                faults |= {
                    entry: own_faults[row] for entry, row in enumerate(rows.tolist()) if row in own_faults
                }
        else:
            found = structure.linearise(side.parameters, side.points)
            turns = np.tile(np.zeros(structure.states) if turn is None else turn, (len(rows), 1))
            framed = np.full(len(rows), self._framed)
            faults |= _model_faults(structure, side.parameters, side.points, found, turns, framed)
            moved = found.valid & ~self._same_steady_state(rows, side, found)
            faults |= dict.fromkeys(np.flatnonzero(moved).tolist(), MOVES)
        if model.fault:
            faults = dict.fromkeys(range(len(rows)), model.fault)
        for entry, detail in faults.items():
            words = f"{model.variants[entry].label} {detail}".strip()
            self._findings.faults[int(rows[entry])] = self._subsystem.name, words
        return found

    def _same_steady_state(self, rows: np.ndarray, side: Side, found: Linearisation) -> np.ndarray:
        study = self._certificate.study
        own_turn = study.symmetry.turns.get(self._subsystem.name, np.zeros(self._subsystem.structure.states))
        rates = np.outer(self._speeds[rows], turn_of(side.structure, self._subsystem, own_turn))
        errors = np.abs(found.outputs - np.hstack([rates, self._own.outputs[rows, -2:]]))
        sizes = (np.abs(found.jacobians) @ np.maximum(1, np.abs(side.points))[..., None])[..., 0]
        sizes[:, -2:] = sizes[:, -2:].sum(axis=1, keepdims=True)
        return np.all(errors <= _SAME_STEADY_STATE * sizes, axis=1)


class Inequalities:
    """Those of one model at some points, with the best margins that any storage matrix has given so far.

    A side is its rates, its port, and where its states stand in P. One P must serve all sides.
    """

    def __init__(
        self, sides: Sequence[tuple[Sized, Sized, np.ndarray]], X: Sized, epsilon: float, valid: np.ndarray
    ) -> None:
        self._sides = sides
        self._X = X
        self._epsilon = epsilon
        self._valid = valid
        self.margins = Margins(np.full(len(valid), -np.inf), np.zeros(len(valid), bool))
        self.own_storages: dict[int, np.ndarray] = {}

    def try_stored(self, P: Sized) -> None:
        """`P` has an entry for each point, and was proved positive with the certificate."""
        if len(rows := np.flatnonzero(self._valid & ~self.margins.clear)):
            self._try(rows, P.rows(rows))

    def try_their_own(self) -> None:
        """Looks for a storage matrix for each point that is not clear yet."""
        rates, port, states = self._sides[0]
        rows = np.flatnonzero(self._valid & ~self.margins.clear) if len(states) else np.empty(0, int)
        offers = {
            row: own_storages(rates.value[row], port.value[row], self._X.value[row], self._epsilon)
            for row in rows.tolist()
        }
        while offered := {row: P for row, more in offers.items() if (P := next(more, None)) is not None}:
            stack = np.array(list(offered.values()))
            positive = is_positive(stack)
            chosen = np.array(list(offered))[positive]
            self._try(chosen, Sized(stack[positive], np.abs(stack[positive])))
            self.own_storages |= {row: offered[row] for row in chosen[self.margins.clear[chosen]].tolist()}
            offers = {row: offers[row] for row in offered if not self.margins.clear[row]}
        if len(self._sides) > 1:
            self._try_common(rows[~self.margins.clear[rows]])
        # A valid point with no storage matrix at all is outside the region, and not past a limit.
        self.margins.values[self._valid & np.isinf(self.margins.values)] = -1.0

    def _try_common(self, rows: np.ndarray) -> None:
        """Looks for a storage matrix that serves all sides at one point, and tries it at the others too."""
        failures = 0
        while len(rows) and failures < _MOST_FAILED_SEARCHES:
            X = self._X.value[rows[0]]
            sides = [
                (rates.value[rows[0]], port.value[rows[0]], states) for rates, port, states in self._sides
            ]
            starts = [next(own_storages(F, W, X, self._epsilon), None) for F, W, _ in sides if len(F)]
            if all(start is not None for start in starts):
                P = common_storage(sides, X, self._epsilon, cast(np.ndarray, starts[0]))
                if P is not None and is_positive(P):
                    stack = np.repeat(P[None], len(rows), axis=0)
                    self._try(rows, Sized(stack, np.abs(stack)))
                    self.own_storages |= dict.fromkeys(rows[self.margins.clear[rows]].tolist(), P)
                failures += not self.margins.clear[rows[0]]
            rows = rows[1:][~self.margins.clear[rows[1:]]]

    def _try(self, rows: np.ndarray, P: Sized) -> None:
        values, clear = np.full(len(rows), np.inf), np.ones(len(rows), bool)
        for rates, port, states in self._sides:
            whole = len(states) == P.value.shape[-1] and np.all(np.diff(states) > 0)
            own = P if whole else Sized(*(array[:, states[:, None], states] for array in P))
            L, terms = inequality(rates.rows(rows), port.rows(rows), own, self._X.rows(rows), self._epsilon)
            found = margins_of(L, terms, self._valid[rows])
            values, clear = np.minimum(values, found.values), clear & found.clear
        better = clear | (values > self.margins.values[rows])
        self.margins.values[rows[better]] = values[better]
        self.margins.clear[rows] = clear


def is_positive(P: np.ndarray) -> np.ndarray:
    """Proves a storage matrix, or each of a stack, Hermitian and positive definite as a whole."""
    real = np.block([[P.real, -P.imag], [P.imag, P.real]]) if np.iscomplexobj(P) else P
    return np.all(real == real.mT, axis=(-2, -1)) & positive_definite(Ball.exact(real))


def with_own_storage(region: Region, parameters: np.ndarray, points: np.ndarray) -> Inequalities:
    """The subsystem's own model at each point: under the stored P, or else under one for that point."""
    with np.errstate(all="ignore"):
        outputs, jacobians, valid = region.subsystem.structure.linearise(parameters, points)
        maps = region.port.map_at(region.subsystem.device.port, points[:, -2:], outputs[:, -2:])
        rows = rates_and_port(region, np.where(valid[:, None, None], jacobians, 0), maps, region.turn)
        side = *rows, np.arange(len(region.P))
        inequalities = Inequalities([side], Sized.of(region.X, len(points)), region.epsilon, valid)
        inequalities.try_stored(stored_storage(region, parameters, points, None))
        inequalities.try_their_own()
    return inequalities
