"""A load of induction motors."""

from kras.devices.base import Base, Device, Load
from kras.devices.units.arithmetic import Pair
from kras.devices.units.diagram import Diagram
from kras.devices.units.drawn import DrawnDevice
from kras.devices.units.parts import MOTOR_PARTS
from kras.tables import Table


class MotorLoad(DrawnDevice, Load):  # type: ignore[misc]  # the scale is a keyword
    """The motor draws the load's active power, and a fixed susceptance makes up its reactive power.

    A load scale changes the number of such motors.
    """

    model = "motor"
    part_kinds = MOTOR_PARTS

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Device:
        table.allow_only(("mva", "motor"))
        return cls(**cls.common_fields(table, base))

    def draw(self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex]) -> Pair:
        susceptance = blocks.setpoint("B")
        with blocks.part("motor"):
            drawn = self.parts["motor"].current(blocks, voltage, near[0], self.nominal_speed)
        return (
            -self.scale * (drawn[0] - susceptance * voltage[1]),
            -self.scale * (drawn[1] + susceptance * voltage[0]),
        )
