"""The plant model REECB1."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.converters.common import CurrentControl, voltage_support
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import WECC_GUIDE, choice, elsewhere, number, seconds, unused


class REECB1(CurrentControl):
    """The electrical control of a solar plant."""

    model = "REECB1"
    source = WECC_GUIDE
    compared_with = "PSS/E traces"

    BUSR: float = elsewhere("a bus whose voltage to control")
    PFFLAG: float = choice("1 to hold the power factor")
    VFLAG: float = choice("1 if the reference is reactive power, 0 if it is a voltage")
    QFLAG: float = choice("1 to control the voltage, 0 to set the reactive current directly")
    PQFLAG: float = choice("1 if active current comes first, 0 if reactive")
    Vdip: float = number("below this voltage the control freezes")
    Vup: float = number("and above this one")
    Trv: float = seconds("lag of the voltage measurement")
    dbd1: float = number("lower end of the voltage error's dead band")
    dbd2: float = number("its upper end")
    Kqv: float = number("gain of the added reactive current")
    Iqh1: float = number("its upper limit")
    Iql1: float = number("its lower limit")
    Vref0: float = number("its reference; with 0, the voltage at the power flow")
    Tp: float = seconds("lag of the power measurement")
    QMax: float = number("upper limit of the reactive reference")
    QMin: float = number("its lower limit")
    VMAX: float = number("upper limit of the voltage reference")
    VMIN: float = number("its lower limit")
    Kqp: float = number("proportional gain on reactive power")
    Kqi: float = number("integral gain on it, 1/s")
    Kvp: float = number("proportional gain on voltage")
    Kvi: float = number("integral gain on it, 1/s")
    Tiq: float = seconds("lag of the reactive current")
    dPmax: float = unused("how fast the power order may rise")
    dPmin: float = unused("how fast it may fall")
    PMAX: float = number("upper limit of the power order")
    PMIN: float = number("its lower limit")
    Imax: float = number("largest current", "positive")
    Tpord: float = seconds("lag of the power order")

    def injection(self, blocks: Diagram, voltage: Signal) -> Signal:
        return voltage_support(self, blocks, voltage, self.Vref0 != 0)
