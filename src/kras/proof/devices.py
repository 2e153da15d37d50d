"""Proves one subsystem's local inequality over cells of steady states, for every model that is true there."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from kras.certificate.matrix_set import OtherStorage
from kras.inequality.common_storage import common_storage
from kras.inequality.local import LocalInequality
from kras.inequality.storage import own_storages
from kras.proof.affine import Affine
from kras.proof.findings import Cause, Findings
from kras.proof.local import LocalForm, Storage, stored_storage
from kras.proof.regimes import Models, ModelsOverCells
from kras.proof.rests import Rest
from kras.system.local_models import state_names, turn_of
from kras.system.subsystem import Subsystem
from kras.verify.devices import is_positive
from kras.verify.symmetry import turns_with_its_port

_OFFERS = 2  # further storage matrices that a cell tries, where the one with most room fails at its centre
_SEARCHES_AT_ONCE = 2  # for a storage matrix that serves several sides; each takes about a second
_ROOM = 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 3e-5, 0.0  # shares of the supply matrix's diagonal
_ROOM_AS_DECAY = 0.3  # 1/s


def blend(first: np.ndarray, last: np.ndarray, shares: Affine) -> Storage:
    """(1 - share) · first + share · last. `shares` has a matrix of one entry for each cell."""
    if first is last:
        return Storage.exact(first)

    def mixed(one: np.ndarray, other: np.ndarray) -> Affine:
        return Affine.exact(one) + shares * (Affine.exact(other) - Affine.exact(one))

    is_complex = np.iscomplexobj(first) or np.iscomplexobj(last)
    return Storage(mixed(first.real, last.real), mixed(first.imag, last.imag) if is_complex else None)


class DeviceProver:
    """`ends` are the subsystem's inequality at the two ends of a piece, or twice the same.

    The stored matrices must have been proved positive. `others` are those of its other models, at each end.
    With `storage_for_each_point`, a cell where they fail may have one of its own, as may any other model.
    """

    def __init__(
        self,
        ends: tuple[LocalInequality, LocalInequality],
        others: Sequence[tuple[OtherStorage, OtherStorage]] = (),
        *,
        storage_for_each_point: bool,
    ) -> None:
        self._region, self._last = ends
        self._others = others
        self._for_each_point = storage_for_each_point
        self._models = ModelsOverCells(self._region.subsystem)
        self._rung = self._searches_left = 0
        self._common: dict[tuple[str, ...], np.ndarray] = {}  # the last one that served several sides

    def examine(self, rest: Rest, parameters: np.ndarray, points: np.ndarray, shares: Affine) -> Findings:
        """`parameters` and `points` are those at each cell's centre, and `shares` pick the blend."""
        findings = rest.findings
        self._searches_left = _SEARCHES_AT_ONCE
        for models in self._models.models(rest, parameters, points, findings):
            todo = findings.holds[models.rows]
            if todo.any():
                found = self._inequality(models, rest.inputs[models.rows], shares.in_cells(models.rows), todo)
                findings.add(found, models.rows[todo])
        return findings

    def _inequality(self, models: Models, inputs: Affine, shares: Affine, todo: np.ndarray) -> Findings:
        region, cells = self._region, np.flatnonzero(todo)
        filters = len(models.sides[0].kept) + np.arange(region.port.filter_states)
        sides = [
            (
                LocalForm(
                    region,
                    side.values,
                    inputs[:, -2:],
                    turn_of(side.structure, region.subsystem, region.turn),
                ),
                np.append(side.kept, filters),
            )
            for side in models.sides
        ]
        X = blend(region.X, self._last.X, shares).real
        best = Findings.of(np.zeros(len(cells), bool), Cause.INEQUALITY if len(sides) == 1 else Cause.CORNER)
        best.tilts = np.full((len(cells), inputs.quadratic_in), np.inf)

        def attempt(rows: np.ndarray, P: Storage) -> None:
            """`P` has an entry for each of these rows of `cells`, or one for all."""
            found = Findings.of(np.ones(len(rows), bool), Cause.NONE)
            for form, kept in sides:
                own = P.moved(lambda part, kept=kept: part[:, kept[:, None], kept])  # type: ignore[misc]
                tested = form.test(own, X.in_cells(cells[rows]), cells[rows])
                found.add(Findings.of_matrix(tested, Cause(best.causes[rows[0]])))
            best.improve(found, rows)

        names = state_names(models.sides[0].structure)
        for stored in self._stored(names, inputs, shares):
            if len(rows := np.flatnonzero(~best.holds)):
                attempt(rows, stored.moved(lambda part, rows=rows: part.in_cells(cells[rows])))  # type: ignore[misc]
        if sides[0][0].states and (self._for_each_point or not models.own):
            supplies = np.broadcast_to(X.centre, (len(inputs), *X.centre.shape[1:]))
            offers = {
                row: self._offers(names, sides, cells[row], supplies[cells[row]])
                for row in np.flatnonzero(~best.holds).tolist()
            }
            while offered := {row: P for row, more in offers.items() if (P := next(more, None)) is not None}:
                stack, rows = np.array(list(offered.values())), np.array(list(offered))
                if (positive := is_positive(stack)).any():
                    attempt(rows[positive], Storage.exact(stack[positive]))
                offers = {row: offers[row] for row in offered if best.doubtful[row]}
        if len(sides) > 1:  # one side may be true in a small part of the cell only
            best.cuts[~best.holds] = 8
        return best

    def _stored(self, names: tuple[str, ...], inputs: Affine, shares: Affine) -> Iterator[Storage]:
        region = self._region
        if names == region.coordinates[:-2]:
            yield stored_storage(region, inputs) if region.slope else blend(region.P, self._last.P, shares)
        for first, last in self._others:
            if first.states == names:
                yield blend(first.P, last.P, shares)
        if names in self._common:
            yield Storage.exact(self._common[names])

    def _offers(
        self, names: tuple[str, ...], sides: list[tuple[LocalForm, np.ndarray]], cell: int, X: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Storage matrices that fit the cell's centre."""
        at_centre = [(*form.at_centre(cell), kept) for form, kept in sides]
        if (first := self._with_room(*at_centre[0][:2], X)) is None:
            return
        yield first
        yield from itertools.islice(own_storages(*at_centre[0][:2], X, self._region.epsilon), _OFFERS)
        if len(sides) == 1:
            return
        if names in self._common:
            yield self._common[names]
        if self._searches_left and all(
            self._with_room(F, W, X) is not None for F, W, _ in at_centre[1:] if len(F)
        ):
            self._searches_left -= 1
            P = common_storage(at_centre, X, self._region.epsilon, first)
            if P is not None and is_positive(P):
                self._common[names] = P
                yield P

    def _with_room(self, F: np.ndarray, W: np.ndarray, X: np.ndarray) -> np.ndarray | None:
        """One that fits a stricter inequality serves a far wider cell. Neighbours have similar room."""
        for rung in range(max(0, self._rung - 1), len(_ROOM)):
            room = _ROOM[rung]
            stricter = (
                F + _ROOM_AS_DECAY * room * np.eye(*F.shape),
                W,
                X - room * np.diag(np.abs(X.diagonal())),
            )
            if (P := next(own_storages(*stricter, self._region.epsilon), None)) is not None:
                self._rung = rung
                return P
        return None


def turning(
    subsystem: Subsystem, turn: np.ndarray | None, parameters: np.ndarray, points: np.ndarray
) -> Findings:
    """Whether it turns with its port, as a frame needs. This is only checked, at the cells' centres."""
    structure = subsystem.structure
    turns = np.tile(np.zeros(structure.states) if turn is None else turn, (len(points), 1))
    found = structure.linearise(parameters, points)
    return Findings.of(turns_with_its_port(structure, turns, parameters, points, found), Cause.NOT_TURNING)
