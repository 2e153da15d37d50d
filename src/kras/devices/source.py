"""The infinite bus: at its terminal, or behind an impedance."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from kras.devices.base import Base, Device, setpoint
from kras.tables import Table


class Source(Device):
    """It holds its bus at the power flow's voltage."""

    model = "source"
    port = "current"
    linear = True

    VD: float = setpoint(1.0)
    VQ: float = setpoint()

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Device:
        """`r` and `x` are on the base `mva`."""
        table.allow_only(("r", "x", "mva"))
        impedance = complex(table.number("r", 0.0), table.number("x", 0.0))
        if abs(impedance) < 1e-12:
            return cls()
        admittance = table.number("mva", base.mva, "positive") / base.mva / impedance
        return SourceBehindImpedance(admittance.real, admittance.imag)

    def h(self, x: Array, u: Array) -> Array:
        return jnp.array([self.VD, self.VQ])

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        return self.replace(VD=voltage.real, VQ=voltage.imag), ()


class SourceBehindImpedance(Device):
    """A constant voltage behind an impedance."""

    linear = True

    G: float
    B: float
    ED: float = setpoint(1.0)
    EQ: float = setpoint()

    @property
    def admittance(self) -> Any:
        return self.G + 1j * self.B

    def h(self, x: Array, u: Array) -> Array:
        across = u[0] - self.ED, u[1] - self.EQ
        return jnp.array([self.G * across[0] - self.B * across[1], self.G * across[1] + self.B * across[0]])

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        inner = voltage + current / self.admittance
        return self.replace(ED=inner.real, EQ=inner.imag), ()
