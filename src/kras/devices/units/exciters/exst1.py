"""The exciter EXST1."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import voltage_error
from kras.devices.units.parts import Exciter, Signals, number, seconds


class EXST1(Exciter):
    """The 1981 IEEE type ST1 system: a controlled rectifier that is fed from the terminals."""

    model = "EXST1"
    compared_with = "PSS/E traces, ANDES"

    TR: float = seconds("lag of the voltage measurement")
    VIMAX: float = number("upper limit of the error")
    VIMIN: float = number("lower limit of the error")
    TC: float = seconds("lead before the regulator")
    TB: float = seconds("lag before the regulator")
    KA: float = number("gain of the regulator", "positive")
    TA: float = seconds("lag of the regulator")
    VRMAX: float = number("upper limit of the regulator")
    VRMIN: float = number("lower limit of the regulator")
    KC: float = number("loading of the rectifier", "not negative")
    KF: float = number("gain of the rate feedback")
    TF: float = seconds("lag of the rate feedback")

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        error = voltage_error(blocks, signals, self.TR)

        def regulator(output: Signal) -> Signal:
            feedback = blocks.washout("Vf", output, gain=self.KF, lag=self.TF)
            limited = blocks.limit(error - feedback, self.VIMIN, self.VIMAX)
            return blocks.lag(
                "VR", self.KA * blocks.lead_lag("Vll", limited, lead=self.TC, lag=self.TB), self.TA
            )

        voltage = signals.terminal_voltage
        return blocks.limit(
            blocks.loop(regulator),
            self.VRMIN * voltage,
            self.VRMAX * voltage - self.KC * signals.field_current,
        )
