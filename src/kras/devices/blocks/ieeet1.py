"""IEEET1, the 1968 IEEE type 1 excitation system: a regulator, a DC exciter and rate feedback."""

from typing import Any, Self

from kras.devices.base import parameter, setpoint
from kras.devices.blocks.base import Diagram, Exciter, Rest, saturated, saturation_curve
from kras.tables import Table


class DcExciter(Exciter):
    model = "IEEET1"

    TR: float = parameter("not negative")  # lag of the voltage measurement, s
    KA: float = parameter("positive")  # gain of the regulator, p.u.
    TA: float = parameter("not negative")  # its lag, s
    VRMAX: float = parameter()  # its limits, p.u.; with 0 they follow from the ceiling E2
    VRMIN: float = parameter()
    KE: float = parameter()  # exciter constant, p.u.; with 0 it is set so that VR is 0 at rest
    TE: float = parameter("positive")  # exciter time constant, s
    KF: float = parameter()  # gain of the rate feedback, p.u. s
    TF: float = parameter("not negative")  # its lag, s
    SWITCH: float = parameter(default=0.0)  # unused
    E1: float = parameter("not negative", 0.0)  # two points of the saturation curve, p.u.
    SE1: float = parameter("not negative", 0.0)
    E2: float = parameter("not negative", 0.0)
    SE2: float = parameter("not negative", 0.0)
    knee: float = setpoint()
    gain: float = setpoint()
    Vref: float = setpoint()

    def prepared(self, table: Table) -> Self:
        block = self.replace(**saturation_curve(table, "SE2", (self.E1, self.SE1), (self.E2, self.SE2)))
        if not self.VRMAX:
            ceiling, saturation = max((self.E1, self.SE1), (self.E2, self.SE2))
            highest = (saturation + max(self.KE, 0.0)) * ceiling
            block = block.replace(VRMAX=highest, VRMIN=-highest)
        return block.with_states(Vm=self.TR, VR=self.TA, Efd=self.TE, Vf=self.TF * self.KF)

    def run(self, diagram: Diagram, voltage: Any, slip: Any) -> Any:
        field = diagram.states["Efd"]
        error = (
            self.Vref
            - diagram.lag("Vm", self.TR, voltage)
            - self.KF * diagram.derivative("Vf", self.TF, field)
        )
        drive = self.regulate(diagram, error, voltage)
        diagram.integrate("Efd", (drive - self.KE * field - saturated(field, self.knee, self.gain)) / self.TE)
        return field

    def regulate(self, diagram: Diagram, error: Any, voltage: Any) -> Any:
        return diagram.limited(diagram.lag("VR", self.TA, self.KA * error), self.VRMIN, self.VRMAX)

    def at_rest(self, voltage: float, field: float) -> tuple[Exciter, Rest]:
        saturation = saturated(field, self.knee, self.gain)
        KE = self.KE or -saturation / (field or 1.0)
        drive = KE * field + saturation
        rest = {"Vm": voltage, "Vll": drive / self.KA, "VR": drive, "Efd": field, "Vf": field}
        return self.replace(KE=KE, Vref=voltage + drive / self.KA), rest
