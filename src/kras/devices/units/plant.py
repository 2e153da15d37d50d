"""A wind, solar or storage plant: a converter, with the controls and the turbine that it has."""

from typing import Any

from kras.devices.base import Base, Device
from kras.devices.units.arithmetic import Pair
from kras.devices.units.diagram import Diagram
from kras.devices.units.drawn import DrawnDevice
from kras.devices.units.parts import PLANT_PARTS, Signals
from kras.devices.units.terminal import Terminal
from kras.devices.units.wind.turbine import Turbine
from kras.tables import Table

# Each of these parts acts through another.
ACTS_THROUGH = {
    "drive_train": "electrical",
    "aerodynamics": "drive_train",
    "pitch": "aerodynamics",
    "torque": "drive_train",
}


def idle_parts(converter: Any, present: set[str]) -> dict[str, str]:
    """Those of a plant's parts that have nothing to act on, each with the reason."""
    idle = dict.fromkeys(present - {"converter", *converter.obeys}, f"{converter.model} takes no such part")
    through = ACTS_THROUGH | ({"plant": "electrical"} if "electrical" in converter.obeys else {})
    for key, other in through.items():
        if key in present and key not in idle and (other in idle or other not in present):
            idle[key] = f"it acts through '{other}', and this plant has none"
    return idle


class ConverterPlant(DrawnDevice):
    """A grid-following converter's current keeps its place beside the voltage at once: it has no PLL."""

    model = "plant"
    part_kinds = PLANT_PARTS

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Device:
        fields = cls.common_fields(table, base)
        parts = fields["parts"]
        for key, reason in sorted(idle_parts(parts["converter"], set(parts)).items()):
            table.fail(key, f"'{key}' has nothing to act on: {reason}")
        if lags := _lags_in_a_nonlinear_loop(parts, fields["step_up"] is not None):
            table.fail("converter", f"{lags}, which leaves a loop with no lag in it. Give it a short one.")
        return cls(**fields)

    def draw(self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex]) -> Pair:
        terminal = Terminal(voltage, self.step_up, near, self.nominal_speed, self.mva)
        with blocks.part("converter"):
            self.parts["converter"].draw(blocks, terminal, self)
        return terminal.current

    def references(self, blocks: Diagram, signals: Signals) -> Pair:
        """For active power, and for reactive power or voltage."""
        if "plant" not in self.parts:
            return blocks.setpoint("Pref", signals.power_at_rest), blocks.setpoint("Qref")
        with blocks.part("plant"):
            return self.parts["plant"].references(blocks, signals)

    def commands(self, blocks: Diagram, signals: Signals) -> Pair:
        """The active and the reactive current that the controls want."""
        active, reactive = self.references(blocks, signals)
        if "electrical" not in self.parts:
            return active, reactive
        turbine = Turbine(self.parts, blocks, signals, active) if "drive_train" in self.parts else None
        with blocks.part("electrical"):
            reference = turbine.power_reference if turbine else active
            wanted = self.parts["electrical"].commands(blocks, signals, reference, reactive)
        if turbine:
            turbine.drive()
        return wanted


def _lags_in_a_nonlinear_loop(parts: dict[str, Any], stepped_up: bool) -> str:
    """A loop with no lag is solved as a linear equation. This names the zeros that would leave another."""

    def is_zero(key: str, name: str) -> bool:
        return getattr(parts.get(key), name, None) == 0

    forming = hasattr(parts["converter"], "TVf")
    if not forming and not is_zero("converter", "Tg"):
        return ""
    own = "the converter forms a voltage" if forming else "the converter's Tg is 0"
    if stepped_up and (not forming or is_zero("converter", "TVf")):
        return f"the converter's {'TVf' if forming else 'Tg'} is 0 behind a step-up transformer"
    for key, name in (("plant", "Tfltr"), ("torque", "Tp")):
        if is_zero(key, name):
            return f"{own} and the {parts[key].model}'s {name} is 0"
    return ""
