"""The exciter IEEEX1."""

from typing import ClassVar

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import DcExciter, voltage_error
from kras.devices.units.parts import Signals, number, seconds, unused


class IEEEX1(DcExciter):
    """The 1979 IEEE type DC1 system: IEEET1 with a lead-lag before the regulator."""

    model = "IEEEX1"
    compared_with = "ANDES"
    released_order = ("Vm", "VR", "Efd", "Vf", "Vll")
    fed_from_terminals: ClassVar[bool] = False
    on_the_shaft: ClassVar[bool] = False

    TR: float = seconds("lag of the voltage measurement")
    KA: float = number("gain of the regulator", "positive")
    TA: float = seconds("lag of the regulator")
    TB: float = seconds("lag before the regulator")
    TC: float = seconds("lead before the regulator")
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
            compensated = blocks.lead_lag("Vll", error, lead=self.TC, lag=self.TB)
            supply = signals.terminal_voltage if self.fed_from_terminals else 1.0
            return blocks.lag(
                "VR", self.KA * compensated, self.TA, limits=(self.VRMIN * supply, self.VRMAX * supply)
            )

        field = self.commutator(blocks, regulator)
        return (1 + signals.speed_deviation) * field if self.on_the_shaft else field
