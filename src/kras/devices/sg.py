"""The model `sg`."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from kras.devices.base import PORTS, Base, Coordinate, Device, parameter, phase, rotate, setpoint
from kras.tables import Table


class SynchronousGenerator(Device):
    """The third-order synchronous machine."""

    model = "sg"
    states = (
        Coordinate("delta", "rad", "periodic angle"),
        Coordinate("omega", "rad/s", "speed"),
        Coordinate("E"),
    )

    M: float = parameter("positive")  # inertia, p.u. s²/rad
    D: float = parameter()  # damping, p.u. s/rad
    Td0: float = parameter("positive")  # open-circuit time constant of the field, s
    xd: float = parameter("positive")  # synchronous reactance of the d axis, p.u.
    xd1: float = parameter("positive")  # transient reactance of the d axis, p.u.
    xq: float = parameter("positive")  # synchronous reactance of the q axis, p.u.
    Pm: float = setpoint()
    Ef: float = setpoint()
    port: str = eqx.field(default="voltage", static=True)

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Device:
        """`H` may stand for `M`, and with `mva` all values are on the machine's own base."""
        if "H" in table:
            if "M" in table:
                table.fail("H", "give 'H' or 'M', not both")
            inertia = 2 * table.number("H", sign="positive") / base.angular_speed(table, "H")
            table = Table({**table.entries, "M": inertia}, table.place)
        values = cls.read(table, also=("H", "mva", "port"))
        size = table.number("mva", base.mva, "positive") / base.mva
        values |= {key: values[key] * size for key in ("M", "D")}
        values |= {key: values[key] / size for key in ("xd", "xd1", "xq")}
        return cls(**values, port=table.text("port", "voltage", PORTS))

    @property
    def inertia(self) -> float:
        return self.M

    def f(self, x: Array, u: Array) -> Array:
        _, omega, E = x
        (Vd, Vq), (Id, Iq) = self._stator(x, u)
        acceleration = (self.Pm - self.D * omega - (Vd * Id + Vq * Iq)) / self.M
        return jnp.array([omega, acceleration, (self.Ef - E + (self.xd - self.xd1) * Iq) / self.Td0])

    def h(self, x: Array, u: Array) -> Array:
        voltage, current = self._stator(x, u)
        return rotate(x[0], -current if self.port == "voltage" else voltage)

    def _stator(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Voltage and current in the rotor's frame."""
        delta, _, E = x
        d, q = local = rotate(-delta, u)
        if self.port == "voltage":
            return local, jnp.array([-q / self.xq, (d - E) / self.xd1])
        return jnp.array([E - self.xd1 * q, self.xq * d]), -local

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        inner = voltage + 1j * self.xq * current
        delta = phase(inner)
        V, I = (phasor * inner.conjugate() / abs(inner) for phasor in (voltage, current))
        E = V.real - self.xd1 * I.imag
        return self.replace(Pm=(V * I.conjugate()).real, Ef=E - (self.xd - self.xd1) * I.imag), (delta, 0, E)
