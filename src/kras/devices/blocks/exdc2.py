"""EXDC2, the IEEE type DC2 excitation system: fed from the terminals, with its exciter on the shaft."""

from typing import Any

from kras.devices.blocks.base import Diagram
from kras.devices.blocks.ieeex1 import CompensatedDcExciter


class BusFedDcExciter(CompensatedDcExciter):
    model = "EXDC2"

    def run(self, diagram: Diagram, voltage: Any, slip: Any) -> Any:
        return (1 + slip) * super().run(diagram, voltage, slip)

    def supply(self, voltage: Any) -> Any:
        return voltage
