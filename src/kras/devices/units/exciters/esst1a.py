"""The exciter ESST1A."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import STANDARD, voltage_error
from kras.devices.units.parts import Exciter, Signals, choice, number, seconds, unused


class ESST1A(Exciter):
    """The IEEE type ST1A system: a controlled rectifier that is fed from the terminals."""

    model = "ESST1A"
    source = STANDARD
    compared_with = "ANDES"

    UEL: float = unused("where a limiter would act")
    VOS: float = choice("the stabiliser acts on the error, or with 2 on the output", (0, 1, 2))
    TR: float = seconds("lag of the voltage measurement")
    VIMAX: float = number("upper limit of the error")
    VIMIN: float = number("lower limit of the error")
    TC: float = seconds("lead before the regulator")
    TB: float = seconds("lag before the regulator")
    TC1: float = seconds("second lead")
    TB1: float = seconds("second lag")
    KA: float = number("gain of the regulator", "positive")
    TA: float = seconds("lag of the regulator")
    VAMAX: float = number("upper limit of the amplifier")
    VAMIN: float = number("lower limit of the amplifier")
    VRMAX: float = number("upper limit of the regulator")
    VRMIN: float = number("lower limit of the regulator")
    KC: float = number("loading of the rectifier", "not negative")
    KF: float = number("gain of the rate feedback")
    TF: float = seconds("lag of the rate feedback")
    KLR: float = number("gain of the field current limiter")
    ILR: float = number("where that limiter begins")

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        late = signals.stabiliser if blocks.holds(self.VOS == 2) else 0.0
        error = voltage_error(blocks, signals, self.TR) - late
        if blocks.holds(self.KLR != 0):
            late = late - blocks.clip(self.KLR * (signals.field_current - self.ILR), 0.0, None)

        def regulator(output: Signal) -> Signal:
            feedback = blocks.washout("Vf", output, gain=self.KF, lag=self.TF)
            limited = blocks.limit(error - feedback, self.VIMIN, self.VIMAX)
            first = blocks.lead_lag("Vll", limited, lead=self.TC, lag=self.TB)
            second = blocks.lead_lag("Vll1", first, lead=self.TC1, lag=self.TB1)
            return blocks.lag("VA", self.KA * second, self.TA, limits=(self.VAMIN, self.VAMAX)) + late

        voltage = signals.terminal_voltage
        return blocks.limit(
            blocks.loop(regulator),
            self.VRMIN * voltage,
            self.VRMAX * voltage - self.KC * signals.field_current,
        )
