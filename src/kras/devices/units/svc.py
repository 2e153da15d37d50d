"""A static var compensator: a susceptance that its regulator sets."""

from kras.devices.base import Base, Device
from kras.devices.units.arithmetic import Pair, Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.drawn import DrawnDevice
from kras.devices.units.parts import SVC_PARTS
from kras.devices.units.terminal import Terminal
from kras.tables import Table


class StaticCompensator(DrawnDevice):
    """A constant conductance beside it takes the active power that the power flow gives it, if any."""

    model = "svc"
    part_kinds = SVC_PARTS

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Device:
        fields = cls.common_fields(table, base)
        if fields["step_up"] and not fields["parts"]["regulator"].T5:
            table.fail("regulator", "behind a step-up transformer, T5 must be positive")
        return cls(**fields)

    def draw(self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex]) -> Pair:
        terminal = Terminal(voltage, self.step_up, near, self.nominal_speed, self.mva)
        conductance = blocks.setpoint("G")

        def regulator(susceptance: Signal) -> Signal:
            return self.parts["regulator"].susceptance(blocks, terminal.admitting(conductance, susceptance))

        with blocks.part("regulator"):
            blocks.loop(regulator)
        return terminal.current
