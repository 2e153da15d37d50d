"""A block diagram put at rest inside a graph, and the conditions under which its own model is true there."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from kras.devices.structure import ModelStructure
from kras.devices.units.arithmetic import Signal, choosing, where_below
from kras.devices.units.switches import AT_EDGE, AT_LIMIT, Kind
from kras.devices.units.tape import Layout, Mode, Role, Tape
from kras.system.subsystem import Subsystem
from kras.system.true_models import true_models
from kras_kernels.graph.arrays import evaluate
from kras_kernels.graph.formula import Formula
from kras_kernels.graph.nodes import Node
from kras_kernels.graph.rewriting import derivatives, substituted
from kras_kernels.graph.roots import Equations, blocks_in_order

_SLOWEST_GROWTH = 1e-9  # 1/s, as in pruning


class _Pass(NamedTuple):
    """What passes through a diagram give, as signals or as nodes."""

    residuals: list[Any]  # zero at rest
    values: list[Any]  # of every variable, with the limiters open
    guesses: list[Any]  # of every variable
    clearances: list[Any]  # positive while each choice holds, and each limiter is in the layout's regime
    corners: list[Any]
    idle_rates: list[Any]  # of the states that the model leaves out


class DrawnRest:
    """`terminal` holds the voltage and the injected current, as four nodes.

    `centre` has the numbers of the graph's inputs at the subsystem's own point.
    """

    def __init__(
        self, subsystem: Subsystem, parameters: list[Node], terminal: list[Node], centre: dict[Node, Any]
    ) -> None:
        device: Any = subsystem.device
        self._subsystem = subsystem
        self._parameters = parameters
        self._layout: Layout = device.layout
        graph = terminal[0].graph
        self._variables = [graph.input(f"variable {k}", varying=True) for k in range(len(device.rest))]
        formula, sizes = _traced(subsystem.structure)
        outputs = iter(formula([*parameters, *self._variables, *terminal]))
        self._pass = _Pass(*(list(itertools.islice(outputs, size)) for size in sizes))
        self._free = [
            k for k, variable in enumerate(self._layout.variables) if variable.role is not Role.LIMITER
        ]
        centre = centre | dict(zip(self._variables, device.rest, strict=True))
        self._angles = [k for k in self._free if self._layout.is_angle(k)]
        angles = {self._variables[k] for k in self._angles}
        self._equations = Equations(
            self._pass.residuals, [self._variables[k] for k in self._free], centre, angles
        )
        self._corners = self._pass.corners
        if len(true_models(subsystem, subsystem.parameters[None], subsystem.point[None])[0].sides) == 1:
            # One that the power flow is on has then proved smooth, or lies on a path that is cut.
            with np.errstate(all="ignore"):
                distances = evaluate(self._corners, centre, np)
            self._corners = list(itertools.compress(self._corners, np.abs(distances) > AT_EDGE))

    def solved(self, pilot: dict[Node, Any], spare_steps: int) -> tuple[list[Node], list[Node], list[Node]]:
        """The parameters with their new set-points, the states, and the conditions."""
        starts = [self._pass.guesses[k] for k in self._free]
        roots, found = self._equations.solved(starts, pilot, spare_steps)
        rest = substituted(
            self._pass.values, {self._variables[k]: x for k, x in zip(self._free, roots, strict=True)}
        )
        at_rest = dict(zip(self._variables, rest, strict=True))
        conditions = [clearance > 0 for clearance in self._pass.clearances]
        # Half a turn on lies the mirror image of a machine's rest, with a negative field.
        conditions += [abs(self._variables[k] - self._pass.guesses[k]) < math.pi / 2 for k in self._angles]
        conditions += [~(abs(corner) < AT_EDGE) for corner in self._corners]
        parameters = list(self._parameters)
        for place, value in zip(self._subsystem.rest_places, rest, strict=True):
            parameters[place] = value
        states = [rest[place] for place in self._layout.states]
        return parameters, states, [found, *substituted(conditions, at_rest), *self._idle_decay(at_rest)]

    def _idle_decay(self, at_rest: dict[Node, Node]) -> list[Node]:
        """A state behind a cut is left out only while it would not grow by itself."""
        idle = _idle_states(self._layout)
        if not idle:
            return []
        columns = [substituted(derivatives(self._pass.idle_rates, self._variables[k]), at_rest) for k in idle]
        matrix = np.array(columns, object).T
        pattern = np.array([[not entry.equals(0) for entry in row] for row in matrix])
        blocks = [matrix[np.ix_(members, members)] for members in blocks_in_order(pattern)]
        return [
            condition
            for block in blocks
            if any(entry.varying for entry in block.flat)
            for condition in hurwitz_conditions(block - _SLOWEST_GROWTH * np.eye(len(block)))
        ]


def hurwitz_conditions(matrix: np.ndarray) -> list[Any]:
    """All true just if every eigenvalue decays: Routh's test, on Faddeev and LeVerrier's polynomial."""
    coefficients: list[Any] = [1.0]
    product = 0.0 * matrix
    for k in range(1, len(matrix) + 1):
        product = matrix @ product + matrix * np.array(coefficients[-1], object)
        coefficients.append(np.trace(product) * (-1 / k))
    upper, lower = coefficients[::2], coefficients[1::2]
    conditions = []
    while lower:
        conditions.append(lower[0] > 0)
        below = itertools.zip_longest(upper[1:], lower[1:], fillvalue=0.0)
        upper, lower = lower, [a - upper[0] / lower[0] * b for a, b in below]
    return conditions


def _nearest_turn(angle: Any, near: Any) -> Any:
    """The same direction, within half a turn of `near`."""
    return angle - math.tau * jnp.floor((angle - near) / math.tau + 0.5)


@functools.cache
def _traced(structure: ModelStructure) -> tuple[Formula, list[int]]:
    """From the parameters, the variables and the terminal, to the lists of a `_Pass` end to end."""
    example: Any = structure.device(np.zeros(structure.parameters))
    layout = example.layout
    sizes: list[int] = []

    def passes(inputs: Any) -> Any:
        device: Any = structure.device(inputs[: structure.parameters])
        *values, VD, VQ, ID, IQ = inputs[structure.parameters :]
        corners: list[Signal] = []

        def recorded(signal: Signal, threshold: Signal, *cases: Signal) -> Signal:
            corners.append(signal - threshold)
            return where_below(signal, threshold, *cases)

        with choosing(recorded):
            tape, current = device.traced(values, (VD, VQ), Mode.OPEN)
        guesses = list(device.rest)
        for place, guess in device.angle_guesses(VD + 1j * VQ, ID + 1j * IQ).items():
            guesses[place] = _nearest_turn(guess, guesses[place])
        idle = _idle_states(layout)
        rates = device.traced(values, (VD, VQ), Mode.SMALL_SIGNAL)[0].rates if idle else {}
        lists = _Pass(
            [*tape.rates.values(), *tape.conditions, current[0] - ID, current[1] - IQ],
            tape.values,
            guesses,
            [*_choice_clearances(tape), *_limit_clearances(layout, tape)],
            corners,
            [rates[place] for place in idle],
        )
        sizes.extend(map(len, lists))
        return jnp.array([entry for entries in lists for entry in entries], float)

    return Formula.traced(passes, structure.parameters + len(layout.variables) + 4), sizes


def _idle_states(layout: Layout) -> list[int]:
    return [place for place in layout.places(Role.STATE) if place not in layout.states]


def _choice_clearances(tape: Tape) -> list[Signal]:
    return [
        jnp.where(test, *((1.0, -1.0) if choice else (-1.0, 1.0)))
        for test, choice in zip(tape.tests, tape.choices, strict=True)
        if test is not None
    ]


def _limit_clearances(layout: Layout, tape: Tape) -> Sequence[Signal]:
    """A device that rests near a limit has two models. So a limiter must be well clear, or firmly held."""
    clearances = [
        distance - AT_LIMIT
        for place in sorted(layout.bounding)
        if tape.switches[place].kind not in (Kind.DEAD_BAND, Kind.BOUND)
        for distance in tape.distances[place]
    ]
    for place, end in layout.watched:
        switch = tape.switches[place]
        if switch.kind is Kind.DEAD_BAND:
            clearances.append(end * (switch.limit(end) - switch.signal) - AT_EDGE)
        elif switch.kind in (Kind.BACKLASH, Kind.LIMIT_AT_REST):
            clearances.append(end * switch.limit(end) - AT_EDGE)
        else:
            clearances.append(end * (switch.signal - switch.limit(end)) - AT_LIMIT)
    return clearances
