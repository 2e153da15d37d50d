"""The model `pll`."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from kras.devices.base import Coordinate, Device, current_for, parameter, phase, rotate, setpoint


class GridFollowingInverter(Device):
    """The grid-following inverter with a phase-locked loop."""

    model = "pll"
    states = (
        Coordinate("xi", "p.u. s"),
        Coordinate("delta", "rad", "periodic angle"),
        Coordinate("P"),
        Coordinate("Q"),
    )

    KP: float = parameter()  # proportional gain of the loop, rad/s per p.u.
    KI: float = parameter()  # integral gain of the loop, rad/s² per p.u.
    tau1: float = parameter("positive")  # lag of the active power, s
    tau2: float = parameter("positive")  # lag of the reactive power, s
    d1: float = parameter()  # frequency droop, p.u. s/rad
    d2: float = parameter()  # voltage droop, p.u.
    P0: float = setpoint()
    Q0: float = setpoint()
    V0: float = setpoint(1.0)

    def f(self, x: Array, u: Array) -> Array:
        xi, delta, P, Q = x
        error = rotate(-delta, u)[1]
        speed = self.KP * error + self.KI * xi
        dP = (self.P0 - P - self.d1 * speed) / self.tau1
        dQ = (self.Q0 - Q - self.d2 * (jnp.sqrt(u @ u) - self.V0)) / self.tau2
        return jnp.array([error, speed, dP, dQ])

    def h(self, x: Array, u: Array) -> Array:
        return -current_for(x[2], x[3], u)

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        S = voltage * current.conjugate()
        return self.replace(P0=S.real, Q0=S.imag, V0=abs(voltage)), (0, phase(voltage), S.real, S.imag)
