"""Encloses the grid's steady state over cells of load scales, with every set-point fixed.

It also has what that shares with dispatch: the network's equations, and the angle of an island with a frame.
"""

import functools
from dataclasses import dataclass
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from kras.devices.base import rotate
from kras.devices.structure import ModelStructure
from kras.devices.units.tape import Mode
from kras.grid.network import Network
from kras.proof.affine import Affine, joined
from kras.proof.assembly import Assembly, Terms
from kras.proof.findings import Cause, Findings
from kras.proof.functions import Function
from kras.proof.local import model_of
from kras.proof.rests import Rest, rest_at
from kras.proof.roots import Root, enclosed_root
from kras.proof.tapes import recorded
from kras.system.equations import Equations, Points
from kras.system.loading import Loading
from kras.system.subsystem import Subsystem
from kras.system.switching import switching_grid
from kras.verify.reduction import admittance_with_sizes
from kras.verify.rounding import Ball, upward


@dataclass(frozen=True)
class GridState:
    """The unknowns of the grid's equations over some cells, and the numbers that were given there."""

    given: Affine
    unknowns: Affine
    points: Points  # the steady state that kras finds at each cell's centre

    def __getitem__(self, rows: np.ndarray) -> "GridState":
        return GridState(self.given[rows], self.unknowns[rows], self.points[rows])


class SteadyCells(Protocol):
    """The steady states of a study under one rule for the load. `size` is the number of their unknowns."""

    size: int

    def solve(self, scales: Affine, points: Points) -> tuple[Root, Affine]:
        """The unknowns, and the numbers that are given. `scales` has a vector of one entry for each cell."""

    def rest(self, subsystem: Subsystem, state: GridState) -> Rest:
        """The subsystem's parameters and its point."""

    def port(self, subsystem: Subsystem, state: GridState) -> tuple[Affine, Affine]:
        """Its u and its y."""


def admittance(network: Network) -> Ball:
    """Y in real numbers, with D before Q."""
    Y, relative, sizes = admittance_with_sizes(network, np.empty(0, int))
    real = np.kron(Y.toarray().real, np.eye(2)) + np.kron(Y.toarray().imag, [[0, -1], [1, 0]])
    return Ball(real, upward(relative * np.kron(sizes.toarray(), np.ones((2, 2)))))


@functools.cache
def _weighted_angle() -> Function:
    """Of the weight and V⁰, and then V."""

    def angle(given: Any, V: Any) -> tuple[Any, Any]:
        weight, D, Q = given
        return [weight * jnp.arctan2(D * V[1] - Q * V[0], D * V[0] + Q * V[1])], ()

    return Function.traced(angle, 3, 2)


def centring(
    equations: Equations, rows: np.ndarray, first_given: int, first_voltage: int
) -> tuple[Terms, np.ndarray]:
    """Σ weight · angle(V / V⁰) = 0 for each frame, as in `Equations.centred`, and the numbers it is given.

    Those are to stand from `first_given` on, and the voltages from `first_voltage` on.
    """
    islands = equations.islands
    numbers = [np.column_stack([one.weights, one.reference.real, one.reference.imag]) for one in islands]
    given = np.vstack([np.empty((0, 3)), *numbers])
    watched = np.vstack([np.empty((0, 2), int), *(one.watched for one in islands)])
    own_rows = np.repeat(rows, [len(one.weights) for one in islands])[:, None]
    places = first_given + np.arange(given.size).reshape(given.shape)
    return Terms(
        _weighted_angle(), places, watched - equations.states + first_voltage, own_rows
    ), given.ravel()


@functools.cache
def turned_phasor() -> Function:
    """Of a fixed pair, and then the angle by which it is turned."""
    return Function.traced(lambda pair, angle: (rotate(angle[0], pair), ()), 2, 1)


@functools.cache
def _with_limiters_acting(structure: ModelStructure) -> Function:
    """For a drawn device with the states that wait behind its held limiters and dead bands."""

    def equations(parameters: Any, z: Any) -> tuple[Any, Any]:
        device: Any = structure.device(parameters)
        tape, current, record = recorded(device, device.variables_at(z[:-2]), (z[-2], z[-1]), Mode.ACTING)
        rates = [tape.rates[place] for place in device.layout.states]
        return jnp.array([*rates, -current[0], -current[1]], float), record

    return Function.traced(equations, structure.parameters, structure.states + 2)


