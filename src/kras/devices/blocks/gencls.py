"""GENCLS, the classical machine: a constant voltage behind a transient impedance."""

import cmath
from typing import Any, Self

from kras.devices.base import parameter
from kras.devices.blocks.base import Diagram, Machine, Rest, stator
from kras.tables import Table


class ClassicalMachine(Machine):
    model = "GENCLS"

    H: float = parameter("positive")  # inertia constant, s
    D: float = parameter()  # damping, p.u. torque per p.u. speed
    xd1: float = parameter("positive")  # transient reactance, p.u.; from the raw file, like ra
    ra: float = parameter("not negative", 0.0)  # stator resistance, p.u.

    @classmethod
    def record(cls) -> list[str]:
        return ["H", "D"]

    def prepared(self, table: Table) -> Self:
        return self

    def run(self, diagram: Diagram, vd: Any, vq: Any, field: Any) -> tuple[Any, Any, Any]:
        return stator(0.0, field, vd, vq, self.ra, self.xd1)

    def at_rest(self, voltage: complex, current: complex) -> tuple[float, float, float, Rest]:
        inner = voltage + complex(self.ra, self.xd1) * current
        return cmath.phase(inner), abs(inner), (inner * current.conjugate()).real, {}
