"""The machine GENROU."""

from collections.abc import Callable
from typing import Self

from kras.devices.units.arithmetic import Signal, magnitude
from kras.devices.units.diagram import Diagram
from kras.devices.units.machines.subtransient import DirectAxis, SubtransientMachine
from kras.devices.units.parts import from_network, number, seconds
from kras.devices.units.stator import Stator
from kras.tables import Table


class GENROU(SubtransientMachine):
    """The round-rotor machine, with quadratic saturation on both axes."""

    model = "GENROU"
    compared_with = "PSS/E traces, ANDES"
    released_order = ("Eq", "Ed", "psi_d", "psi_q")

    Td0: float = seconds("T'd0", "positive")
    Td02: float = seconds("T''d0", "positive")
    Tq0: float = seconds("T'q0")
    Tq02: float = seconds("T''q0", "positive")
    H: float = seconds("inertia constant", "positive")
    D: float = number("damping, torque per speed")
    xd: float = number("synchronous reactance of the d axis", "positive")
    xq: float = number("synchronous reactance of the q axis", "positive")
    xd1: float = number("transient reactance of the d axis", "positive")
    xq1: float = number("transient reactance of the q axis", "positive")
    xd2: float = number("subtransient reactance of both axes", "positive")
    xl: float = number("leakage reactance", "not negative")
    S10: float = number("saturation at a flux of 1.0", "not negative", 0.0)
    S12: float = number("saturation at a flux of 1.2", "not negative", 0.0)
    ra: float = from_network("stator resistance", "not negative", 0.0)

    def prepared(self, table: Table) -> Self:
        if not self.xl < self.xq1:
            table.fail("xq1", "xq1 must exceed xl")
        if not self.Tq0 and self.xq1 != self.xq:
            table.fail(
                "Tq0", "Tq0 is 0, which leaves no transient winding on the q axis, so xq1 must equal xq"
            )
        return super().prepared(table)

    def draw(self, blocks: Diagram, stator: Stator, field_voltage: Callable[[Signal], Signal]) -> None:
        d_axis = DirectAxis(self, blocks)
        winding = None if blocks.holds(self.Tq0 == 0) else blocks.state("Ed", 0.0)
        damper = blocks.state("psi_q", 0.0)
        transient = winding.value if winding else 0.0
        leakage = self.xq1 - self.xl
        share = (self.xd2 - self.xl) / leakage
        ed = share * transient + (1 - share) * damper.value
        id, iq = stator.connect(ed, d_axis.flux, self.xd2)
        flux = magnitude(ed, d_axis.flux)
        saturation = self.saturation.extra(flux) / flux
        d_axis.drive(id, saturation * d_axis.flux, field_voltage)
        damping = transient - damper.value + leakage * iq
        damper.integrate(damping / self.Tq02)
        if winding:
            reaction = (self.xq - self.xq1) * (iq - (self.xq1 - self.xd2) / leakage**2 * damping)
            weaker = (self.xq - self.xl) / (self.xd - self.xl)
            winding.follow(reaction - saturation * weaker * ed, self.Tq0)
        elif blocks.holds(self.S12 != 0):
            blocks.remark("With Tq0 = 0 the machine's q axis does not saturate")
