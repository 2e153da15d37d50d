"""A generating unit: a synchronous machine, with an exciter, a governor and a stabiliser if it has them."""

from typing import Any

import equinox as eqx
import numpy as np

from kras.devices.base import Base, Coordinate, Device, Swing, phase
from kras.devices.units.arithmetic import Pair, Signal, turned
from kras.devices.units.diagram import Diagram
from kras.devices.units.drawn import DrawnDevice
from kras.devices.units.parts import UNIT_PARTS, Signals
from kras.devices.units.stator import Stator
from kras.tables import Table


class GeneratingUnit(DrawnDevice):
    """Its stator is algebraic, and its rotor one mass."""

    model = "unit"
    part_kinds = UNIT_PARTS

    KI: float  # integral frequency control, p.u. torque per rad
    holds_angle: bool = eqx.field(static=True)
    swing: Swing = eqx.field(static=True)

    @classmethod
    def from_table(cls, table: Table, base: Base) -> Device:
        fields = cls.common_fields(table, base, also=["KI"])
        parts = fields["parts"]
        if "exciter" in parts and not hasattr(parts["machine"], "Td0"):
            table.fail(
                "exciter", f"a {parts['machine'].model} machine has no field winding for an exciter to act on"
            )
        for key in ("stabiliser", "compensator"):
            if key in parts and "exciter" not in parts:
                table.fail(key, f"a {key} acts through an exciter, and this unit has none")
        gain = table.number("KI", 0.0, "not negative")
        return cls(**fields, KI=gain, holds_angle=gain > 0, swing=base.swing)

    @property
    def inertia(self) -> float:
        return 2 * self.parts["machine"].H * self.size / self.nominal_speed

    def angle_guess(self, name: str, voltage: Any, current: Any) -> Any:
        if name != "delta":
            return phase(voltage)
        machine = self.parts["machine"]
        impedance = machine.ra + 1j * getattr(machine, "xq", machine.xd1)
        if self.step_up:
            impedance = impedance + self.step_up[0] + 1j * self.step_up[1]
        return phase(voltage + impedance * current)

    def draw(self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex]) -> Pair:
        machine = self.parts["machine"]
        guess = 0.0 if near == (1, 0) else self.angle_guess("delta", *near)
        delta = blocks.state(
            Coordinate("delta", "rad", "angle" if self.holds_angle else "periodic angle"), guess
        )
        omega = blocks.state(Coordinate("omega", "rad/s", "speed"), 0.0)
        slip = omega.value / self.nominal_speed
        bus = turned(-delta.value, voltage)  # (q, -d), as all phasors on the rotor here
        found: dict[str, Any] = {}

        def swing(terminal: Pair, current: Pair, torque: Signal) -> None:
            power = (near[0] * near[1].conjugate()).real
            signals = Signals(terminal, current, self.nominal_speed, self.mva, power, slip)
            signals.frame_angle = delta.value
            signals.angle_at_rest = float(np.angle(near[0]))
            with blocks.part("governor" if "governor" in self.parts else ""):
                signals.mechanical_power = self._torque(blocks, signals, delta.value)
            if self.swing is Swing.POWER:
                net_torque = (signals.mechanical_power - machine.D * slip) / (1 + slip) - torque
            else:
                net_torque = signals.mechanical_power - torque - machine.D * slip
            omega.integrate(self.nominal_speed / (2 * machine.H) * net_torque)
            found["signals"] = signals

        def field_voltage(field_current: Signal) -> Signal:
            found["signals"].field_current = field_current
            return self._field_voltage(blocks, found["signals"])

        delta.integrate(omega.value)
        with blocks.part("machine"):
            machine.draw(blocks, Stator(bus, machine.ra, self.step_up, swing), field_voltage)
        return turned(delta.value, found["signals"].current)

    def _torque(self, blocks: Diagram, signals: Signals, angle: Signal) -> Signal:
        governor = self.parts.get("governor")
        torque = (
            governor.torque(blocks, signals) if governor else blocks.setpoint("Pm", signals.power_at_rest)
        )
        if self.holds_angle:
            shift = angle - blocks.setpoint("delta0", angle)
            blocks.zero_at_rest(shift)
            torque = torque - self.KI * shift
        return torque

    def _field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        if "exciter" not in self.parts:
            return blocks.setpoint("Efd", 2.0)
        if "stabiliser" in self.parts:
            with blocks.part("stabiliser"):
                signals.stabiliser = self.parts["stabiliser"].output(blocks, signals)
        if "compensator" in self.parts:
            with blocks.part("compensator"):
                signals.regulated_voltage = self.parts["compensator"].voltage(blocks, signals)
        with blocks.part("exciter"):
            return self.parts["exciter"].field_voltage(blocks, signals)
