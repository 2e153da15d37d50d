"""GENTPJ, WECC's type J machine, in which saturation scales every inductance."""

from collections.abc import Callable
from typing import Self

from kras.devices.units.arithmetic import Pair, Signal, magnitude, sqrt
from kras.devices.units.diagram import Diagram
from kras.devices.units.machines.subtransient import SubtransientMachine
from kras.devices.units.parts import from_network, number, seconds
from kras.devices.units.stator import Stator
from kras.tables import Table

# The saturation depends on the currents, and they on it. Each pass leaves a fifth of the error or less,
# even with S12 = 0.6 and Kis = 0.15.
_PASSES = 12


class GENTPJ(SubtransientMachine):
    """Its saturation follows the air-gap flux plus Kis times the current. With Kis = 0 it is GENTPF."""

    model = "GENTPJ"
    source = "WECC's specification of GENTPJ"
    compared_with = "OpenIPSL's equations"

    Td0: float = seconds("T'd0", "positive")
    Td02: float = seconds("T''d0", "positive")
    Tq0: float = seconds("T'q0")
    Tq02: float = seconds("T''q0", "positive")
    H: float = seconds("inertia constant", "positive")
    D: float = number("damping, torque per speed")
    xd: float = number("synchronous reactance of the d axis", "positive")
    xq: float = number("synchronous reactance of the q axis", "positive")
    xd1: float = number("transient reactance of the d axis", "positive")
    xq1: float = number("transient reactance of the q axis; with Tq0 = 0, 0 stands for xq", "not negative")
    xd2: float = number("subtransient reactance of the d axis", "positive")
    xq2: float = number("subtransient reactance of the q axis", "positive")
    xl: float = number("leakage reactance", "not negative")
    S10: float = number("saturation at a flux of 1.0", "not negative", 0.0)
    S12: float = number("saturation at a flux of 1.2", "not negative", 0.0)
    Kis: float = number("weight of the current in the saturation", "not negative", 0.0)
    ra: float = from_network("stator resistance", "not negative", 0.0)

    def prepared(self, table: Table) -> Self:
        if not self.Tq0 and self.xq1 not in (0, self.xq):
            table.fail(
                "Tq0", "Tq0 is 0, which leaves no transient winding on the q axis, so xq1 must equal xq"
            )
        if not (self.xd2 < self.xd1 and self.xq2 < (self.xq1 if self.Tq0 else self.xq)):
            table.fail("xd2", "each subtransient reactance must be less than its transient one")
        return super().prepared(table)

    def draw(self, blocks: Diagram, stator: Stator, field_voltage: Callable[[Signal], Signal]) -> None:
        field, d_damper, q_damper = blocks.state("Eq"), blocks.state("Eq2"), blocks.state("Ed2", 0.0)
        winding = None if blocks.holds(self.Tq0 == 0) else blocks.state("Ed", 0.0)
        ed, eq = q_damper.value, d_damper.value
        on_d, on_q = self._saturation_factors(blocks, stator, ed, eq)
        id, iq = stator.connect(ed, eq, *self._subtransient(on_d, on_q))
        field_current = on_d * (
            field.value + (self.xd - self.xd1) / (self.xd1 - self.xd2) * (field.value - eq)
        )
        field.integrate((field_voltage(field_current) - field_current) / self.Td0)
        d_damper.integrate((on_d * (field.value - eq) - (self.xd1 - self.xd2) * id) / self.Td02)
        transient, xq1 = (winding.value, self.xq1) if winding else (0.0, self.xq)
        q_damper.integrate((on_q * (transient - ed) + (xq1 - self.xq2) * iq) / self.Tq02)
        if winding:
            current = transient + (self.xq - xq1) / (xq1 - self.xq2) * (transient - ed)
            winding.integrate(-on_q * current / self.Tq0)

    def _subtransient(self, on_d: Signal, on_q: Signal) -> Pair:
        return self.xl + (self.xd2 - self.xl) / on_d, self.xl + (self.xq2 - self.xl) / on_q

    def _saturation_factors(self, blocks: Diagram, stator: Stator, ed: Signal, eq: Signal) -> Pair:
        """What divides the inductances of the d axis, and of the q axis."""
        factors: Pair = (1.0, 1.0)
        if blocks.holds(self.saturation.gain == 0):
            return factors
        by_current = blocks.holds(self.Kis != 0)
        for _ in range(_PASSES):
            xd, xq = self._subtransient(*factors)
            id, iq = stator.currents(ed, eq, xd, xq)
            flux = magnitude(eq - (xd - self.xl) * id, ed + (xq - self.xl) * iq)
            if by_current:
                flux = flux + self.Kis * sqrt(id * id + iq * iq + 1e-12)
            saturation = self.saturation.extra(flux) / flux
            factors = 1 + saturation, 1 + self.xq / self.xd * saturation
        return factors
