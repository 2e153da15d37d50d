"""A generating unit: a machine with an optional exciter and governor, on its own MVA base."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from kras.devices.base import Base, Coordinate, Device, rotate, setpoint
from kras.devices.blocks.base import Block, Diagram, Exciter, Governor, Machine
from kras.devices.catalogue import models_in
from kras.tables import Table

PARTS: dict[str, type[Block]] = {"machine": Machine, "exciter": Exciter, "governor": Governor}
Part = TypeVar("Part", bound=Block)


def block_models(kind: type[Part]) -> dict[str, type[Part]]:
    return models_in("kras.devices.blocks", kind)


class GeneratingUnit(Device):
    model = "unit"

    machine: Machine
    exciter: Exciter | None
    governor: Governor | None
    size: float  # its MVA base over the network's
    speed: float  # nominal, rad/s
    KI: float  # integral frequency control, p.u. torque per rad
    holds_angle: bool = eqx.field(static=True)
    torque0: float = setpoint()
    field0: float = setpoint()
    delta0: float = setpoint()

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Device:
        table.allow_only(("mva", "KI", *PARTS))
        exciter = _part(table, "exciter", Exciter) if "exciter" in table else None
        governor = _part(table, "governor", Governor) if "governor" in table else None
        machine, KI = _part(table, "machine", Machine), table.number("KI", 0.0, "not negative")
        if exciter and not machine.states:
            table.fail("exciter", f"a {machine.model} machine has no field winding for an exciter to act on")
        size = table.number("mva", base.mva, "positive") / base.mva
        return cls(machine, exciter, governor, size, base.angular_speed(table, "machine"), KI, KI > 0)

    @property
    def states(self) -> tuple[Coordinate, ...]:
        angle = Coordinate("delta", "rad", "angle" if self.holds_angle else "periodic angle")
        names = [name for part in (self.machine, self.exciter, self.governor) if part for name in part.states]
        return (angle, Coordinate("omega", "rad/s", "speed"), *map(Coordinate, names))

    def f(self, x: Array, u: Array) -> Array:
        rates = self._run(x, u)[0].rates
        return jnp.array([rates[state.name] for state in self.states])

    def h(self, x: Array, u: Array) -> Array:
        return -self._run(x, u)[1]

    def limits(self, x: Array, u: Array) -> Array:
        return jnp.array(self._run(x, u)[0].room, float)

    def _run(self, x: Array, u: Array) -> tuple[Diagram, Any]:
        diagram = Diagram({state.name: x[k] for k, state in enumerate(self.states)})
        delta, slip, machine = x[0], x[1] / self.speed, self.machine
        field = self.exciter.run(diagram, jnp.sqrt(u @ u), slip) if self.exciter else self.field0
        torque = self.governor.run(diagram, self.torque0, slip) if self.governor else self.torque0
        if self.holds_angle:
            torque = torque - self.KI * (delta - self.delta0)
        vq, minus_vd = rotate(-delta, u)
        id, iq, electrical = machine.run(diagram, -minus_vd, vq, field)
        diagram.integrate("delta", x[1])
        diagram.integrate("omega", self.speed / (2 * machine.H) * (torque - electrical - machine.D * slip))
        return diagram, self.size * rotate(delta, (iq, -id))

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        delta, field, torque, rest = self.machine.at_rest(voltage, current / self.size)
        exciter, of_exciter = self.exciter.at_rest(abs(voltage), field) if self.exciter else (None, {})
        rest |= (
            {"delta": delta, "omega": 0.0}
            | of_exciter
            | (self.governor.at_rest(torque) if self.governor else {})
        )
        unit = self.replace(exciter=exciter, torque0=torque, field0=field, delta0=delta)
        return unit, [rest[state.name] for state in self.states]


def _part(table: Table, key: str, kind: type[Part]) -> Part:
    part, models = table.table(key), block_models(kind)
    return models[part.text("model", choices=models)].from_table(part.without("model"))
