"""TGOV1, a steam turbine with a reheater, and its governor."""

from typing import Any, Self

from kras.devices.base import parameter
from kras.devices.blocks.base import Diagram, Governor, Rest
from kras.tables import Table


class SteamGovernor(Governor):
    model = "TGOV1"

    R: float = parameter("positive")  # droop, p.u.
    T1: float = parameter("not negative")  # lag of the valve, s
    VMAX: float = parameter()  # its limits, p.u.
    VMIN: float = parameter()
    T2: float = parameter("not negative")  # T2 / T3 is the share of the high-pressure turbine
    T3: float = parameter("not negative")  # lag of the reheater, s
    Dt: float = parameter(default=0.0)  # damping of the turbine, p.u.

    def prepared(self, table: Table) -> Self:
        return self.with_states(valve=self.T1, reheat=self.T3 * (self.T2 != self.T3))

    def run(self, diagram: Diagram, reference: Any, slip: Any) -> Any:
        valve = diagram.limited(
            diagram.lag("valve", self.T1, reference - slip / self.R), self.VMIN, self.VMAX
        )
        return diagram.lead_lag("reheat", self.T2, self.T3, valve) - self.Dt * slip

    def at_rest(self, torque: float) -> Rest:
        return {"valve": torque, "reheat": torque}
