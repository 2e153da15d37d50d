"""The infinite bus."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from kras.devices.base import Device, setpoint


class Source(Device):
    model = "source"
    port = "current"
    linear = True

    VD: float = setpoint(1.0)
    VQ: float = setpoint()

    def h(self, x: Array, u: Array) -> Array:
        return jnp.array([self.VD, self.VQ])

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        return self.replace(VD=voltage.real, VQ=voltage.imag), ()
