"""GENSAL, the salient-pole machine, with quadratic saturation on the d axis."""

import cmath
from typing import Any, Self

from kras.devices.base import parameter
from kras.devices.blocks.base import Diagram, Rest, on_rotor_axes, saturated, stator
from kras.devices.blocks.subtransient import SubtransientMachine
from kras.tables import Table


class SalientPoleMachine(SubtransientMachine):
    model = "GENSAL"

    Td0: float = parameter("positive")  # T'd0, s
    Td02: float = parameter("positive")  # T''d0, s
    Tq02: float = parameter("positive")  # T''q0, s
    H: float = parameter("positive")  # inertia constant, s
    D: float = parameter()  # damping, p.u. torque per p.u. speed
    xd: float = parameter("positive")  # synchronous reactances, p.u.
    xq: float = parameter("positive")
    xd1: float = parameter("positive")  # transient reactance, p.u.
    xd2: float = parameter("positive")  # subtransient reactance of both axes, p.u.
    xl: float = parameter("not negative")  # leakage reactance, p.u.
    S10: float = parameter("not negative", 0.0)  # saturation at a flux of 1.0 p.u.
    S12: float = parameter("not negative", 0.0)  # and at 1.2 p.u.
    ra: float = parameter("not negative", 0.0)  # stator resistance, p.u.; from the raw file

    def prepared(self, table: Table) -> Self:
        return self.replace(states=("Eq", "psi_d", "psi_q"), **self.checked_curve(table))

    def run(self, diagram: Diagram, vd: Any, vq: Any, field: Any) -> tuple[Any, Any, Any]:
        id, iq, torque = stator(diagram.states["psi_q"], self.d_flux(diagram), vd, vq, self.ra, self.xd2)
        self.run_d_axis(diagram, id, field, saturated(diagram.states["Eq"], self.knee, self.gain))
        diagram.lag("psi_q", self.Tq02, (self.xq - self.xd2) * iq)
        return id, iq, torque

    def at_rest(self, voltage: complex, current: complex) -> tuple[float, float, float, Rest]:
        angle = cmath.phase(voltage + complex(self.ra, self.xq) * current)
        ed, eq = on_rotor_axes(voltage + complex(self.ra, self.xd2) * current, angle)
        id, iq = on_rotor_axes(current, angle)
        rest = self.d_axis_at_rest(eq, id) | {"psi_q": ed}
        field = rest["Eq"] + (self.xd - self.xd1) * id + saturated(rest["Eq"], self.knee, self.gain)
        return angle, field, ed * id + eq * iq, rest
