"""Grid-forming inverters."""

from collections.abc import Sequence

from jax import Array

from kras.devices.base import Coordinate, Device, phase, polar, power, setpoint

ANGLE_AND_VOLTAGE = (Coordinate("theta", "rad", "angle"), Coordinate("V", "p.u.", "voltage"))


class GridForming(Device):
    """What the grid-forming inverters share: their last two states are the angle and size of a voltage."""

    port = "current"

    P0: float = setpoint()
    Q0: float = setpoint()
    V0: float = setpoint(1.0)
    theta0: float = setpoint()

    def h(self, x: Array, u: Array) -> Array:
        return polar(x[-1], x[-2])

    def injection(self, x: Array, u: Array) -> tuple[Array, Array]:
        return power(self.h(x, u), -u)

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        S = voltage * current.conjugate()
        V0, theta0 = abs(voltage), phase(voltage)
        state = (*[0.0] * (len(self.states) - 2), theta0, V0)
        return self.replace(P0=S.real, Q0=S.imag, V0=V0, theta0=theta0), state
