"""The d axis that the machines with dampers share: a field winding and one damper."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Machine
from kras.devices.units.saturation import Exponential, Quadratic, saturation_remarks
from kras.tables import Table


class SubtransientMachine(Machine):
    """A machine with dampers and saturation."""

    curve: ClassVar[type[Quadratic | Exponential]] = Quadratic

    saturation: Any = eqx.field(default=None, kw_only=True)

    def prepared(self: Any, table: Table) -> Any:
        if not (self.xl < self.xd1 and self.xd2 <= self.xd1 <= self.xd):
            table.fail("xd2", "the reactances must rise: xd2 ≤ xd1 ≤ xd, and xl < xd1")
        return self.replace(saturation=self.curve.through((1.0, self.S10), (1.2, self.S12)))

    @property
    def remarks(self: Any) -> tuple[str, ...]:
        return saturation_remarks("machine", (1.0, self.S10), (1.2, self.S12))


class DirectAxis:
    """The field winding's and the damper's states, and the flux that they give."""

    def __init__(self, machine: Any, blocks: Diagram) -> None:
        self._machine = machine
        self.field = blocks.state("Eq")
        self._damper = blocks.state("psi_d")
        share = (machine.xd2 - machine.xl) / (machine.xd1 - machine.xl)
        self.flux = share * self.field.value + (1 - share) * self._damper.value

    def drive(self, id: Signal, saturation: Signal, field_voltage: Callable[[Signal], Signal]) -> None:
        machine = self._machine
        leakage = machine.xd1 - machine.xl
        damping = self.field.value - self._damper.value - leakage * id
        reaction = (machine.xd - machine.xd1) * (id + (machine.xd1 - machine.xd2) / leakage**2 * damping)
        field_current = self.field.value + reaction + saturation
        self.field.integrate((field_voltage(field_current) - field_current) / machine.Td0)
        self._damper.integrate(damping / machine.Td02)
