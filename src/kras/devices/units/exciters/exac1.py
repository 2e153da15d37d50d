"""The exciter EXAC1."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import AcExciter, voltage_error
from kras.devices.units.parts import Signals, number, seconds


class EXAC1(AcExciter):
    """The 1981 IEEE type AC1 system: an alternator with a diode rectifier."""

    model = "EXAC1"
    compared_with = "PSS/E traces, ANDES"

    TR: float = seconds("lag of the voltage measurement")
    TB: float = seconds("lag before the regulator")
    TC: float = seconds("lead before the regulator")
    KA: float = number("gain of the regulator", "positive")
    TA: float = seconds("lag of the regulator")
    VRMAX: float = number("upper limit of the regulator")
    VRMIN: float = number("lower limit of the regulator")
    TE: float = seconds("time constant of the exciter", "positive")
    KF: float = number("gain of the rate feedback")
    TF: float = seconds("lag of the rate feedback")
    KC: float = number("loading of the rectifier", "not negative")
    KD: float = number("demagnetising factor")
    KE: float = number("exciter constant")
    E1: float = number("first point of the saturation curve", "not negative", 0.0)
    SE1: float = number("saturation there", "not negative", 0.0)
    E2: float = number("second point of the saturation curve", "not negative", 0.0)
    SE2: float = number("saturation there", "not negative", 0.0)

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        def regulator(own_current: Signal) -> Signal:
            feedback = blocks.washout("Vf", own_current, gain=self.KF, lag=self.TF)
            error = blocks.lead_lag(
                "Vll", voltage_error(blocks, signals, self.TR) - feedback, lead=self.TC, lag=self.TB
            )
            return blocks.lag("VR", self.KA * error, self.TA, limits=(self.VRMIN, self.VRMAX))

        return self.alternator(blocks, signals, regulator)
