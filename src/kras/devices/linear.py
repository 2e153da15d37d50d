"""A device given by its matrices, in deviations from the power flow."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from kras import limits
from kras.devices.base import PORTS, Base, Coordinate, Device
from kras.tables import Table


class LinearDevice(Device):
    model = "linear"
    linear = True

    A: Any
    B: Any
    C: Any
    D: Any
    u0: Any
    y0: Any
    port: str = eqx.field(default="voltage", static=True)

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Device:
        table.allow_only(("A", "B", "C", "D", "port"))
        size = len(table.list("A", []))
        if size > limits.DEVICE_STATES:
            table.fail("A", f"{size} states are more than the limit of {limits.DEVICE_STATES}")
        shapes = {"A": (size, size), "B": (size, 2), "C": (2, size)}
        matrices = [table.array(key, *shape) if size else np.zeros(shape) for key, shape in shapes.items()]
        A, B, C, D = *matrices, table.array("D", 2, 2, default=np.zeros((2, 2)))
        return cls(A, B, C, D, np.zeros(2), np.zeros(2), table.text("port", "voltage", PORTS))

    @property
    def states(self) -> tuple[Coordinate, ...]:
        return tuple(Coordinate(f"x{k + 1}", "") for k in range(len(self.A)))

    def f(self, x: Array, u: Array) -> Array:
        return self.A @ x + self.B @ (u - self.u0)

    def h(self, x: Array, u: Array) -> Array:
        return self.y0 + self.D @ (u - self.u0) + (self.C @ x if len(x) else 0.0)

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        u0, y0 = self.port_values(voltage, current)
        return self.replace(u0=u0, y0=y0), [0.0] * len(self.A)
