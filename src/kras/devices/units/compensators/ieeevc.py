"""IEEEVC, the IEEE load compensator."""

from kras.devices.units.arithmetic import Signal, magnitude
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import STANDARD
from kras.devices.units.parts import Compensator, Signals, number
from kras.devices.units.terminal import product


class IEEEVC(Compensator):
    """The exciter holds |V + (RC + j·XC)·I|: a positive XC gives droop."""

    model = "IEEEVC"
    source = STANDARD
    compared_with = "Its transfer function"

    RC: float = number("resistance")
    XC: float = number("reactance")

    def voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        drop = product((self.RC, self.XC), signals.current)
        return magnitude(signals.voltage[0] + drop[0], signals.voltage[1] + drop[1])
