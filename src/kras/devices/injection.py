"""Fixed injections."""

from collections.abc import Sequence

from jax import Array

from kras.devices.base import Device, current_for, setpoint


class FixedInjection(Device):
    """Equipment that has no model, such as a DC converter, as a constant power."""

    P0: float = setpoint()
    Q0: float = setpoint()

    def h(self, x: Array, u: Array) -> Array:
        return -current_for(self.P0, self.Q0, u)

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        power = voltage * current.conjugate()
        return self.replace(P0=power.real, Q0=power.imag), ()
