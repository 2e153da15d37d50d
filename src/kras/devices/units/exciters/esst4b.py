"""The exciter ESST4B."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import STANDARD, compound_source, rectified, voltage_error
from kras.devices.units.parts import Exciter, Signals, number, seconds


class ESST4B(Exciter):
    """The IEEE type ST4B system: a compound source, with two PI loops."""

    model = "ESST4B"
    source = STANDARD
    compared_with = "ANDES"

    TR: float = seconds("lag of the voltage measurement")
    KPR: float = number("proportional gain of the regulator")
    KIR: float = number("its integral gain, 1/s")
    VRMAX: float = number("upper limit of the regulator")
    VRMIN: float = number("lower limit of the regulator")
    TA: float = seconds("lag of the regulator")
    KPM: float = number("proportional gain of the inner loop")
    KIM: float = number("its integral gain, 1/s")
    VMMAX: float = number("upper limit of the inner loop")
    VMMIN: float = number("lower limit of the inner loop")
    KG: float = number("gain of the field voltage feedback")
    KP: float = number("gain of the voltage source")
    KI: float = number("gain of the current source")
    VBMAX: float = number("ceiling of the source", "positive")
    KC: float = number("loading of the rectifier", "not negative")
    XL: float = number("reactance of the source")
    THETAP: float = number("angle of KP, degrees")

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        source = compound_source(signals, self.KP, self.KI, self.XL, self.THETAP)
        bridge = blocks.clip(rectified(source, self.KC * signals.field_current), None, self.VBMAX)
        error = voltage_error(blocks, signals, self.TR)
        control = blocks.proportional_integral(
            "Vi", error, proportional=self.KPR, integral=self.KIR, limits=(self.VRMIN, self.VRMAX)
        )
        regulated = blocks.lag("VR", control, self.TA)

        def inner_loop(field: Signal) -> Signal:
            return bridge * blocks.proportional_integral(
                "VM",
                regulated - self.KG * field,
                proportional=self.KPM,
                integral=self.KIM,
                limits=(self.VMMIN, self.VMMAX),
            )

        return blocks.loop(inner_loop)
