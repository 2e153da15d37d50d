"""What several excitation systems share: the summing point, rectifiers, and rotating exciters."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx

from kras.devices.units.arithmetic import Signal, clip, cos, if_below, magnitude, sin, sqrt
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Exciter, Signals
from kras.devices.units.saturation import Quadratic, saturation_remarks
from kras.tables import Table

STANDARD = "IEEE Std 421.5"


def voltage_error(blocks: Diagram, signals: Signals, measuring_lag: Signal) -> Signal:
    """The reference less the measured voltage, plus the stabiliser's signal."""
    measured = blocks.lag("Vm", signals.regulated_voltage, measuring_lag)
    return blocks.setpoint("Vref", signals.terminal_voltage) - measured + signals.stabiliser


def rectified(source: Signal, commutation: Signal) -> Signal:
    """The rectifier's output, source · FEX, with its three modes.

    `commutation` is KC times the field current.
    """
    load = commutation / source
    second_mode = sqrt(clip(0.75 - load * load, 0.1, None))
    third_mode = clip(1.732 * (1 - load), 0.0, None)
    return source * if_below(load, 0.433, 1 - 0.577 * load, if_below(load, 0.75, second_mode, third_mode))


def compound_source(signals: Signals, KP: Signal, KI: Signal, XL: Signal, degrees: Signal) -> Signal:
    """|KP·V + j(KI + KP·XL)·I|, with KP turned by `degrees`."""
    real, imaginary = KP * cos(degrees * (math.pi / 180)), KP * sin(degrees * (math.pi / 180))
    current = signals.current
    behind = signals.voltage[0] - XL * current[1], signals.voltage[1] + XL * current[0]
    return magnitude(
        real * behind[0] - imaginary * behind[1] - KI * current[1],
        real * behind[1] + imaginary * behind[0] + KI * current[0],
    )


class RotatingExciter(Exciter):
    """It has the parameters TE, KE, E1, SE1, E2 and SE2."""

    saturation: Any = eqx.field(default=None, kw_only=True)

    def prepared(self: Any, table: Table) -> Any:
        return self.replace(saturation=Quadratic.through((self.E1, self.SE1), (self.E2, self.SE2)))

    @property
    def remarks(self: Any) -> tuple[str, ...]:
        return saturation_remarks("exciter", (self.E1, self.SE1), (self.E2, self.SE2))


class DcExciter(RotatingExciter):
    """A direct-current exciter, which may excite itself."""

    def prepared(self: Any, table: Table) -> Any:
        exciter = super().prepared(table)
        if self.VRMAX:
            return exciter
        ceiling, saturation = max((self.E1, self.SE1), (self.E2, self.SE2))
        highest = (saturation + max(self.KE, 0.0)) * ceiling
        return exciter.replace(VRMAX=highest, VRMIN=-highest)

    def tuned(self: Any, setpoints: dict[str, float]) -> Any:
        return self.replace(KE=setpoints["KE"]) if setpoints.get("KE") else self

    def commutator(self: Any, blocks: Diagram, regulator: Callable[[Signal], Signal]) -> Signal:
        """The field voltage, which `regulator` takes to give VR. A KE of 0 is set so that VR is 0 at rest."""
        field = blocks.state("Efd", 2.0)
        drive = regulator(field.value)
        self_excitation = self.KE
        if blocks.holds(self.KE == 0):
            self_excitation = blocks.setpoint("KE")
            blocks.zero_at_rest(drive)
        field.integrate(
            (drive - self_excitation * field.value - self.saturation.extra(field.value)) / self.TE
        )
        return field.value


class AcExciter(RotatingExciter):
    """An alternator with a rectifier."""

    def alternator(
        self: Any, blocks: Diagram, signals: Signals, regulator: Callable[[Signal], Signal]
    ) -> Signal:
        """The field voltage. `regulator` takes VFE, the exciter's own field current, and gives VR."""
        voltage = blocks.state("VE", 3.0 + 2 * self.KC)
        own_current = (
            self.KE * voltage.value + self.saturation.extra(voltage.value) + self.KD * signals.field_current
        )
        voltage.integrate((regulator(own_current) - own_current) / self.TE)
        return rectified(voltage.value, self.KC * signals.field_current)
