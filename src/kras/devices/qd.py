"""The model `qd`."""

from jax import Array

from kras.devices.cd import ConventionalDroop


class QuadraticDroop(ConventionalDroop):
    """The inverter with quadratic droop."""

    model = "qd"

    def voltage_drive(self, V: Array, Q: Array) -> Array:
        reference = self.V0 + self.d2 * self.Q0 / self.V0
        return -self.d2 * Q - V * (V - reference)
