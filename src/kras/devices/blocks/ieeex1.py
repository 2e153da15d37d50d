"""IEEEX1, the 1979 IEEE type DC1 excitation system: IEEET1 with a lead-lag before the regulator."""

from typing import Any, Self

from kras.devices.base import parameter
from kras.devices.blocks.base import Diagram
from kras.devices.blocks.ieeet1 import DcExciter
from kras.tables import Table


class CompensatedDcExciter(DcExciter):
    model = "IEEEX1"

    TB: float = parameter("not negative")  # lag, s
    TC: float = parameter("not negative")  # lead, s

    @classmethod
    def record(cls) -> list[str]:
        shared = DcExciter.record()
        return [*shared[:3], "TB", "TC", *shared[3:]]

    def prepared(self, table: Table) -> Self:
        block = super().prepared(table)
        return block.replace(states=(*block.states, "Vll")) if self.TB not in (0, self.TC) else block

    def regulate(self, diagram: Diagram, error: Any, voltage: Any) -> Any:
        drive = diagram.lag("VR", self.TA, self.KA * diagram.lead_lag("Vll", self.TC, self.TB, error))
        supply = self.supply(voltage)
        return diagram.limited(drive, self.VRMIN * supply, self.VRMAX * supply)

    def supply(self, voltage: Any) -> Any:
        return 1.0
