"""Every smooth model that may be true of a device somewhere in a cell.

`system/true_models.py` answers that at one steady state. Here a limiter, a dead band or a corner whose side
the enclosures leave open counts on both sides.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kras.devices.structure import ModelStructure, split
from kras.devices.units.delay import with_refined_delays
from kras.devices.units.regimes import MOST_SIDES, ON_CORNER, Judgement, Regimes
from kras.devices.units.switches import AT_EDGE, AT_LIMIT, UPPER, Kind, Regime, Switch
from kras.devices.units.tape import Layout
from kras.proof.affine import Affine, joined
from kras.proof.findings import Cause, Findings, Unprovable
from kras.proof.functions import Values
from kras.proof.growth import never_grows
from kras.proof.local import model_of
from kras.proof.rests import Rest
from kras.system.subsystem import Subsystem
from kras_kernels.enclosure import Form

_NO_SIGNAL = 1e-8
_ROUNDING = 1e-12  # a corner whose distance is as good as constant lies where the centre has it


@dataclass(frozen=True)
class Side:
    """One smooth model. `kept` says where each of its states stands among those of the first side."""

    structure: ModelStructure
    values: Values
    kept: np.ndarray


@dataclass(frozen=True)
class Models:
    """The sides that hold in the cells `rows`. They are the device's `own` model, but for its corners."""

    rows: np.ndarray
    sides: list[Side]
    own: bool


class ModelsOverCells:
    """Of one subsystem."""

    def __init__(self, subsystem: Subsystem) -> None:
        self._subsystem = subsystem
        self._device: Any = subsystem.device
        # Its keys are not those of steady states, so it shares no layouts with the recheck.
        self._regimes = subsystem.regimes and Regimes(subsystem.regimes.device, subsystem.point)

    def models(
        self, rest: Rest, parameters: np.ndarray, points: np.ndarray, findings: Findings
    ) -> Iterator[Models]:
        """`parameters` and `points` are those at the centres. A cell with no models fails in `findings`."""
        for rows, layouts, inputs in self._layouts(rest, parameters, points, findings):
            structures = [self._structure(layout) for layout in layouts]
            names = [[one.name for one in structure.coordinates[:-2]] for structure in structures]
            kept = [np.array([names[0].index(name) for name in own], int) for own in names]
            values = [model_of(one).over(given) for one, given in zip(structures, inputs, strict=True)]
            for one in values:
                finite = np.isfinite(one.outputs.magnitude).all(axis=1)
                findings.add(Findings.of(finite & one.positive(one.function.beside), Cause.LIMIT), rows)
            own = all(self._is_own(layout) for layout in layouts)
            if len(layouts) > 1:
                yield Models(rows, list(map(Side, structures, values, kept)), own)
                continue
            for sides in values[0].sides():
                yield Models(
                    rows[sides[0].rows], [Side(structures[0], one.values, kept[0]) for one in sides], own
                )

    def _is_own(self, layout: Layout | None) -> bool:
        if layout is None:
            return True
        own = self._device.layout
        same = layout.states == own.states and not layout.regimes
        return same and with_refined_delays(layout)[0] == layout

    def _structure(self, layout: Layout | None) -> ModelStructure:
        """What a held limiter watches is decided here, and so bounds no model."""
        if layout is None:
            return self._subsystem.structure
        if layout.faults or any(not order and place in layout.states for place, order in layout.delay_orders):
            raise Unprovable("has a block with no exact model")
        refined = dataclasses.replace(with_refined_delays(layout)[0], watched=())
        return split(self._device.replace(layout=refined))[0]

    def _layouts(
        self, rest: Rest, parameters: np.ndarray, points: np.ndarray, findings: Findings
    ) -> Iterator[tuple[np.ndarray, list[Any], list[Affine]]]:
        """Cells, the layouts of their sides, and the inputs of each."""
        every = np.arange(len(points))
        regimes, subsystem = self._regimes, self._subsystem
        if regimes is None:
            yield every, [None], [rest.inputs]
            return
        if not regimes.may_switch:
            yield every, [self._device.layout], [self._inputs(rest, self._device.layout)]
            return
        assert rest.tape is not None
        judgement = regimes.judge(subsystem.structure.device(parameters.T), points)  # type: ignore[arg-type]
        keys, decided = _Keys(regimes, rest.tape, judgement, anew=rest.anew).found()
        decided &= np.array([0 < regimes.count_sides(key) <= MOST_SIDES for key in keys])
        findings.add(Findings.of(decided & judgement.at_rest, Cause.REGIME))
        decided &= findings.holds
        for key in np.unique(keys[decided], axis=0):
            rows = np.flatnonzero(decided & np.all(keys == key, axis=1))
            row = int(rows[0])
            at_rest, voltage = parameters[row, subsystem.rest_places], complex(*points[row, -2:])
            layouts = regimes.layouts(key, judgement, at_rest, voltage, row)
            for layout in layouts:
                findings.add(Findings.of(self._none_left_out_grows(rest, layout, rows), Cause.GROWING), rows)
            yield rows, layouts, [self._inputs(rest, layout)[rows] for layout in layouts]

    def _none_left_out_grows(self, rest: Rest, layout: Layout, rows: np.ndarray) -> np.ndarray:
        """The states that a model leaves out are cut off from the grid, but could still run away alone."""
        own = self._device.layout
        left_out = tuple(place for place in (*own.states, *own.waiting) if place not in layout.states)
        if not left_out:
            return np.ones(len(rows), bool)
        alone = dataclasses.replace(layout, states=left_out, bounding=frozenset(), delay_orders=())
        jacobian = model_of(self._structure(alone)).over(self._inputs(rest, alone)[rows]).jacobian
        return never_grows(jacobian[:, :-2, :-2])

    def _inputs(self, rest: Rest, layout: Layout) -> Affine:
        """The parameters and the point of the model with that layout."""
        subsystem = self._subsystem
        count, places = subsystem.structure.parameters, subsystem.rest_places
        numbers = rest.inputs[:, :count].with_entries(
            places[list(self._device.layout.states)], rest.inputs[:, count:-2]
        )
        variables = joined([numbers[:, places], Affine.vectors(np.zeros(1))], -1)
        if layout.regimes and rest.tape:
            switches = rest.tape.function.beside["switches"]
            offsets = [switches[place]["offsets"][int(regime)] for place, regime in layout.regimes]
            numbers = numbers.with_entries(places[list(dict(layout.regimes))], rest.tape.vector(offsets))
        sources = with_refined_delays(layout)[1]
        return joined([numbers, variables[:, sources], rest.inputs[:, -2:]], -1)


