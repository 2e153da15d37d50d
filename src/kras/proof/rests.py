"""Encloses where a device rests, with its set-points, while its voltage and its current run over cells."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kras.devices.forming import GridForming
from kras.devices.ieel import IeeeLoad
from kras.devices.injection import FixedInjection
from kras.devices.pll import GridFollowingInverter
from kras.devices.sg import SynchronousGenerator
from kras.devices.source import Source, SourceBehindImpedance
from kras.devices.structure import ModelStructure
from kras.devices.units.tape import Mode, Role
from kras.devices.zip import ZipLoad
from kras.proof.affine import Affine, joined
from kras.proof.findings import Cause, Findings, Unprovable
from kras.proof.functions import Function, Values
from kras.proof.roots import enclosed_root
from kras.proof.tapes import recorded
from kras.system.subsystem import Subsystem

# Their `at_rest` is a formula that JAX can trace. The rest of any other device is proved as a root.
_BY_FORMULA = (
    *(SynchronousGenerator, GridFollowingInverter, GridForming),
    *(ZipLoad, IeeeLoad, FixedInjection, Source, SourceBehindImpedance),
)


@dataclass(frozen=True)
class Rest:
    """A device at a steady state, over cells. `inputs` are its parameters, and then its point (x, u).

    A drawn device also has the `tape` of its diagram there, and is `anew` if it was just put at rest.
    """

    inputs: Affine
    findings: Findings
    tape: Values | None = None
    anew: bool = False


def rest_at(
    subsystem: Subsystem, parameters: np.ndarray, points: np.ndarray, voltage: Affine, current: Affine
) -> Rest:
    """Where it injects `current` at `voltage`, both pairs. A load does so at scale 1.

    `parameters` and `points` are the rest that kras finds at each cell's centre.
    """
    structure = subsystem.structure
    guess = np.hstack([parameters, points[:, :-2]])
    if subsystem.is_load:
        guess[:, subsystem.scale_place] = 1
    numbers = Affine.vectors(guess)
    port = joined([voltage, current], -1)
    u = voltage if subsystem.device.port == "voltage" else -current
    if isinstance(subsystem.device, _BY_FORMULA):
        values = _formula(structure).over(joined([numbers[:, : structure.parameters], port], -1))
        findings = Findings.of(values.continuous(), Cause.TORN)
        return Rest(joined([values.outputs, u], -1), findings, anew=True)

    equations, unknown = _rest_equations(subsystem)
    given = joined([numbers, port], -1)
    root = enclosed_root(equations, given, guess[:, unknown])
    findings = Findings.of_root(root)
    if not subsystem.regimes:
        return Rest(joined([numbers.with_entries(unknown, root.value), u], -1), findings, anew=True)
    tape = equations.over(joined([given, root.value], -1))
    tape.vanish(equations.outputs)
    variables = tape.vector(equations.beside["values"])
    numbers = numbers[:, : structure.parameters].with_entries(subsystem.rest_places, variables)
    states = list(subsystem.regimes.device.layout.states)
    return Rest(joined([numbers, variables[:, states], u], -1), findings, tape, anew=True)


@functools.cache
def _formula(structure: ModelStructure) -> Function:
    def at_rest(parameters: Any, port: Any) -> tuple[Any, Any]:
        voltage, current = jax.lax.complex(port[0], port[1]), jax.lax.complex(port[2], port[3])
        device: Any = structure.device(parameters)
        device, state = device.at_rest(voltage, current)
        return jnp.concatenate(
            [jnp.ravel(jnp.asarray(one, float)) for one in jax.tree.leaves((device, state))]
        ), ()

    return Function.traced(at_rest, structure.parameters, 4)


def _rest_equations(subsystem: Subsystem) -> tuple[Function, list[int]]:
    """The equations, and where their unknowns stand among the parameters and the states."""
    structure = subsystem.structure
    if subsystem.regimes:
        layout = subsystem.regimes.device.layout
        free = [k for k, variable in enumerate(layout.variables) if variable.role is not Role.LIMITER]
        equations = _drawn_equations(structure, tuple(free))
        # The states' values are not among the parameters that go with a point.
        place = dict(enumerate(subsystem.rest_places.tolist()))
        place |= {state: structure.parameters + k for k, state in enumerate(layout.states)}
        unknown = [place[k] for k in free]
    else:
        unknown = [*subsystem.setpoint_places.values(), *(structure.parameters + np.arange(structure.states))]
        equations = _plain_equations(structure, tuple(unknown))
    if len(equations.outputs) != len(unknown):
        raise Unprovable(
            f"has {len(unknown)} states and set-points for {len(equations.outputs)} conditions of rest, so "
            "its rest cannot be enclosed"
        )
    return equations, unknown


@functools.cache
def _plain_equations(structure: ModelStructure, unknown: tuple[int, ...]) -> Function:
    def imbalance(given: Any, values: Any) -> tuple[Any, Any]:
        numbers = list(given[:-4])
        for place, value in zip(unknown, values, strict=True):
            numbers[place] = value
        vector = jnp.array(numbers, float)
        device = structure.device(vector[: structure.parameters])
        voltage, drawn = given[-4:-2], -given[-2:]
        u, y = (voltage, drawn) if device.port == "voltage" else (drawn, voltage)
        rates, outputs, _ = device.equations(vector[structure.parameters :], u)
        return jnp.concatenate([rates, outputs - y]), ()

    return Function.traced(imbalance, structure.parameters + structure.states + 4, len(unknown))


@functools.cache
def _drawn_equations(structure: ModelStructure, free: tuple[int, ...]) -> Function:
    """With every limiter open, as when kras puts the device at rest."""

    def imbalance(given: Any, unknowns: Any) -> tuple[Any, Any]:
        device: Any = structure.device(given[: structure.parameters])
        values: list[Any] = [0.0] * len(device.layout.variables)
        for place, value in zip(free, unknowns, strict=True):
            values[place] = value
        tape, current, record = recorded(device, values, (given[-4], given[-3]), Mode.OPEN)
        terms = [*tape.rates.values(), *tape.conditions, current[0] - given[-2], current[1] - given[-1]]
        return jnp.array(terms, float), record

    return Function.traced(imbalance, structure.parameters + structure.states + 4, len(free))
