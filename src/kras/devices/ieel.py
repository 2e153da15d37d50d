"""The IEEE load, whose power follows sums of powers of the voltage, and the frequency."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from kras.devices.base import (
    FREQUENCY_LAG,
    FREQUENCY_REMARK,
    Base,
    Coordinate,
    Device,
    Load,
    current_for,
    parameter,
    phase,
    rotate,
    setpoint,
)
from kras.devices.zip import ImpedanceLoad
from kras.tables import Table


class IeeeLoad(Load):
    """P goes with (a1·V^n1 + a2·V^n2 + a3·V^n3)(1 + a7·Δf), and Q likewise with a4 to a6 and a8.

    Its parameters stand in the order of PSS/E's IEEL records.
    """

    model = "ieel"

    a1: float = parameter(default=1.0)
    a2: float = parameter(default=0.0)
    a3: float = parameter(default=0.0)
    a4: float = parameter(default=1.0)
    a5: float = parameter(default=0.0)
    a6: float = parameter(default=0.0)
    a7: float = parameter(default=0.0)
    a8: float = parameter(default=0.0)
    n1: float = parameter(default=0.0)
    n2: float = parameter(default=0.0)
    n3: float = parameter(default=0.0)
    n4: float = parameter(default=0.0)
    n5: float = parameter(default=0.0)
    n6: float = parameter(default=0.0)
    P0: float = setpoint()  # drawn at V0
    Q0: float = setpoint()
    V0: float = setpoint(1.0)
    nominal_speed: float = eqx.field(default=1.0, kw_only=True)  # rad/s
    senses_frequency: bool = eqx.field(default=False, static=True, kw_only=True)

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Load:
        load = cls(**cls.read(table)).prepared(table)
        if load.senses_frequency:
            return load.replace(nominal_speed=base.angular_speed(table, "a7" if load.a7 else "a8"))
        if all(exponent == 2 for terms in load._laws for weight, exponent in terms if weight):
            return ImpedanceLoad()
        return load

    def prepared(self, table: Table) -> Self:
        """Checked, and with a state if it depends on the frequency."""
        for terms, first, last in zip(self._laws, ("a1", "a4"), ("a3", "a6"), strict=True):
            if not sum(weight for weight, _ in terms) > 0:
                table.fail(first, f"{first} to {last} must add up to more than 0")
        return self.replace(senses_frequency=bool(self.a7 or self.a8))

    @property
    def _laws(self) -> tuple[list[tuple[Any, Any]], ...]:
        return (
            [(self.a1, self.n1), (self.a2, self.n2), (self.a3, self.n3)],
            [(self.a4, self.n4), (self.a5, self.n5), (self.a6, self.n6)],
        )

    @property
    def states(self) -> tuple[Coordinate, ...]:
        return (Coordinate("bus_angle", "rad", "periodic angle"),) if self.senses_frequency else ()

    @property
    def remarks(self) -> tuple[str, ...]:
        return (FREQUENCY_REMARK,) if self.senses_frequency else ()

    def f(self, x: Array, u: Array) -> Array:
        if not self.senses_frequency:
            return jnp.zeros(0)
        return jnp.array([rotate(-x[0], u)[1] / jnp.sqrt(u @ u) / FREQUENCY_LAG])

    def h(self, x: Array, u: Array) -> Array:
        def law(terms: list[tuple[Any, Any]], logarithm: Any) -> Any:
            return sum(weight * jnp.exp(exponent * logarithm) for weight, exponent in terms)

        active, reactive = (
            law(terms, jnp.log(u @ u) / 2) / law(terms, jnp.log(self.V0)) for terms in self._laws
        )
        if self.senses_frequency:
            deviation = self.f(x, u)[0] / self.nominal_speed
            active, reactive = active * (1 + self.a7 * deviation), reactive * (1 + self.a8 * deviation)
        return current_for(self.scale * self.P0 * active, self.scale * self.Q0 * reactive, u)

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        drawn = -voltage * current.conjugate()
        state = [phase(voltage)] if self.senses_frequency else []
        return self.replace(P0=drawn.real, Q0=drawn.imag, V0=abs(voltage)), state

    def rescaled(
        self, power: complex, scales: np.ndarray, voltages: np.ndarray
    ) -> tuple[Device, np.ndarray, np.ndarray]:
        states = np.angle(voltages)[:, None][:, : len(self.states)]
        return self.replace(scale=scales, V0=np.abs(voltages)), states, np.ones(len(scales), bool)
