"""The d axis that GENROU and GENSAL share: a field winding and one damper."""

from typing import Any

from kras.devices.base import setpoint
from kras.devices.blocks.base import Diagram, Machine, Rest, saturation_curve
from kras.tables import Table


class SubtransientMachine(Machine):
    Td0: float
    Td02: float
    xd: float
    xd1: float
    xd2: float
    xl: float
    S10: float
    S12: float
    knee: float = setpoint()
    gain: float = setpoint()

    def checked_curve(self, table: Table) -> dict[str, float]:
        if not self.xl < self.xd2 <= self.xd1 <= self.xd:
            table.fail("xd2", "the reactances must rise: xl < xd2 ≤ xd1 ≤ xd")
        return saturation_curve(table, "S12", (1.0, self.S10), (1.2, self.S12))

    def d_flux(self, diagram: Diagram) -> Any:
        share = (self.xd2 - self.xl) / (self.xd1 - self.xl)
        return share * diagram.states["Eq"] + (1 - share) * diagram.states["psi_d"]

    def run_d_axis(self, diagram: Diagram, id: Any, field: Any, saturation: Any) -> None:
        Eq, leakage = diagram.states["Eq"], self.xd1 - self.xl
        damper = Eq - diagram.states["psi_d"] - leakage * id
        reaction = (self.xd - self.xd1) * (id + (self.xd1 - self.xd2) / leakage**2 * damper)
        diagram.integrate("Eq", (field - Eq - reaction - saturation) / self.Td0)
        diagram.integrate("psi_d", damper / self.Td02)

    def d_axis_at_rest(self, flux: float, id: float) -> Rest:
        Eq = flux + (self.xd1 - self.xd2) * id
        return {"Eq": Eq, "psi_d": Eq - (self.xd1 - self.xl) * id}
