"""The machine GENCLS."""

from collections.abc import Callable

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Machine, from_network, number, seconds
from kras.devices.units.stator import Stator


class GENCLS(Machine):
    """The classical machine: a constant voltage behind a transient impedance."""

    model = "GENCLS"
    compared_with = "ANDES"

    H: float = seconds("inertia constant", "positive")
    D: float = number("damping, torque per speed")
    xd1: float = from_network("transient reactance", "positive")
    ra: float = from_network("stator resistance", "not negative", 0.0)

    def draw(self, blocks: Diagram, stator: Stator, field_voltage: Callable[[Signal], Signal]) -> None:
        stator.connect(0.0, blocks.setpoint("E", 1.0), self.xd1)
