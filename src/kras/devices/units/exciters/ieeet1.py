"""The exciter IEEET1."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import DcExciter, voltage_error
from kras.devices.units.parts import Signals, number, seconds, unused


class IEEET1(DcExciter):
    """The 1968 IEEE type 1 system: a regulator, a DC exciter and rate feedback."""

    model = "IEEET1"
    compared_with = "ANDES"
    released_order = ("Vm", "VR", "Efd", "Vf", "Vll")

    TR: float = seconds("lag of the voltage measurement")
    KA: float = number("gain of the regulator", "positive")
    TA: float = seconds("lag of the regulator")
    VRMAX: float = number("upper limit of the regulator; with 0, both follow from E2")
    VRMIN: float = number("lower limit of the regulator")
    KE: float = number("exciter constant; with 0, it is set so that VR is 0 at rest")
    TE: float = seconds("time constant of the exciter", "positive")
    KF: float = number("gain of the rate feedback")
    TF: float = seconds("lag of the rate feedback")
    SWITCH: float = unused("PSS/E gives it no meaning")
    E1: float = number("first point of the saturation curve", "not negative", 0.0)
    SE1: float = number("saturation there", "not negative", 0.0)
    E2: float = number("second point of the saturation curve", "not negative", 0.0)
    SE2: float = number("saturation there", "not negative", 0.0)

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        def regulator(field: Signal) -> Signal:
            error = voltage_error(blocks, signals, self.TR) - blocks.washout(
                "Vf", field, gain=self.KF, lag=self.TF
            )
            return blocks.lag("VR", self.KA * error, self.TA, limits=(self.VRMIN, self.VRMAX))

        return self.commutator(blocks, regulator)
