"""IEE2ST, the IEEE stabiliser with two inputs."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import number
from kras.devices.units.stabilisers.st2cut import ST2CUT


class IEE2ST(ST2CUT):
    """As ST2CUT, but its cut-out watches the voltage itself, and not its change."""

    model = "IEE2ST"
    compared_with = "Its transfer function"

    VCU: float = number("it is off above this voltage; 0 for never")
    VCL: float = number("and below this one")

    def watched(self, blocks: Diagram, voltage: Signal) -> Signal:
        return voltage
