"""The rules of dispatch as equations, which are continuous where a unit reaches a limit.

`system/dispatch.py` and `system/limited_dispatch.py` solve the same rules step by step. Here each amount that
is shared has an unknown of its own, and each corner stands in one equation, so that Krawczyk's test can pass
across it.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from kras.proof.functions import Function
from kras.system.dispatch import UnlimitedDispatch, following_generation
from kras.system.equations import Points
from kras.system.loading import Loading
from kras.system.rests import injected_power
from kras.system.transfers import areas_of, transfer_factors
from kras.system.unit_limits import Pools, UnitLimits, generating, unit_limits
from kras_kernels.graph.nodes import Graph, Node


@dataclass(frozen=True)
class _Centres:
    """What kras finds at the centre of each cell: a column for each node, or for each generating device."""

    voltages: np.ndarray
    powers: np.ndarray
    clipped: np.ndarray  # what the scale asks of each, within its limits
    scheduled: np.ndarray  # the same, once the others have taken over what those at a limit cannot give


Guess = Callable[[_Centres], np.ndarray]


class Schedule:
    """Its `function` takes the scale and the unknowns `reads`, and gives the equations `rows`.

    The unknowns are numbered after the voltages. `powers` has the places of each generating device's P and Q,
    and `turns` those of the angle by which each island with a frame is turned.
    """

    def __init__(self, loading: Loading) -> None:
        self._study = study = loading.study
        self._rule = rule = loading.rule
        self._devices = devices = generating(study)
        self._graph = Graph()
        self._unknowns: dict[int, Node] = {}
        self._guesses: list[Guess] = []
        self._equations: list[Node] = []
        self.size = 2 * study.network.size
        self._own = np.array([one.generation for one in devices], complex)
        self._sizes = np.array([one.device.rating or abs(one.power) + 1e-6 for one in devices])
        self._nodes = np.array([study.network.position[one.bus] for one in devices], int)
        self._limits = unit_limits(study) if rule.limits else UnitLimits.none(len(devices))
        self._controls = UnlimitedDispatch(study).controls
        self._slack = self._controls.slack[self._nodes]
        self._pools = self._islands = study.network.islands[self._nodes]
        if transfer := rule.transfer:
            areas = areas_of(study, devices)
            self._pools = (areas == transfer.sending) + 2 * (areas == transfer.receiving)
            self._growth = transfer_factors(study, transfer, np.array([2.0]))[0] - 1
        else:
            self._growth = following_generation(study, 1.0 + loading.scaled[None])[0] - 1

        self.turns = self.size + np.arange(len(study.equations.islands))
        turns = {
            frame.island(study.network): self._unknown(self._turn_guess(frame.weights))
            for frame in study.symmetry.frames
        }
        scale = self._graph.input("scale", varying=False)
        active = self._active(self._scheduled(scale), turns)
        self.powers = {}
        for k, (device, P, Q) in enumerate(zip(devices, active, self._reactive(), strict=True)):
            self.powers[device] = self.size + np.arange(2)
            self._equations.append(self._unknown(lambda at, k=k: at.powers[:, k].real) - P)  # type: ignore[misc]
            self._equations.append(self._unknown(lambda at, k=k: at.powers[:, k].imag) - Q)  # type: ignore[misc]
        self.rows = np.arange(self.size - len(self._equations), self.size)
        self.reads = np.array(list(self._unknowns))
        self.function = Function([scale, *self._unknowns.values()], len(self._unknowns), self._equations)

    def guess(self, scales: np.ndarray, points: Points) -> np.ndarray:
        """All unknowns, the voltages too, from the steady states that kras finds at these scales."""
        study, limits = self._study, self._limits
        pairs = points.values[:, study.equations.voltages]
        powers = np.column_stack([injected_power(study, one, points) - one.power for one in self._devices])
        wanted = self._own.real * (1 + np.outer(scales - 1, self._growth))
        clipped = np.clip(wanted, limits.p_min, limits.p_max)
        pools = Pools(self._pools, self._pools.max() + 1)
        amounts = pools.totals(wanted - clipped)
        scheduled, _ = pools.shared(clipped, amounts, np.abs(self._own.real), limits.p_min, limits.p_max)
        centres = _Centres(pairs @ [1, 1j], powers + self._own, clipped, scheduled)
        return np.column_stack([pairs.reshape(len(pairs), -1), *(guess(centres) for guess in self._guesses)])

    def _unknown(self, guess: Guess) -> Node:
        self._guesses.append(guess)
        self.size += 1
        return self._read(self.size - 1)

    def _read(self, place: int) -> Node:
        return self._unknowns.setdefault(place, self._graph.input(str(place), varying=True))

    def _references(self, island: int) -> np.ndarray:
        """The slack nodes that keep their angles."""
        nodes = np.flatnonzero(self._controls.slack & (self._study.network.islands == island))
        return nodes[:1] if self._rule.limits else nodes

    def _turn_guess(self, weights: dict[int, float]) -> Guess:
        study = self._study
        node = self._references(study.network.island_of(next(iter(weights))))[0]
        return lambda at: np.angle(at.voltages[:, node] / study.reference_voltages[node])

    def _scheduled(self, scale: Node) -> list[Node]:
        """Each device's active power before the losses."""
        low, high = self._limits.p_min.tolist(), self._limits.p_max.tolist()
        own = self._own.real.tolist()
        wanted = [
            power * (1 + (scale - 1) * growth)
            for power, growth in zip(own, self._growth.tolist(), strict=True)
        ]
        scheduled = list(wanted)
        for pool in np.unique(self._pools) if self._rule.limits else ():
            members = np.flatnonzero((self._pools == pool) & (self._own.real != 0))
            if not self._growth[members].any():
                continue
            more = self._unknown(
                _share(lambda at: at.scheduled - at.clipped, members, np.abs(self._own.real))
            )
            for k in members.tolist():
                scheduled[k] = _clip(_clip(wanted[k], low[k], high[k]) + abs(own[k]) * more, low[k], high[k])
            self._equations.append(_total(scheduled[k] - wanted[k] for k in members))
        return scheduled

    def _active(self, scheduled: list[Node], turns: dict[int, Node]) -> list[Node]:
        """With the losses. Each balance has an equation beside it: its slack node keeps its angle."""
        active = list(scheduled)
        for island in np.unique(self._islands).tolist():
            for node in self._references(island).tolist():
                sharing = (self._islands == island) if self._rule.limits else (self._nodes == node)
                self._take_losses(active, np.flatnonzero(sharing & self._slack), self._islands == island)
                phasor = complex(self._study.reference_voltages[node])
                D, Q = self._read(2 * node), self._read(2 * node + 1)
                angle = (phasor.real * Q - phasor.imag * D).apply("atan2", phasor.real * D + phasor.imag * Q)
                self._equations.append(angle - turns.get(island, 0.0))
        return active

    def _take_losses(self, active: list[Node], slack: np.ndarray, on_island: np.ndarray) -> None:
        """The slack units take them by rating. Once those are all at a limit, the others of their pool do."""
        low, high = self._limits.p_min.tolist(), self._limits.p_max.tolist()
        sizes, weights = self._sizes.tolist(), np.abs(self._own.real)
        others = np.flatnonzero(
            on_island & ~self._slack & np.isin(self._pools, self._pools[slack]) & (weights > 0)
        )
        # Any factor would do. This one gives the demand much the same effect on both sides of the corner.
        weights = weights * self._sizes[slack].sum() / (weights[others].sum() or 1)
        room = [
            _extreme(
                op, [(ends[k] - active[k]) / sizes[k] if math.isfinite(ends[k]) else None for k in slack]
            )
            for op, ends in (("min", low), ("max", high))
        ]

        def losses(at: _Centres) -> np.ndarray:
            return at.powers.real - at.scheduled

        taken, passed_on = self._split(
            _share(losses, slack, self._sizes), _share(losses, others, weights), *room
        )
        for k in slack.tolist():
            power = active[k] + sizes[k] * taken
            active[k] = _clip(power, low[k], high[k]) if len(slack) > 1 else power
        for k in others.tolist():
            active[k] = _clip(active[k] + float(weights[k]) * passed_on, low[k], high[k])

    def _split(
        self, within: Guess, beyond: Guess, low: Node | float | None, high: Node | float | None
    ) -> tuple[Node, Node]:
        """An unknown demand, as its part between these limits and its part beyond them."""
        demand = self._unknown(lambda at: within(at) + beyond(at))
        excess = self._unknown(beyond)
        parts = [
            (demand - end).apply(op, 0.0) for op, end in (("min", low), ("max", high)) if end is not None
        ]
        self._equations.append(_total([-excess, *parts]))
        return demand - excess, excess

    def _reactive(self) -> list[Node]:
        """A plant's units share by rating. It holds its voltage until they are all at a limit."""
        reactive = [self._graph.lift(power) for power in self._own.imag.tolist()]
        low, high = ((end - self._own.imag) / self._sizes for end in (self._limits.q_min, self._limits.q_max))
        for node in np.flatnonzero(~np.isnan(self._controls.setpoint)).tolist():
            members = np.flatnonzero(self._nodes == node)
            setpoint = float(self._controls.setpoint[node])
            # Likewise any: about the fall in voltage that goes with as much less reactive power.
            sag = float(
                2 * self._sizes[members].sum() / (1 + abs(self._study.network.admittance[node, node]))
            )
            least, most = float(low[members].min()), float(high[members].max())
            taken, refused = self._split(
                _share(lambda at: (at.powers - self._own).imag, members, self._sizes),
                functools.partial(_fall, node, setpoint, sag),
                *(end if math.isfinite(end) else None for end in (least, most)),
            )
            D, Q = self._read(2 * node), self._read(2 * node + 1)
            self._equations.append((D * D + Q * Q).apply("sqrt") + sag * refused - setpoint)
            for k in members.tolist():
                ends = low[k] if low[k] > least else -math.inf, high[k] if high[k] < most else math.inf
                reactive[k] = reactive[k] + float(self._sizes[k]) * _clip(taken, *map(float, ends))
        return reactive


def _share(moves: Guess, members: np.ndarray, weights: np.ndarray) -> Guess:
    """How far those of the members have moved that are not held, for each unit of their weights."""

    def guess(at: _Centres) -> np.ndarray:
        shares = np.column_stack([np.zeros(len(at.powers)), moves(at)[:, members] / weights[members]])
        return shares[np.arange(len(shares)), np.abs(shares).argmax(axis=1)]

    return guess


def _total(nodes: Iterable[Node]) -> Node:
    return functools.reduce(operator.add, nodes)


def _clip(value: Node, low: float, high: float) -> Node:
    value = value.apply("max", low) if math.isfinite(low) else value
    return value.apply("min", high) if math.isfinite(high) else value


def _extreme(op: str, ends: list[Node | None]) -> Node | None:
    """None stands for no limit."""
    given = [end for end in ends if end is not None]
    return functools.reduce(lambda a, b: a.apply(op, b), given) if len(given) == len(ends) else None


def _fall(node: int, setpoint: float, sag: float, at: _Centres) -> np.ndarray:
    return (setpoint - np.abs(at.voltages[:, node])) / sag
