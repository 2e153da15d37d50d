"""The grid with the states that wait behind held limiters and dead bands, for finding its steady states.

Each of those switches is kept on one of its three pieces, which a parameter names. So the equations are
smooth, and steady states with different pieces share one structure.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from kras.devices.units.switches import Switch
from kras.devices.units.tape import Mode
from kras.system.equations import Equations, Points
from kras.system.subsystem import Subsystem


class SwitchingGrid:
    """`equations` has every state. Its parameters stand where they do in the study's own equations."""

    def __init__(self, own: Equations, subsystems: list[Subsystem]) -> None:
        self._own = own
        others = {subsystem: _with_waiting_states(subsystem) for subsystem in subsystems}
        self.equations = whole = own.replaced(others, own.nominal)
        self.own_entries = np.arange(own.size) + whole.states - own.states
        waiting, slots, leaking = [], [], []
        for subsystem, entries in own.entries.items():
            states = whole.entries[others.get(subsystem, subsystem)][:-2]
            self.own_entries[entries[:-2]] = states[: len(entries) - 2]
            if subsystem in others:
                device: Any = others[subsystem].device
                waiting.append(states[len(entries) - 2 :])
                slots.append(own.slots[subsystem][subsystem.rest_places[list(device.layout.waiting)]])
                leaking.append(states[[not device.layout.is_angle(place) for place in device.layout.states]])
        self._waiting_entries, self._waiting_slots, self.leaking = map(
            np.concatenate, (waiting, slots, leaking)
        )
        self._names = {subsystem.name for subsystem in subsystems}
        self._pieces = np.concatenate([own.slots[one][_piece_places(one)] for one in subsystems])
        self._stops = np.concatenate([own.slots[one][one.stop_places] for one in subsystems])
        whole.nominal.parameters[:] = self.expanded(own.nominal).parameters
        self.sizes = np.maximum(whole.sizes, 1)
        self.sizes[self.own_entries] = own.sizes

    def expanded(self, points: Points) -> Points:
        """Points of the own equations as points of these, with each switch on the piece where it lies."""
        values = np.empty((len(points), self.equations.size))
        values[:, self.own_entries] = points.values
        values[:, self._waiting_entries] = points.parameters[:, self._waiting_slots]
        whole = Points(values, points.parameters.copy())
        for slots, switch in self._switches(self._own, points, Mode.JUDGED):
            whole.parameters[:, slots] = switch.next_piece(None)
        whole.parameters[:, self._stops] += (
            points.parameters[:, self._pieces] - whole.parameters[:, self._pieces]
        )
        return whole

    def reduced(self, whole: Points, start: Points) -> Points:
        """The reverse. The switches keep the stops that they have in `start`."""
        parameters = start.parameters.copy()
        parameters[:, self._waiting_slots] = whole.values[:, self._waiting_entries]
        for slots, switch in self._switches(self.equations, whole):
            parameters[:, slots] = switch.output
        parameters[:, self._stops] += start.parameters[:, self._pieces] - parameters[:, self._pieces]
        return Points(whole.values[:, self.own_entries], parameters)

    def move_on(self, whole: Points) -> np.ndarray:
        """Takes each switch one piece towards its signal, in place. Returns the rows in which one moved."""
        before = whole.parameters[:, self._pieces]
        for slots, switch in list(self._switches(self.equations, whole)):
            whole.parameters[:, slots] = switch.next_piece(whole.parameters[:, slots])
        change = whole.parameters[:, self._pieces] - before
        whole.parameters[:, self._stops] -= change
        return change.any(axis=1)

    def on_the_same_pieces(self, whole: Points, rows: np.ndarray) -> list[np.ndarray]:
        """These rows, in groups."""
        groups: dict[bytes, list[int]] = {}
        for row, pieces in zip(
            rows.tolist(), whole.parameters[np.ix_(rows, self._pieces)].astype(np.int8), strict=True
        ):
            groups.setdefault(pieces.tobytes(), []).append(row)
        return [np.array(group) for group in groups.values()]

    def _switches(
        self, equations: Equations, points: Points, mode: Mode | None = None
    ) -> Iterator[tuple[np.ndarray, Switch]]:
        """Each switch of each group, whose signals have the axes (point, member), and its values' slots."""
        for group in equations.groups:
            first = group.members[0]
            if first.name in self._names:
                parameters, z = (np.moveaxis(array, -1, 0) for array in group.of(points))
                batch: Any = group.structure.device(parameters)
                with np.errstate(all="ignore"):
                    tape, _ = batch.traced(batch.variables_at(z), (z[-2], z[-1]), mode)
                for place in batch.layout.switches:
                    yield group.slots[:, first.rest_places[place]], tape.switches[place]


def switching_grid(equations: Equations) -> SwitchingGrid | None:
    """None where no subsystem has a held limiter or a dead band that matters."""
    if "switching" not in equations.derived:
        subsystems = [one for one in equations.entries if one.regimes and one.regimes.may_switch]
        equations.derived["switching"] = SwitchingGrid(equations, subsystems) if subsystems else None
    return equations.derived["switching"]


def _piece_places(subsystem: Subsystem) -> np.ndarray:
    device: Any = subsystem.device
    return subsystem.rest_places[list(device.layout.switches)]


def _with_waiting_states(subsystem: Subsystem) -> Subsystem:
    device: Any = subsystem.device
    layout = device.layout
    whole = dataclasses.replace(
        layout, states=layout.states + layout.waiting, bounding=frozenset(), watched=()
    )
    point = np.concatenate([subsystem.point[:-2], device.rest[list(layout.waiting)], subsystem.point[-2:]])
    return dataclasses.replace(subsystem, device=device.replace(layout=whole, mode=Mode.CHOSEN), point=point)
