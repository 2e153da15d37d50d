"""REECA1, the electrical control of a wind plant. It adds reactive current only in a voltage dip."""

from kras.devices.units.arithmetic import Pair, Signal, clip
from kras.devices.units.converters.common import CurrentControl
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import WECC_GUIDE, choice, elsewhere, number, seconds, unused


class REECA1(CurrentControl):
    model = "REECA1"
    source = WECC_GUIDE
    compared_with = "ANDES"

    BUSR: float = elsewhere("a bus whose voltage to control")
    PFFLAG: float = choice("1 to hold the power factor")
    VFLAG: float = choice("1 if the reference is reactive power, 0 if it is a voltage")
    QFLAG: float = choice("1 to control the voltage, 0 to set the reactive current directly")
    PFLAG: float = unused("with no drive train, the turbine's speed is 1")
    PQFLAG: float = choice("1 if active current comes first, 0 if reactive")
    Vdip: float = number("below this voltage the control freezes")
    Vup: float = number("and above this one")
    Trv: float = seconds("lag of the voltage measurement")
    dbd1: float = unused("it acts only in a dip")
    dbd2: float = unused("it acts only in a dip")
    Kqv: float = unused("it acts only in a dip")
    Iqh1: float = unused("it acts only in a dip")
    Iql1: float = unused("it acts only in a dip")
    Vref0: float = unused("it acts only in a dip")
    Iqfrz: float = unused("it acts only in a dip")
    Thld: float = unused("it acts only in a dip")
    Thld2: float = unused("it acts only in a dip")
    Tp: float = seconds("lag of the power measurement")
    QMax: float = number("upper limit of the reactive reference")
    QMin: float = number("its lower limit")
    VMAX: float = number("upper limit of the voltage reference")
    VMIN: float = number("its lower limit")
    Kqp: float = number("proportional gain on reactive power")
    Kqi: float = number("integral gain on it, 1/s")
    Kvp: float = number("proportional gain on voltage")
    Kvi: float = number("integral gain on it, 1/s")
    Vbias: float = unused("it is set for rest")
    Tiq: float = seconds("lag of the reactive current")
    dPmax: float = unused("how fast the power order may rise")
    dPmin: float = unused("how fast it may fall")
    PMAX: float = number("upper limit of the power order")
    PMIN: float = number("its lower limit")
    Imax: float = number("largest current", "positive")
    Tpord: float = seconds("lag of the power order")
    Vq1: float = number("voltage at point 1 of the reactive current's limit", default=0.0)
    Iq1: float = number("the limit there", default=0.0)
    Vq2: float = number("voltage at point 2 of the reactive current's limit", default=0.0)
    Iq2: float = number("the limit there", default=0.0)
    Vq3: float = number("voltage at point 3 of the reactive current's limit", default=0.0)
    Iq3: float = number("the limit there", default=0.0)
    Vq4: float = number("voltage at point 4 of the reactive current's limit", default=0.0)
    Iq4: float = number("the limit there", default=0.0)
    Vp1: float = number("voltage at point 1 of the active current's limit", default=0.0)
    Ip1: float = number("the limit there", default=0.0)
    Vp2: float = number("voltage at point 2 of the active current's limit", default=0.0)
    Ip2: float = number("the limit there", default=0.0)
    Vp3: float = number("voltage at point 3 of the active current's limit", default=0.0)
    Ip3: float = number("the limit there", default=0.0)
    Vp4: float = number("voltage at point 4 of the active current's limit", default=0.0)
    Ip4: float = number("the limit there", default=0.0)

    def ceilings(self, blocks: Diagram, voltage: Signal) -> Pair:
        active = [(self.Vp1, self.Ip1), (self.Vp2, self.Ip2), (self.Vp3, self.Ip3), (self.Vp4, self.Ip4)]
        reactive = [(self.Vq1, self.Iq1), (self.Vq2, self.Iq2), (self.Vq3, self.Iq3), (self.Vq4, self.Iq4)]
        return self._ceiling(blocks, voltage, active), self._ceiling(blocks, voltage, reactive)

    def _ceiling(self, blocks: Diagram, voltage: Signal, table: list[Pair]) -> Signal:
        """A table of zeros means that there is none."""
        if blocks.holds(sum(current**2 for _, current in table) == 0):
            return self.Imax
        return clip(blocks.curve(voltage, table), None, self.Imax)
