"""WTDTA1, the drive train of a wind turbine, with one mass or two."""

import math
from typing import NamedTuple, Self

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram, State
from kras.devices.units.parts import WECC_GUIDE, DriveTrain, number, seconds
from kras.tables import Table


class Shaft(NamedTuple):
    """The two speeds and the shaft's torque. One mass has one speed for both, and no torque."""

    rotor: State
    generator: State
    torque: State | None


class WTDTA1(DriveTrain):
    """Freq1 is in Hz, as in PSS/E. ANDES takes that number as rad/s."""

    model = "WTDTA1"
    source = WECC_GUIDE
    compared_with = "ANDES"

    H: float = seconds("inertia constant of the whole", "positive")
    DAMP: float = number("damping of the generator, torque per speed")
    Htfrac: float = number("the rotor's share of the inertia; 0 for one mass", "not negative")
    Freq1: float = number("the shaft's natural frequency, Hz", "not negative")
    Dshaft: float = number("damping of the shaft")

    @classmethod
    def fitted(cls, values: list[str]) -> tuple[list[str], str]:
        if len(values) != 4 or values[2].strip("0.+-Ee"):
            return values, ""
        return [*values, "0"], "A WTDTA1 with one mass lacks Dshaft, which it does not need"

    def prepared(self, table: Table) -> Self:
        if self.Htfrac and not (self.Htfrac < 1 and self.Freq1):
            table.fail("Htfrac", "two masses need Htfrac below 1, and a positive Freq1")
        return self

    def shaft(self, blocks: Diagram) -> Shaft:
        """Declares its states."""
        generator = blocks.state("generator_speed", 1.0)
        if blocks.holds(self.Htfrac == 0):
            return Shaft(generator, generator, None)
        return Shaft(blocks.state("rotor_speed", 1.0), generator, blocks.state("shaft_torque", 0.5))

    def turn(self, shaft: Shaft, mechanical_power: Signal, electrical_power: Signal) -> None:
        """Gives its states their rates."""
        rotor, generator = shaft.rotor.value, shaft.generator.value
        driving = mechanical_power / rotor
        braking = electrical_power / generator + self.DAMP * (generator - 1)
        if shaft.torque is None:
            shaft.generator.integrate((driving - braking) / (2 * self.H))
            return
        passed = shaft.torque.value + self.Dshaft * (rotor - generator)
        shaft.rotor.integrate((driving - passed) / (2 * self.H * self.Htfrac))
        shaft.generator.integrate((passed - braking) / (2 * self.H * (1 - self.Htfrac)))
        stiffness = 2 * self.H * self.Htfrac * (1 - self.Htfrac) * (2 * math.pi * self.Freq1) ** 2
        shaft.torque.integrate(stiffness * (rotor - generator))
