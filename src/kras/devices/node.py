"""Empty buses."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from kras.devices.base import Device


class BareNode(Device):
    """A bus with nothing on it."""

    linear = True

    def h(self, x: Array, u: Array) -> Array:
        return jnp.zeros(2)

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        return self, ()
