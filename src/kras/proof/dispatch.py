"""Encloses the power flow under dispatch, over cells of load scales or of transfers."""

import functools
from typing import Any

import numpy as np

from kras.devices.base import current_for
from kras.devices.node import BareNode
from kras.proof.affine import Affine, joined
from kras.proof.assembly import Assembly, Terms
from kras.proof.functions import Function
from kras.proof.rests import Rest, rest_at
from kras.proof.roots import Root, enclosed_root
from kras.proof.schedule import Schedule
from kras.proof.steady import GridState, admittance, centring
from kras.system.equations import Points
from kras.system.loading import Loading
from kras.system.subsystem import Subsystem
from kras.verify.rounding import Ball, upward


@functools.cache
def _drawn_current(fixed: int) -> Function:
    """Of the injected P and Q, and then V. The first `fixed` of these four are given."""

    def drawn(given: Any, unknown: Any) -> tuple[Any, Any]:
        P, Q, *voltage = list(given) + list(unknown)
        return -current_for(P, Q, voltage), ()

    return Function.traced(drawn, fixed, 4 - fixed)


class Dispatched:
    """The unknowns are the voltages, and then those of the `Schedule`.

    What is given is the scale, the power of each subsystem beside its generation, and what the frames need.
    """

    def __init__(self, loading: Loading) -> None:
        self._study = study = loading.study
        equations, network = study.equations, study.network
        self._schedule = schedule = Schedule(loading)
        self.size = schedule.size
        self._placed = placed = [one for one in study.subsystems if not isinstance(one.device, BareNode)]
        self._number = {one: k for k, one in enumerate(placed)}
        powers = np.array([one.power - (one.generation if one in schedule.powers else 0) for one in placed])  # type: ignore[operator]
        self._powers = Affine.vectors(np.column_stack([powers.real, powers.imag]).ravel())
        scaled = {load for load, chosen in zip(study.loads, loading.scaled, strict=True) if chosen}
        self._scaled = np.array([one in scaled and not loading.rule.transfer for one in placed])

        nodes = np.array([self._voltage_places(one) for one in placed])
        units = np.array([self._voltage_places(one) for one in schedule.powers]).reshape(-1, 2)
        generation = np.array(list(schedule.powers.values())).reshape(-1, 2)
        angles, self._numbers = centring(equations, schedule.turns, 1 + 2 * len(placed), 0)
        rule = Terms(schedule.function, np.zeros((1, 1), int), schedule.reads[None], schedule.rows[None])
        terms = [
            Terms(_drawn_current(2), 1 + np.arange(nodes.size).reshape(-1, 2), nodes, nodes),
            Terms(_drawn_current(0), units[:, :0], np.hstack([generation, units]), units),
        ]
        Y, beyond = admittance(network), (0, self.size - 2 * network.size)
        linear = Ball(np.pad(Y.centre, beyond), np.pad(upward(Y.radius), beyond))
        self._assembly = Assembly(linear, [*terms, rule, angles])

    def _voltage_places(self, subsystem: Subsystem) -> np.ndarray:
        return 2 * self._study.network.position[subsystem.bus] + np.arange(2)

    def solve(self, scales: Affine, points: Points) -> tuple[Root, Affine]:
        """The unknowns, and the numbers that are given. `scales` has a vector of one entry for each cell."""
        places = np.flatnonzero(np.repeat(self._scaled, 2))
        powers = self._powers.with_entries(places, scales * self._powers[:, places])
        given = joined([scales, powers, Affine.vectors(self._numbers)], -1)
        root = enclosed_root(self._assembly, given, self._schedule.guess(scales.centre[:, 0], points))
        return root, given

    def _drawn(self, subsystem: Subsystem, state: GridState, power: Affine) -> tuple[Affine, Affine]:
        """The voltage, and the current that it draws."""
        voltage = state.unknowns[:, self._voltage_places(subsystem)]
        if subsystem in self._schedule.powers:
            power = power + state.unknowns[:, self._schedule.powers[subsystem]]
        return voltage, _drawn_current(0).over(joined([power, voltage], -1)).outputs

    def rest(self, subsystem: Subsystem, state: GridState) -> Rest:
        """The subsystem's parameters and its point."""
        number = self._number[subsystem]
        voltage, drawn = self._drawn(subsystem, state, self._powers[:, 2 * number : 2 * number + 2])
        rest = rest_at(subsystem, *self._study.equations.local(subsystem, state.points), voltage, -drawn)
        if not self._scaled[number]:
            return rest
        inputs = rest.inputs.with_entries([subsystem.scale_place], state.given[:, :1])
        return Rest(inputs, rest.findings, rest.tape, anew=True)

    def port(self, subsystem: Subsystem, state: GridState) -> tuple[Affine, Affine]:
        """Its u and its y."""
        first = 1 + 2 * self._number.get(subsystem, 0)
        power = (
            state.given[:, first : first + 2] if subsystem in self._number else Affine.vectors(np.zeros(2))
        )
        voltage, drawn = self._drawn(subsystem, state, power)
        return (voltage, drawn) if subsystem.device.port == "voltage" else (drawn, voltage)
