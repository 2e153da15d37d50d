"""The exciter DC4B."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import STANDARD, DcExciter, voltage_error
from kras.devices.units.parts import Signals, number, seconds, unused


class DC4B(DcExciter):
    """The IEEE type DC4B system: a PID regulator that is fed from the terminals, and a DC exciter."""

    model = "DC4B"
    source = STANDARD
    compared_with = "OpenIPSL's equations"

    OEL: float = unused("where a limiter would act")
    UEL: float = unused("where a limiter would act")
    TR: float = seconds("lag of the voltage measurement")
    KP: float = number("proportional gain")
    KI: float = number("integral gain, 1/s")
    KD: float = number("derivative gain")
    TD: float = seconds("lag of the derivative")
    VRMAX: float = number("upper limit of the regulator; with 0, both follow from E2")
    VRMIN: float = number("lower limit of the regulator")
    KA: float = number("gain of the regulator", "positive")
    TA: float = seconds("lag of the regulator")
    KE: float = number("exciter constant; with 0, it is set so that VR is 0 at rest")
    TE: float = seconds("time constant of the exciter", "positive")
    KF: float = number("gain of the rate feedback")
    TF: float = seconds("lag of the rate feedback")
    VEMIN: float = number("lower limit of the field voltage")
    E1: float = number("first point of the saturation curve", "not negative", 0.0)
    SE1: float = number("saturation there", "not negative", 0.0)
    E2: float = number("second point of the saturation curve", "not negative", 0.0)
    SE2: float = number("saturation there", "not negative", 0.0)

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        voltage = signals.terminal_voltage

        def regulator(field: Signal) -> Signal:
            error = voltage_error(blocks, signals, self.TR) - blocks.washout(
                "Vf", field, gain=self.KF, lag=self.TF
            )
            limits = self.VRMIN / self.KA, self.VRMAX / self.KA
            control = blocks.proportional_integral(
                "Vi", error, proportional=self.KP, integral=self.KI, limits=limits
            )
            control = control + blocks.washout("Vd", error, gain=self.KD, lag=self.TD)
            return blocks.lag(
                "VR",
                self.KA * voltage * control,
                self.TA,
                limits=(self.VRMIN * voltage, self.VRMAX * voltage),
            )

        return blocks.limit(self.commutator(blocks, regulator), self.VEMIN, None)
