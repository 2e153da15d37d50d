"""Puts a device at rest anew for each point on some axes, as a graph that the sweep engine can compile."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kras.devices.structure import ModelStructure
from kras.devices.units.drawn import DrawnDevice
from kras.regions.drawn_rests import DrawnRest
from kras.regions.retuning import retuned
from kras.system.equations import Points
from kras.system.subsystem import Subsystem
from kras_kernels.graph.arrays import evaluate
from kras_kernels.graph.eigen import all_of
from kras_kernels.graph.formula import Formula
from kras_kernels.graph.nodes import Graph, Node
from kras_kernels.graph.roots import Equations
from kras_kernels.graph.unroll import UnsupportedPrimitive

_CHECKED_POINTS = 16


@dataclasses.dataclass(frozen=True)
class Places:
    """For the axes of each kind: from a place among its like, to the number of the axis."""

    parameters: Mapping[int, int]
    terminal: Mapping[int, int]  # among P, Q, |V| and the angle
    coordinates: Mapping[int, int]


class Rests:
    """`terminal` holds P, Q, |V| and the angle where they are no axis, and `own` those of the power flow."""

    def __init__(self, subsystem: Subsystem, places: Places, terminal: np.ndarray, own: np.ndarray) -> None:
        self._subsystem = subsystem
        self._places = places
        self.further = np.concatenate([terminal, own[3:], subsystem.point[:-2]])  # the formula's inputs
        graph = Graph()
        numbers = np.append(subsystem.parameters, self.further)
        self._uniforms = [graph.input(f"number {k}", varying=False) for k in range(len(numbers))]
        self._numbers = dict(zip(self._uniforms, numbers, strict=True))
        count = sum(map(len, dataclasses.astuple(places)))
        self._axes = [graph.input(f"axis {k}", varying=True) for k in range(count)]

        head = len(subsystem.parameters)
        parameters = _replaced(self._uniforms[:head], places.parameters, self._axes)
        self._parameters, self._conditions = (
            retuned(subsystem, parameters) if places.parameters else (parameters, [])
        )
        P, Q, size, self._angle = _replaced(self._uniforms[head : head + 4], places.terminal, self._axes)
        cosine, sine = self._angle.apply("cos"), self._angle.apply("sin")
        self._phasors = [
            size * cosine,
            size * sine,
            (P * cosine + Q * sine) / size,
            (P * sine - Q * cosine) / size,
        ]
        self._conditions.append(size > 0)

        self._centre = self._numbers | dict(zip(self._uniforms[head:], own, strict=False))
        self._centre |= {self._axes[axis]: subsystem.parameters[k] for k, axis in places.parameters.items()}
        self._centre |= {self._axes[axis]: own[k] for k, axis in places.terminal.items()}
        self._drawn = None
        if isinstance(subsystem.device, DrawnDevice):
            self._drawn = DrawnRest(subsystem, self._parameters, self._phasors, self._centre)
        self._closed_form = None if self._drawn else _closed_form(subsystem.structure)

    def points(self, values: np.ndarray) -> Points:
        """For each row of values. A point is NaN where the device has no rest at which its model is true."""
        if not (self._drawn or self._closed_form):
            return self._one_by_one(values)
        pilot = self._pilot(values)
        return self._evaluated(self._outputs(pilot, 0), pilot, len(values))

    def formula(self, values: np.ndarray) -> Formula | None:
        """From the parameters, `further` and the axes, to new parameters, the point (x, u) and a guard.

        It takes as many steps as the rows of `values` need, and one more. A user's model may have none.
        """
        subsystem = self._subsystem
        if not (self._drawn or self._closed_form or subsystem.structure.states or subsystem.setpoint_places):
            return None
        pilot = self._pilot(values)
        try:
            outputs = self._outputs(pilot, 1)
        except UnsupportedPrimitive:
            return None
        if not (self._drawn or self._closed_form):
            # Such a model may choose among several rests by a rule of its own.
            ours, theirs = (
                self._evaluated(outputs, pilot, len(values)),
                self._one_by_one(values[:_CHECKED_POINTS]),
            )
            same = functools.partial(np.allclose, rtol=1e-7, atol=1e-9, equal_nan=True)
            found = np.isfinite(theirs.values).all(axis=1)
            if not (
                found.any()
                and same(ours.values[:_CHECKED_POINTS], theirs.values)
                and same(ours.parameters[:_CHECKED_POINTS][found], theirs.parameters[found])
            ):
                return None
        return Formula.of([*self._uniforms, *self._axes], outputs)

    def _pilot(self, values: np.ndarray) -> dict[Node, Any]:
        return self._numbers | dict(zip(self._axes, np.ascontiguousarray(values.T), strict=True))

    def _outputs(self, pilot: dict[Node, Any], spare_steps: int) -> list[Node]:
        voltage, drawn = self._phasors[:2], [-part for part in self._phasors[2:]]
        u, y = (voltage, drawn) if self._subsystem.device.port == "voltage" else (drawn, voltage)
        if self._drawn:
            parameters, states, conditions = self._drawn.solved(pilot, spare_steps)
        elif self._closed_form:
            both, head = self._closed_form([*self._parameters, *self._phasors]), len(self._parameters)
            parameters, states, conditions = both[:head], both[head:], []
        else:
            parameters, states, conditions = self._as_root(u, y, pilot, spare_steps)
        guard = all_of([*self._conditions, *conditions], self._angle.graph).select(1.0, 0.0)
        return [*parameters, *_replaced([*states, *u], self._places.coordinates, self._axes), guard]

    def _as_root(
        self, u: list[Node], y: list[Node], pilot: dict[Node, Any], spare_steps: int
    ) -> tuple[list[Node], list[Node], list[Node]]:
        """The states and the set-points are the unknowns. The angles start as far on as the terminal's."""
        subsystem = self._subsystem
        structure = subsystem.structure
        n, head = structure.states, structure.parameters
        setpoints = {place: n + k for k, place in enumerate(subsystem.setpoint_places.values())}
        unknowns = [self._angle.graph.input(f"unknown {k}", varying=True) for k in range(n + len(setpoints))]
        outputs = _equations(structure)(
            [*_replaced(self._parameters, setpoints, unknowns), *unknowns[:n], *u]
        )
        own_angle, *own_states = self._uniforms[head + 4 :]
        starts = [
            state + (self._angle - own_angle) if "angle" in coordinate.role else state
            for state, coordinate in zip(own_states, structure.coordinates, strict=False)
        ] + [self._uniforms[place] for place in setpoints]
        numbers = [*subsystem.point[:n], *subsystem.parameters[list(setpoints)]]
        equations = Equations(
            [*outputs[:n], outputs[n] - y[0], outputs[n + 1] - y[1]],
            unknowns,
            self._centre | dict(zip(unknowns, numbers, strict=True)),
            {
                x
                for x, coordinate in zip(unknowns[:n], structure.coordinates, strict=False)
                if "angle" in coordinate.role
            },
        )
        roots, found = equations.solved(starts, pilot, spare_steps)
        return _replaced(self._parameters, setpoints, roots), roots[:n], [found]

    def _evaluated(self, outputs: list[Node], pilot: dict[Node, Any], count: int) -> Points:
        table = np.empty((count, len(outputs)))
        with np.errstate(all="ignore"):
            for column, value in zip(table.T, evaluate(outputs, pilot, np), strict=True):
                column[:] = value
        head = len(self._parameters)
        return Points(np.where(table[:, -1:] > 0, table[:, head:-1], np.nan), table[:, :head])

    def _one_by_one(self, values: np.ndarray) -> Points:
        """By the device's own `at_rest`, for one that JAX cannot trace."""
        subsystem = self._subsystem
        structure = subsystem.structure
        given = self._evaluated(
            [*self._parameters, *self._phasors, all_of(self._conditions, self._angle.graph)],
            self._pilot(values),
            len(values),
        )
        voltages, currents = (given.values[:, k : k + 2] @ [1, 1j] for k in (0, 2))
        points = Points(np.full((len(values), structure.states + 2), np.nan), given.parameters)
        taken = self._without_unmoved(points, np.flatnonzero(np.isfinite(currents)), given.values)
        tunings, which = np.unique(given.parameters[taken], axis=0, return_inverse=True)
        for k, parameters in enumerate(tunings):
            rows = taken[which.ravel() == k]
            with np.errstate(all="ignore"):
                devices, states, found = structure.device(parameters).at_other_rests(
                    voltages[rows], currents[rows]
                )
            u = voltages[rows] if subsystem.device.port == "voltage" else -currents[rows]
            at_rest = np.where(found[:, None], np.column_stack([states, u.real, u.imag]), np.nan)
            points[rows] = Points(at_rest, structure.parameter_rows(devices, len(rows)))
        found = np.isfinite(points.values).all(axis=1)
        for place, axis in self._places.coordinates.items():
            points.values[found, place] = values[found, axis]
        return points

    def _without_unmoved(self, points: Points, rows: np.ndarray, phasors: np.ndarray) -> np.ndarray:
        """Most gains and time constants move no rest. Such rows get the power flow's."""
        subsystem = self._subsystem
        own = np.tile(subsystem.point, (len(rows), 1))
        VD, VQ, ID, IQ = phasors[rows].T
        ends = [VD, VQ, -ID, -IQ] if subsystem.device.port == "voltage" else [-ID, -IQ, VD, VQ]
        outputs = subsystem.structure.evaluate(points.parameters[rows], own)
        errors = np.hstack([outputs[:, :-2], np.hstack([own[:, -2:], outputs[:, -2:]]) - np.transpose(ends)])
        unmoved = np.abs(errors).max(axis=1) < 1e-10
        points.values[rows[unmoved]] = subsystem.point
        return rows[~unmoved]


def _replaced(nodes: list[Node], places: Mapping[int, int], others: list[Node]) -> list[Node]:
    return [others[places[k]] if k in places else node for k, node in enumerate(nodes)]


@functools.cache
def _closed_form(structure: ModelStructure) -> Formula | None:
    """The device's `at_rest`, if JAX can trace it: from parameters and phasors, to parameters and states."""

    def at_rest(inputs: Any) -> Any:
        VD, VQ, ID, IQ = inputs[-4:]
        device, states = structure.device(inputs[:-4]).at_rest(VD + 1j * VQ, ID + 1j * IQ)
        return jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(device)), jnp.array(states, float)])

    with contextlib.suppress(TypeError, UnsupportedPrimitive):  # JAX's errors of tracing are TypeErrors
        return Formula.traced(at_rest, structure.parameters + 4)
    return None


@functools.cache
def _equations(structure: ModelStructure) -> Formula:
    head = structure.parameters
    return Formula.traced(lambda z: structure.outputs(z[:head], z[head:]), head + structure.states + 2)
