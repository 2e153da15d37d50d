"""How the parts of a wind turbine connect to each other, and to the plant's electrical control."""

from typing import Any

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Signals


class Turbine:
    """Made before the electrical control is drawn, which takes `power_reference`. Then call `drive`.

    At rest it turns at the speed that its torque control wants, or else at 1.
    """

    def __init__(self, parts: dict[str, Any], blocks: Diagram, signals: Signals, wanted: Signal) -> None:
        self._parts = parts
        self._blocks = blocks
        self._signals = signals
        self._wanted_power = self.power_reference = wanted
        self._wanted_speed = 1.0
        with blocks.part("drive_train"):
            self._shaft = parts["drive_train"].shaft(blocks)
        signals.turbine_speed = self._shaft.generator.value
        if "torque" in parts:
            with blocks.part("torque"):
                self.power_reference, self._wanted_speed = parts["torque"].references(blocks, signals, wanted)
        blocks.zero_at_rest(signals.turbine_speed - self._wanted_speed)

    def drive(self) -> None:
        """Turns the blades, and lets the wind and the generator act on the shaft."""
        blocks, parts, signals = self._blocks, self._parts, self._signals
        power_error = signals.power_order - self._wanted_power
        if "torque" in parts and blocks.holds(parts["torque"].TFLAG == 0):
            blocks.zero_at_rest(power_error)  # nothing else settles the power that is wanted
        with blocks.part("drive_train"):
            power = blocks.setpoint("Pm", signals.power_at_rest)
        if "pitch" in parts:
            rotor = parts["aerodynamics"]
            with blocks.part("pitch"):
                speed_error = self._shaft.rotor.value - self._wanted_speed
                angle = parts["pitch"].angle(blocks, speed_error, power_error, rotor.Theta0)
            power = power - rotor.spilled(angle)
        parts["drive_train"].turn(self._shaft, power, signals.active_power)
