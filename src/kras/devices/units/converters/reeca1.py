"""REECA1, the electrical control of a wind plant. It adds reactive current only in a voltage dip."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.converters.common import CurrentControl, CurrentTables
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import WECC_GUIDE, Signals, choice, elsewhere, number, seconds, unused


class WindControl(CurrentControl):
    """REECA1 without its tables of current limits."""

    BUSR: float = elsewhere("a bus whose voltage to control")
    PFFLAG: float = choice("1 to hold the power factor")
    VFLAG: float = choice("1 if the reference is reactive power, 0 if it is a voltage")
    QFLAG: float = choice("1 to control the voltage, 0 to set the reactive current directly")
    PFLAG: float = choice("1 if the power order follows the drive train's speed", default=0.0)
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

    def ordered_power(self, blocks: Diagram, signals: Signals, reference: Signal) -> Signal:
        if signals.turbine_speed is not None and blocks.holds(self.PFLAG == 1):
            return reference * signals.turbine_speed
        return reference


class REECA1(CurrentTables, WindControl):
    """With no drive train, the turbine's speed is 1."""

    model = "REECA1"
    source = WECC_GUIDE
    compared_with = "ANDES"