class FixedSetpoints:
    """The unknowns are those of the grid's equations. Three more follow with a `balance` device.

    That is an ideal source here, whose voltage turns with its island. The three are its output y and that
    angle. It is put at rest afterwards.
    """

    def __init__(self, loading: Loading) -> None:
        self._study = study = loading.study
        self._switching = switching_grid(study.equations)
        self._equations = equations = self._switching.equations if self._switching else study.equations
        self._entries = {one.name: entries for one, entries in equations.entries.items()}
        self._scaled = study.equations.load_slots[loading.scaled]
        self._balance = study.balance
        self.size = equations.size + (3 if self._balance else 0)
        parameters = study.equations.nominal.parameters[0]
        speeds = np.array([island.speed for island in equations.islands], int)
        angles, numbers = centring(equations, speeds, len(parameters), equations.states)
        self._numbers = np.concatenate([parameters, numbers])
        self._functions: dict[str, Function] = {}
        terms = [angles]
        for group in equations.groups:
            switches = group.members[0] not in study.equations.entries
            function = _with_limiters_acting(group.structure) if switches else model_of(group.structure)
            self._functions |= dict.fromkeys([one.name for one in group.members if switches], function)
            kept = [not self._is_balance(one) for one in group.members]
            terms.append(Terms(function, group.slots[kept], group.entries[kept], group.entries[kept]))
        linear = self._linear_part()
        if self._balance:
            terms.append(self._ideal_source(linear.centre))
        self._assembly = Assembly(linear, terms)

    def _is_balance(self, subsystem: Subsystem) -> bool:
        return self._balance is not None and subsystem.name == self._balance.name

    def _linear_part(self) -> Ball:
        equations = self._equations
        linear = Ball(np.zeros((self.size, self.size)), np.zeros((self.size, self.size)))
        linear.centre[: equations.grid_size, : equations.size] = equations.linear_part.toarray()[
            : equations.grid_size
        ]
        block = np.ix_(equations.voltages.ravel(), equations.voltages.ravel())
        Y = admittance(self._study.network)
        linear.centre[block], linear.radius[block] = Y.centre, upward(Y.radius)
        return linear

    def _ideal_source(self, linear: np.ndarray) -> Terms:
        """Writes the linear part of its equations, and returns the rest."""
        equations, balance = self._equations, self._balance
        assert balance
        entries = self._entries[balance.name]
        voltage = equations.voltages[equations.network.position[balance.bus]]
        output, angle = equations.size + np.arange(2), equations.size + 2
        linear[entries[:-2]] = 0
        linear[entries[:-2], entries[:-2]] = 1  # its states are no unknowns here
        linear[entries[-2:], output] = 1
        linear[output, voltage] = -1
        speeds = [island.speed for island in equations.islands if voltage[0] in island.pairs]
        linear[angle, speeds or angle] = 1
        given = len(self._numbers) + np.arange(2)
        self._numbers = np.append(self._numbers, equations.nominal.values[0, voltage])
        return Terms(turned_phasor(), given[None], np.array([[angle]]), output[None])

    def solve(self, scales: Affine, points: Points) -> tuple[Root, Affine]:
        """The unknowns, and the numbers that are given. `scales` has a vector of one entry for each cell."""
        given = Affine.vectors(self._numbers).with_entries(
            self._scaled, scales[:, np.zeros(len(self._scaled), int)]
        )
        guess = (self._switching.expanded(points) if self._switching else points).values
        if balance := self._balance:
            own = self._study.equations.local(balance, points)
            voltage = guess[:, self._equations.voltages[self._study.network.position[balance.bus]]] @ [1, 1j]
            angle = np.angle(voltage / complex(*self._numbers[-2:]))
            guess = np.column_stack([guess, balance.structure.evaluate(*own)[:, -2:], angle])
            guess[:, self._entries[balance.name][:-2]] = 0
        root = enclosed_root(self._assembly, given, guess)
        return root, given

    def rest(self, subsystem: Subsystem, state: GridState) -> Rest:
        """The subsystem's parameters and its point."""
        equations = self._study.equations
        if self._is_balance(subsystem):
            u, y = self.port(subsystem, state)
            voltage, drawn = (u, y) if subsystem.device.port == "voltage" else (y, u)
            return rest_at(subsystem, *equations.local(subsystem, state.points), voltage, -drawn)
        parameters, z = (
            state.given[:, equations.slots[subsystem]],
            state.unknowns[:, self._entries[subsystem.name]],
        )
        inputs = joined([parameters, z], -1)
        findings = Findings.of(np.ones(len(z), bool), Cause.NONE)
        if (function := self._functions.get(subsystem.name)) is None:
            return Rest(inputs, findings)
        tape = function.over(inputs)
        parameters = parameters.with_entries(subsystem.rest_places, tape.vector(function.beside["values"]))
        return Rest(joined([parameters, z[:, : subsystem.structure.states], z[:, -2:]], -1), findings, tape)

    def port(self, subsystem: Subsystem, state: GridState) -> tuple[Affine, Affine]:
        """Its u and its y."""
        z = state.unknowns[:, self._entries[subsystem.name]]
        if self._is_balance(subsystem):
            return z[:, -2:], state.unknowns[:, -3:-1]
        function = self._functions.get(subsystem.name) or model_of(subsystem.structure)
        values = function.over(joined([state.given[:, self._study.equations.slots[subsystem]], z], -1))
        return z[:, -2:], values.vector(function.outputs[-2:])