class _Keys:
    """For each cell, a key of `Regimes` with every regime and every side that the enclosures allow."""

    def __init__(self, regimes: Regimes, tape: Values, judgement: Judgement, *, anew: bool) -> None:
        self._regimes = regimes
        self._tape = tape
        self._record = tape.function.beside
        self._judgement = judgement
        self._anew = anew
        self._decided = np.ones(len(judgement.keys), bool)

    def found(self) -> tuple[np.ndarray, np.ndarray]:
        """The keys, and the cells in which they can be relied on."""
        layout = self._regimes.device.layout
        keys = self._judgement.keys.copy()
        for column, place in enumerate(layout.switches):
            keys[:, column] = self._flags(place, self._judgement.tape.switches[place])
        for number, distance in enumerate(self._tape.forms(self._record["corners"])):
            if number in self._regimes.moving[1] or np.any(distance.reach > _ROUNDING):
                keys[:, len(layout.switches) + number] = np.select(
                    [distance.high < -AT_EDGE, distance.low > AT_EDGE], [-1, 1], ON_CORNER
                )
        # A limiter behind a held one bounds no model. Past its limit, the states around it would not rest.
        idle = self._record["distances"].keys() - {*layout.switches, *layout.held, *layout.ignored}
        for place in sorted(idle - layout.bounding):
            for distance in self._tape.forms(self._record["distances"][place]):
                self._decided &= (distance.low > 0) | (distance.high < 0)
        return keys, self._decided

    def _form(self, node: Any) -> Form:
        return self._tape.forms([node])[0]

    def _flags(self, place: int, switch: Switch) -> np.ndarray:
        """As `Switch.regimes`. `switch` is that at the cells' centres."""
        record = self._record["switches"][place]
        if self._anew and switch.stop is None:
            return self._as_put(place, switch)
        flags = np.zeros(len(self._decided), int)
        firm = np.zeros(len(self._decided), bool)
        moved = self._form(record["moved"])
        as_put = (moved.low >= -AT_EDGE) & (moved.high <= AT_EDGE)
        for end, own in record["ends"].items():
            beyond = self._form(own["beyond"])
            tolerance = AT_LIMIT if switch.kind is Kind.CUT_OUT else AT_EDGE
            firmly, reached = beyond.low > tolerance, ~(beyond.high < -tolerance)
            past = self._form(own["past"]) if "past" in own else None
            if past is not None and switch.kind in (Kind.LIMIT, Kind.INTEGRATOR_LIMIT):
                firmly = np.where(as_put, past.low > AT_LIMIT, firmly)
                reached = np.where(as_put, ~(past.high < -AT_LIMIT), reached)
            flags |= reached * self._beyond(switch, end, (place, end) in self._regimes.moving[0], past)
            firm |= firmly
        if switch.kind is Kind.CUT_OUT:  # it cannot pass from one regime to the other and stay at rest
            self._decided &= (flags == 0) | (np.abs(switch.passed) <= _NO_SIGNAL) | firm
        if switch.kind is Kind.BACKLASH:
            return flags | int(Regime.HELD)
        return flags | ~firm * int(Regime.HELD if switch.kind is Kind.DEAD_BAND else Regime.FREE)

    def _as_put(self, place: int, switch: Switch) -> np.ndarray:
        """Put at rest, it passed its signal on. That is a steady state only where it does so by itself."""
        record = self._record["switches"][place]
        flags = np.full(
            len(self._decided), int(Regime.HELD if switch.kind is Kind.DEAD_BAND else Regime.FREE)
        )
        if switch.kind is Kind.DEAD_BAND:
            signal = self._form(self._record["values"][place])
            self._decided &= (signal.low >= -_NO_SIGNAL) & (signal.high <= _NO_SIGNAL)
        for end, own in record["ends"].items():
            reached = ~(self._form(own["beyond"]).high < -AT_EDGE)
            if switch.kind is Kind.DEAD_BAND:
                flags |= reached * int(Regime.ABOVE if end == UPPER else Regime.BELOW)
            else:
                self._decided &= ~reached
        return flags

    @staticmethod
    def _beyond(switch: Switch, end: int, moves: bool, past: Form | None) -> Any:
        following = int(Regime.ABOVE if end == UPPER else Regime.BELOW)
        if switch.kind in (Kind.DEAD_BAND, Kind.BACKLASH):
            return following if switch.kind is Kind.DEAD_BAND else int(Regime.FREE)
        if not moves or switch.kind is Kind.CUT_OUT:
            return int(Regime.HELD)
        if past is None:
            return following
        return ~(past.high <= AT_LIMIT) * int(Regime.HELD) | ~(past.low > AT_LIMIT) * following
