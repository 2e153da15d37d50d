"""The load of constant impedance, current and power."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kras.devices.base import Base, Device, Load, current_for, parameter, setpoint
from kras.tables import Table


class ZipLoad(Load):
    """Its active and reactive power share one mix of constant impedance, current and power."""

    model = "zip"

    z: float = parameter(default=1.0)  # share of constant impedance
    i: float = parameter(default=0.0)  # share of constant current
    p: float = parameter(default=0.0)  # share of constant power
    P0: float = setpoint()  # drawn at V0
    Q0: float = setpoint()
    V0: float = setpoint(1.0)

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Device:
        return load_with(table, "", *cls.read(table).values())

    def h(self, x: Array, u: Array) -> Array:
        v = jnp.sqrt(u @ u) / self.V0
        factor = self.scale * (self.z * v**2 + self.i * v + self.p)
        return current_for(factor * self.P0, factor * self.Q0, u)

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        drawn = -voltage * current.conjugate()
        return self.replace(P0=drawn.real, Q0=drawn.imag, V0=abs(voltage)), ()

    def rescaled(
        self, power: complex, scales: np.ndarray, voltages: np.ndarray
    ) -> tuple[Device, np.ndarray, np.ndarray]:
        count = len(scales)
        return self.replace(scale=scales, V0=np.abs(voltages)), np.empty((count, 0)), np.ones(count, bool)


class ImpedanceLoad(ZipLoad):
    """The case z = 1, written so that it is linear to the last bit and finite at zero voltage."""

    linear = True

    def h(self, x: Array, u: Array) -> Array:
        G, B = (self.scale * drawn / self.V0**2 for drawn in (self.P0, self.Q0))
        return jnp.array([G * u[0] + B * u[1], G * u[1] - B * u[0]])

    @property
    def admittance(self) -> Any:
        return self.scale * (self.P0 - 1j * self.Q0) / self.V0**2


class MixedLoad(ZipLoad):
    """Its active and its reactive power each have their own parts of constant impedance and current."""

    Pz: float = setpoint()  # drawn at V0
    Qz: float = setpoint()
    Pi: float = setpoint()
    Qi: float = setpoint()

    def h(self, x: Array, u: Array) -> Array:
        v = jnp.sqrt(u @ u) / self.V0
        active = self.P0 + self.Pz * (v**2 - 1) + self.Pi * (v - 1)
        reactive = self.Q0 + self.Qz * (v**2 - 1) + self.Qi * (v - 1)
        return current_for(self.scale * active, self.scale * reactive, u)


def mixed_load(law: ZipLoad, impedance: complex, current: complex, power: complex) -> ZipLoad:
    """The first two parts keep their own law, and the part of constant power follows `law`."""
    if not current and (not impedance or law.linear):
        return law
    impedance += law.z * power
    current += law.i * power
    return MixedLoad(Pz=impedance.real, Qz=impedance.imag, Pi=current.real, Qi=current.imag)


def load_with(table: Table, key: str, z: float, i: float, p: float) -> ZipLoad:
    """The load with these shares, which `key` of the table gave."""
    if abs(z + i + p - 1) > 1e-6:
        table.fail(key, f"the impedance, current and power fractions add up to {z + i + p:g}, not to 1")
    total = z + i + p
    return ImpedanceLoad() if i == p == 0 else ZipLoad(z=z / total, i=i / total, p=p / total)
