"""A wind, solar or storage plant: a converter, with its electrical control and a plant controller."""

from typing import Any

import numpy as np

from kras.devices.base import Base, Device
from kras.devices.units.arithmetic import Pair, Signal, magnitude, sqrt
from kras.devices.units.diagram import Diagram
from kras.devices.units.drawn import DrawnDevice
from kras.devices.units.parts import PLANT_PARTS, Signals
from kras.tables import Table


class ConverterPlant(DrawnDevice):
    """Its current keeps its place beside the terminal voltage at once: these models have no PLL."""

    model = "plant"
    part_kinds = PLANT_PARTS

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Device:
        fields = cls.common_fields(table, base)
        if "plant" in table and "electrical" not in table:
            table.fail(
                "plant", "a plant controller acts through an electrical control, and this plant has none"
            )
        return cls(**fields)

    def draw(self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex]) -> Pair:
        bus_voltage = magnitude(*voltage)
        power = near[0] * near[1].conjugate()
        found: dict[str, Any] = {}

        def commands(active: Signal, reactive: Signal) -> Pair:
            terminal = voltage
            size = bus_voltage
            if self.step_up:  # the drop along the terminal voltage, and across it
                r, x, _ = self.step_up
                along = r * active + x * reactive
                across = x * active - r * reactive
                in_phase = sqrt(bus_voltage**2 - across**2)
                size = along + in_phase
                factor = size / bus_voltage**2
                terminal = (
                    factor * (voltage[0] * in_phase - voltage[1] * across),
                    factor * (voltage[1] * in_phase + voltage[0] * across),
                )
            found["current"] = current = (
                (active * terminal[0] + reactive * terminal[1]) / size,
                (active * terminal[1] - reactive * terminal[0]) / size,
            )
            signals = Signals(terminal, current, self.nominal_speed, self.mva, power.real)
            signals.angle_at_rest = float(np.angle(near[0]))
            return self._commands(blocks, signals)

        with blocks.part("converter"):
            self.parts["converter"].draw(blocks, bus_voltage, commands)
        return found["current"]

    def _commands(self, blocks: Diagram, signals: Signals) -> Pair:
        if "plant" in self.parts:
            with blocks.part("plant"):
                references = self.parts["plant"].references(blocks, signals)
        else:
            references = blocks.setpoint("Pref", signals.power_at_rest), blocks.setpoint("Qref")
        if "electrical" not in self.parts:
            return references
        with blocks.part("electrical"):
            return self.parts["electrical"].commands(blocks, signals, *references)
