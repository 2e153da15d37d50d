"""The model `vsg`."""

import jax.numpy as jnp
from jax import Array

from kras.devices.base import Coordinate, parameter
from kras.devices.forming import ANGLE_AND_VOLTAGE, GridForming


class VirtualSynchronousGenerator(GridForming):
    """The virtual synchronous generator."""

    model = "vsg"
    states = (Coordinate("omega", "rad/s", "speed"), *ANGLE_AND_VOLTAGE)

    M: float = parameter("positive")  # virtual inertia, p.u. s²/rad
    D: float = parameter()  # damping, p.u. s/rad
    KI: float = parameter()  # integral frequency control, p.u./rad
    KQ: float = parameter()  # reactive power droop, p.u.
    T: float = parameter("positive")  # lag of the voltage, s

    @property
    def inertia(self) -> float:
        return self.M

    def f(self, x: Array, u: Array) -> Array:
        omega, theta, V = x
        P, Q = self.injection(x, u)
        acceleration = (self.P0 - P - self.D * omega - self.KI * (theta - self.theta0)) / self.M
        return jnp.array([acceleration, omega, (self.V0 - V + self.KQ * (self.Q0 - Q) / V) / self.T])
