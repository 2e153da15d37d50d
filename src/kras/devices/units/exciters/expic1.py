"""The exciter EXPIC1."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import RotatingExciter, compound_source, rectified, voltage_error
from kras.devices.units.parts import Signals, number, seconds


class EXPIC1(RotatingExciter):
    """A PI regulator, with a compound source or a rotating exciter."""

    model = "EXPIC1"
    compared_with = "GridKit's equations"

    TR: float = seconds("lag of the voltage measurement")
    KA: float = number("integral gain, 1/s", "positive")
    TA1: float = seconds("the proportional gain over the integral gain")
    VR1: float = number("upper limit of the PI stage")
    VR2: float = number("lower limit of the PI stage")
    TA2: float = seconds("first lag of the regulator")
    TA3: float = seconds("its lead")
    TA4: float = seconds("its second lag")
    VRMAX: float = number("upper limit of the regulator")
    VRMIN: float = number("lower limit of the regulator")
    KF: float = number("gain of the rate feedback")
    TF1: float = seconds("first lag of the rate feedback")
    TF2: float = seconds("second lag of the rate feedback")
    EFDMAX: float = number("upper limit of the field voltage")
    EFDMIN: float = number("lower limit of the field voltage")
    KE: float = number("exciter constant")
    TE: float = seconds("time constant of the exciter; with 0 there is none")
    E1: float = number("first point of the saturation curve", "not negative", 0.0)
    SE1: float = number("saturation there", "not negative", 0.0)
    E2: float = number("second point of the saturation curve", "not negative", 0.0)
    SE2: float = number("saturation there", "not negative", 0.0)
    KP: float = number("gain of the voltage source")
    KI: float = number("gain of the current source")
    KC: float = number("loading of the rectifier", "not negative")

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        error = voltage_error(blocks, signals, self.TR)

        def regulator(output: Signal) -> Signal:
            feedback = blocks.lag("Vf2", blocks.washout("Vf", output, gain=self.KF, lag=self.TF1), self.TF2)
            control = blocks.proportional_integral(
                "Vi",
                error - feedback,
                proportional=self.KA * self.TA1,
                integral=self.KA,
                limits=(self.VR2, self.VR1),
            )
            compensated = blocks.lead_lag("Vll", control, lead=self.TA3, lag=self.TA2)
            return blocks.limit(blocks.lag("VR", compensated, self.TA4), self.VRMIN, self.VRMAX)

        drive = blocks.loop(regulator)
        if blocks.holds((self.KP != 0) | (self.KI != 0)):
            drive = drive * rectified(
                compound_source(signals, self.KP, self.KI, 0.0, 0.0), self.KC * signals.field_current
            )
        drive = blocks.limit(drive, self.EFDMIN, self.EFDMAX)
        if blocks.holds(self.TE == 0):
            return drive
        field = blocks.state("Efd", 2.0)
        field.integrate((drive - self.KE * field.value - self.saturation.extra(field.value)) / self.TE)
        return field.value
