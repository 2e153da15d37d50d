"""The machine GENSAL."""

from collections.abc import Callable

from kras.devices.units.arithmetic import Pair, Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.machines.subtransient import DirectAxis, SubtransientMachine
from kras.devices.units.parts import from_network, number, seconds
from kras.devices.units.stator import Stator


class GENSAL(SubtransientMachine):
    """The salient-pole machine, with quadratic saturation on the d axis."""

    model = "GENSAL"
    compared_with = "PSS/E traces"

    Td0: float = seconds("T'd0", "positive")
    Td02: float = seconds("T''d0", "positive")
    Tq02: float = seconds("T''q0", "positive")
    H: float = seconds("inertia constant", "positive")
    D: float = number("damping, torque per speed")
    xd: float = number("synchronous reactance of the d axis", "positive")
    xq: float = number("synchronous reactance of the q axis", "positive")
    xd1: float = number("transient reactance of the d axis", "positive")
    xd2: float = number("subtransient reactance of both axes", "positive")
    xl: float = number("leakage reactance", "not negative")
    S10: float = number("saturation at a flux of 1.0", "not negative", 0.0)
    S12: float = number("saturation at a flux of 1.2", "not negative", 0.0)
    ra: float = from_network("stator resistance", "not negative", 0.0)

    def draw(self, blocks: Diagram, stator: Stator, field_voltage: Callable[[Signal], Signal]) -> None:
        d_axis = DirectAxis(self, blocks)
        damper = blocks.state("psi_q", 0.0)
        id, iq = stator.connect(damper.value, d_axis.flux, self.xd2)
        on_d_axis, on_q_axis = self.saturated(d_axis, damper.value)
        d_axis.drive(id, on_d_axis, field_voltage)
        damper.follow((self.xq - self.xd2) * iq - on_q_axis, self.Tq02)

    def saturated(self, d_axis: DirectAxis, ed: Signal) -> Pair:
        return self.saturation.extra(d_axis.field.value), 0.0
