"""The exciter IEEET2."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import DcExciter, voltage_error
from kras.devices.units.parts import Signals, number, seconds


class IEEET2(DcExciter):
    """The 1968 IEEE type 2 system, whose rate feedback comes from the regulator."""

    model = "IEEET2"
    compared_with = "OpenIPSL's equations"

    TR: float = seconds("lag of the voltage measurement")
    KA: float = number("gain of the regulator", "positive")
    TA: float = seconds("lag of the regulator")
    VRMAX: float = number("upper limit of the regulator; with 0, both follow from E2")
    VRMIN: float = number("lower limit of the regulator")
    KE: float = number("exciter constant; with 0, it is set so that VR is 0 at rest")
    TE: float = seconds("time constant of the exciter", "positive")
    KF: float = number("gain of the rate feedback")
    TF1: float = seconds("first lag of the rate feedback")
    TF2: float = seconds("second lag of the rate feedback")
    E1: float = number("first point of the saturation curve", "not negative", 0.0)
    SE1: float = number("saturation there", "not negative", 0.0)
    E2: float = number("second point of the saturation curve", "not negative", 0.0)
    SE2: float = number("saturation there", "not negative", 0.0)

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        error = voltage_error(blocks, signals, self.TR)

        def regulator(output: Signal) -> Signal:
            feedback = blocks.lag("Vf2", blocks.washout("Vf", output, gain=self.KF, lag=self.TF1), self.TF2)
            return blocks.lag("VR", self.KA * (error - feedback), self.TA, limits=(self.VRMIN, self.VRMAX))

        return self.commutator(blocks, lambda field: blocks.loop(regulator))
