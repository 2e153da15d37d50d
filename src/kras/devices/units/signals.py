"""The signals between the parts of a unit or a plant."""

from dataclasses import dataclass

from kras.devices.base import FREQUENCY_LAG, FREQUENCY_REMARK, Coordinate
from kras.devices.units.arithmetic import Pair, Signal, magnitude, turned
from kras.devices.units.diagram import Diagram


@dataclass
class Signals:
    """What the parts of a unit can measure, on its own base. Phasors are pairs in any one frame."""

    voltage: Pair
    current: Pair
    nominal_speed: Signal  # rad/s
    mva: Signal
    power_at_rest: Signal  # only a guess, for the survey
    speed_deviation: Signal = 0.0
    field_current: Signal = 0.0
    mechanical_power: Signal = 0.0
    stabiliser: Signal = 0.0
    turbine_speed: Signal = None  # of a wind turbine's generator, if it has a drive train
    power_order: Signal = 0.0  # of a plant's electrical control

    def __post_init__(self) -> None:
        self.terminal_voltage = magnitude(*self.voltage)
        self.regulated_voltage = self.terminal_voltage  # what the exciter holds; a compensator changes it
        self.active_power = self.voltage[0] * self.current[0] + self.voltage[1] * self.current[1]
        self.reactive_power = self.voltage[1] * self.current[0] - self.voltage[0] * self.current[1]
        self.frame_angle: Signal = 0.0  # of the phasors' frame, in the network's
        self.angle_at_rest = 0.0
        self._frequency: Signal = None

    def bus_frequency(self, blocks: Diagram) -> Signal:
        """Its deviation, from an angle that follows the terminal's with a short lag."""
        if self._frequency is None:
            angle = blocks.state(Coordinate("bus_angle", "rad", "periodic angle"), self.angle_at_rest)
            speed = (
                turned(self.frame_angle - angle.value, self.voltage)[1]
                / self.terminal_voltage
                / FREQUENCY_LAG
            )
            angle.integrate(speed)
            blocks.remark(FREQUENCY_REMARK)
            self._frequency = speed / self.nominal_speed
        return self._frequency
