"""Judges a drawn device's limiters, dead bands and corners at steady states, and gives the layouts there."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from kras.devices.units.arithmetic import Signal
from kras.devices.units.drawn import DrawnDevice
from kras.devices.units.holding import all_free, pruned
from kras.devices.units.pruning import GROWING, NUDGE
from kras.devices.units.switches import AT_EDGE, Kind, Regime, Switch
from kras.devices.units.tape import Layout, Mode, Role, Tape

MOST_SIDES = 16
_AT_REST = 1e-6  # the largest rate of a state that the model leaves out, per second
_SAME_OUTPUT = 1e-8
_AT_OTHER_END = 16  # beside the flags of Regime: it is held, but not at the power flow's end
_BELOW, ON_CORNER, _ABOVE = -1, 0, 1  # in a key


class Judgement(NamedTuple):
    """A row of `keys` for each steady state: the regimes of each switch, then the side of each corner.

    The last corner is where a state that the own layout leaves out begins to grow.
    """

    tape: Tape
    keys: np.ndarray
    at_rest: np.ndarray  # whether the switches' outputs, and the states that are left out, are steady


class Regimes:
    """The small-signal layouts of one device. `point` is its (x, u) at the power flow."""

    def __init__(self, device: DrawnDevice, point: np.ndarray) -> None:
        self.device = device
        self._point = point
        self._left_out = sorted(set(device.layout.places(Role.STATE)) - set(device.layout.states))
        self._layouts: dict[bytes, list[Layout]] = {}

    @property
    def may_switch(self) -> bool:
        """Whether its steady states need more than its own layout."""
        return bool(self.device.layout.switches or self.device.layout.waiting)

    def judge(self, batch: DrawnDevice, points: np.ndarray, speeds: np.ndarray | None = None) -> Judgement:
        """`batch` is the device with a value of each parameter for each of the `points`."""
        layout = self.device.layout
        with np.errstate(all="ignore"):
            tape, _ = batch.traced(batch.variables_at(points.T), (points[:, -2], points[:, -1]), Mode.JUDGED)
            keys = np.empty((len(layout.switches) + len(tape.corners) + 1, len(points)), np.int8)
            at_rest = np.ones(len(points), bool)
            for row, place in enumerate(layout.switches):
                switch = tape.switches[place]
                keys[row] = self._regimes(place, switch)
                at_rest &= abs(switch.acting() - switch.output) <= _SAME_OUTPUT * (1 + abs(switch.output))
            for number, distance in enumerate(tape.corners):
                on = np.abs(distance) <= AT_EDGE
                sides = np.where(distance < 0, _BELOW, _ABOVE)
                if on.any() and number in self.moving[1]:
                    sides = np.where(on, ON_CORNER, sides)
                keys[len(layout.switches) + number] = sides
            keys[-1] = np.where(self._left_out_grows(batch, points), _ABOVE, _BELOW)
            for place in layout.waiting:
                if not layout.is_angle(place):
                    at_rest &= abs(tape.rates[place]) <= _AT_REST
                elif speeds is not None:
                    at_rest &= abs(tape.rates[place] - speeds) <= _AT_REST
        return Judgement(tape, keys.T, at_rest)

    def _regimes(self, place: int, switch: Switch) -> np.ndarray:
        regimes = switch.regimes([end for end in switch.ends if (place, end) in self.moving[0]])
        for end in switch.ends:
            if (place, -end) in self.device.layout.watched and (place, end) not in self.device.layout.watched:
                regimes = regimes | _AT_OTHER_END * np.logical_or(*switch.position(end))
        return regimes

    def _left_out_grows(self, batch: DrawnDevice, points: np.ndarray) -> np.ndarray | bool:
        """As a shaft does whose damping falls with the power, or an exciter that is no longer saturated."""
        if not self._left_out_is_curved:
            return False
        matrices = self._among_left_out(batch, batch.variables_at(points.T), points)
        return np.linalg.eigvals(matrices).real.max(axis=1) > GROWING

    @functools.cached_property
    def _left_out_is_curved(self) -> bool:
        device = self.device
        if not self._left_out:
            return False
        values = list(np.outer(device.rest, [1, 3]) + np.array([0, 0.1]))
        here, far = self._among_left_out(device, values, np.outer([1, 0.8], self._point))
        return not np.allclose(here, far)

    def _among_left_out(self, batch: DrawnDevice, values: list[Signal], points: np.ndarray) -> np.ndarray:
        """For each point, the state matrix of the states that the own layout leaves out."""
        places = self._left_out
        for place, nudges in zip(places, 1j * NUDGE * np.eye(len(places)), strict=True):
            values[place] = values[place] + nudges[:, None]
        rates = batch.traced(values, (points[:, -2], points[:, -1]), Mode.SMALL_SIGNAL)[0].rates
        shape = len(places), len(points)
        slopes = np.array([np.broadcast_to(np.imag(rates[place]) / NUDGE, shape) for place in places])
        return np.nan_to_num(np.moveaxis(slopes, -1, 0), posinf=0, neginf=0)

    @functools.cached_property
    def moving(self) -> tuple[set[tuple[int, int]], set[int]]:
        """The limits, and the corners, that depend on a state or on the voltage."""
        device = self.device
        layout, rest = all_free(device, set(device.layout.switches))
        generator = np.random.default_rng(0)
        nudges = 1j * NUDGE * generator.uniform(1, 2, len(rest) + 2)
        nudges[[k for k in range(len(rest)) if k not in layout.states + layout.waiting]] = 0
        with np.errstate(all="ignore"):
            tape, _ = device.traced(
                rest + nudges[:-2], tuple(self._point[-2:] + nudges[-2:]), Mode.PROBE, layout
            )
        limits = {
            (place, end)
            for place in layout.switches
            for end in tape.switches[place].ends
            if np.imag(tape.switches[place].limit(end))
        }
        return limits, {number for number, distance in enumerate(tape.corners) if np.imag(distance)}

    @functools.cached_property
    def own_key(self) -> np.ndarray:
        """The key at which the device's own layout is the true one, and the only one."""
        layout = self.device.layout
        watched = {place for place, _ in layout.watched}
        corners = self.judge(self.device, self._point[None]).keys[0, len(layout.switches) :]
        regimes = [Regime.HELD if place in watched else Regime.FREE for place in layout.switches]
        return np.concatenate([regimes, np.where(corners == ON_CORNER, _ABOVE, corners)]).astype(np.int8)

    def count_sides(self, key: np.ndarray) -> int:
        """How many smooth models meet at a steady state with that key."""
        return int(np.prod([len(options) for options in self._options(key)], dtype=float))

    def _options(self, key: np.ndarray) -> list[list]:
        count = len(self.device.layout.switches)
        order = Regime.FREE, Regime.ABOVE, Regime.BELOW, Regime.HELD
        regimes = [[regime for regime in order if flags & regime] for flags in key[:count].tolist()]
        return [*regimes, *([False, True] if side == ON_CORNER else [None] for side in key[count:])]

    def layouts(
        self, key: np.ndarray, judgement: Judgement, rest: np.ndarray, voltage: complex, row: int
    ) -> list[Layout]:
        """One for each side, the first with every state. `row` is a steady state with that key."""
        if np.array_equal(key, self.own_key):
            return [self.device.layout]
        if key.tobytes() not in self._layouts:
            sides = [
                self._side(key, chosen, judgement, rest, voltage, row)
                for chosen in itertools.product(*self._options(key))
            ]
            sides = sorted(dict.fromkeys(sides), key=lambda side: -len(side.states))
            every = {place for side in sides for place in side.states}
            if len(every) > len(sides[0].states):
                sides[0] = dataclasses.replace(sides[0], states=self.device.in_order(every), watched=())
            self._layouts[key.tobytes()] = sides
        return self._layouts[key.tobytes()]

    def _side(
        self,
        key: np.ndarray,
        chosen: tuple,
        judgement: Judgement,
        rest: np.ndarray,
        voltage: complex,
        row: int,
    ) -> Layout:
        own = self.device.layout
        switches = set(own.switches)
        regimes = dict(zip(own.switches, chosen, strict=False))
        held = {place for place, regime in regimes.items() if regime is Regime.HELD}
        layout = dataclasses.replace(
            own,
            held=(own.held - switches) | held,
            regimes=tuple(item for item in regimes.items() if item[0] not in held),
            branches=tuple(item for item in enumerate(chosen[len(switches) :]) if item[1] is not None),
            watched=(),
        )
        rest = rest.copy()
        for place, offset in offsets(layout, judgement.tape).items():
            rest[place] = np.broadcast_to(offset, len(judgement.keys))[row]
        bands = {place for place, switch in judgement.tape.switches.items() if switch.kind is Kind.DEAD_BAND}
        unbounding = layout.held | switches | bands
        states, limiters = pruned(self.device, layout, rest, voltage, unbounding)
        same_corners = np.array_equal(key[len(switches) :], self.own_key[len(switches) :])
        # The own layout also has the states before a dead band, which only bound its region.
        same_states = states <= set(own.states) if same_corners else states == set(own.states)
        if same_states and not layout.branches and self._as_own(key, regimes, judgement.tape, limiters):
            return own
        return dataclasses.replace(
            layout,
            states=self.device.in_order(states),
            held=layout.held | (switches - limiters),
            regimes=tuple(item for item in layout.regimes if item[0] in limiters),
            bounding=frozenset(limiters - unbounding - own.ignored),
        )

    def _as_own(self, key: np.ndarray, regimes: dict[int, Regime], tape: Tape, acting: set[int]) -> bool:
        """Whether the own layout has these regimes, and would count the steady state as inside."""
        watched = {place for place, _ in self.device.layout.watched}
        for flags, (place, regime) in zip(key.tolist(), regimes.items(), strict=False):
            if place not in watched:
                if place in acting and regime is not Regime.FREE:
                    return False
            elif regime is not Regime.HELD or flags & _AT_OTHER_END:
                return False
            elif flags != Regime.HELD and tape.switches[place].kind in (Kind.DEAD_BAND, Kind.BACKLASH):
                return False  # its edge bounds the own region
        return True


def offsets(layout: Layout, tape: Tape) -> dict[int, Signal]:
    """The value of each switch that passes something on, with which its output is the one on the tape."""
    switches = tape.switches
    return {
        place: switches[place].output - switches[place].in_regime(regime) for place, regime in layout.regimes
    }


def limit_in_words(layout: Layout, tape: Tape, places: set[int] | frozenset[int], row: int) -> str:
    """Names the first of these limiters that is at or past a limit at that steady state, if one is."""
    for place in sorted(places):
        switch = tape.switches[place]
        for end in switch.ends if switch.kind is not Kind.DEAD_BAND else ():
            beyond = np.ravel(end * (switch.signal - switch.limit(end)))
            if beyond[min(row, len(beyond) - 1)] > -AT_EDGE:
                return f"is at or past a limit ({switch.named(end, layout.variables[place].part)})"
    return ""
