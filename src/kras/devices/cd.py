"""The model `cd`."""

import jax.numpy as jnp
from jax import Array

from kras.devices.base import parameter
from kras.devices.forming import ANGLE_AND_VOLTAGE, GridForming


class ConventionalDroop(GridForming):
    """The inverter with conventional droop."""

    model = "cd"
    states = ANGLE_AND_VOLTAGE

    tau1: float = parameter("positive")  # lag of the angle, s
    tau2: float = parameter("positive")  # lag of the voltage, s
    d1: float = parameter()  # active power droop, rad/p.u.
    d2: float = parameter()  # reactive power droop, p.u.

    def f(self, x: Array, u: Array) -> Array:
        theta, V = x
        P, Q = self.injection(x, u)
        dtheta = (self.theta0 - theta - self.d1 * (P - self.P0)) / self.tau1
        return jnp.array([dtheta, self.voltage_drive(V, Q) / self.tau2])

    def voltage_drive(self, V: Array, Q: Array) -> Array:
        return self.V0 - V - self.d2 * (Q - self.Q0)
