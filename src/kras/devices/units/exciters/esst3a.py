"""The exciter ESST3A."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import STANDARD, compound_source, rectified, voltage_error
from kras.devices.units.parts import Exciter, Signals, number, seconds


class ESST3A(Exciter):
    """The IEEE type ST3A system: a compound source, with an inner loop on the field voltage."""

    model = "ESST3A"
    source = STANDARD
    compared_with = "ANDES"

    TR: float = seconds("lag of the voltage measurement")
    VIMAX: float = number("upper limit of the error")
    VIMIN: float = number("lower limit of the error")
    KM: float = number("gain of the inner loop", "positive")
    TC: float = seconds("lead before the regulator")
    TB: float = seconds("lag before the regulator")
    KA: float = number("gain of the regulator", "positive")
    TA: float = seconds("lag of the regulator")
    VRMAX: float = number("upper limit of the regulator")
    VRMIN: float = number("lower limit of the regulator")
    KG: float = number("gain of the field voltage feedback")
    KP: float = number("gain of the voltage source")
    KI: float = number("gain of the current source")
    VBMAX: float = number("ceiling of the source", "positive")
    KC: float = number("loading of the rectifier", "not negative")
    XL: float = number("reactance of the source")
    VGMAX: float = number("upper limit of the field voltage feedback")
    THETAP: float = number("angle of KP, degrees")
    TM: float = seconds("lag of the inner loop")
    VMMAX: float = number("upper limit of the inner loop")
    VMMIN: float = number("lower limit of the inner loop")

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        source = compound_source(signals, self.KP, self.KI, self.XL, self.THETAP)
        bridge = blocks.clip(rectified(source, self.KC * signals.field_current), None, self.VBMAX)
        error = blocks.limit(voltage_error(blocks, signals, self.TR), self.VIMIN, self.VIMAX)
        compensated = blocks.lead_lag("Vll", error, lead=self.TC, lag=self.TB)
        regulated = blocks.lag("VR", self.KA * compensated, self.TA, limits=(self.VRMIN, self.VRMAX))

        def inner_loop(field: Signal) -> Signal:
            feedback = blocks.limit(self.KG * field, None, self.VGMAX)
            return bridge * blocks.lag(
                "VM", self.KM * (regulated - feedback), self.TM, limits=(self.VMMIN, self.VMMAX)
            )

        return blocks.loop(inner_loop)
