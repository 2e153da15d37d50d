"""CIM5 and CIM6, induction motors with one cage or two. They differ in their mechanical load."""

import cmath
from typing import Any, NamedTuple, Self

import equinox as eqx

from kras.devices.base import Coordinate
from kras.devices.units.arithmetic import Pair, Signal, exp, log, magnitude, turned
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Motor, choice, number, seconds, unused
from kras.devices.units.saturation import Quadratic, saturation_remarks
from kras.devices.units.terminal import quotient
from kras.tables import Table


def _parallel(first: Signal, second: Signal) -> Signal:
    return first * second / (first + second)


class Circuit(NamedTuple):
    """An equivalent circuit whose cages, each (R, X), all lie across the magnetising reactance."""

    leakage: Signal
    magnetising: Signal
    first: Pair
    second: Pair | None


class InductionMachine(Motor):
    """Its states lie in the frame of its transient voltage, so that it turns with the grid."""

    compared_with = "Its equivalent circuit"

    IT: float = choice("1 if each cage has its own leakage, 2 if X1 is common to both", (1, 2))
    RA: float = number("stator resistance", "not negative")
    XA: float = number("stator leakage reactance", "positive")
    XM: float = number("magnetising reactance", "positive")
    R1: float = number("resistance of cage 1", "positive")
    X1: float = number("its leakage reactance", "positive")
    R2: float = number("resistance of cage 2; 0 for one cage", "not negative")
    X2: float = number("its leakage reactance", "not negative")
    E1: float = number("first point of the saturation curve", "not negative", 0.0)
    SE1: float = number("saturation there", "not negative", 0.0)
    E2: float = number("second point of the saturation curve", "not negative", 0.0)
    SE2: float = number("saturation there", "not negative", 0.0)
    MBASE: float = unused("init takes the device's mva from it")
    PMULT: float = unused("or, with no MBASE, from this times the load's MW")
    H: float = seconds("inertia constant", "positive")
    VI: float = number("below this voltage it trips", default=0.0)
    TI: float = unused("the delay of that relay")
    TB: float = unused("the delay of its breaker")

    saturation: Any = eqx.field(default=None, kw_only=True)

    def prepared(self, table: Table) -> Self:
        if self.IT == 2 and self.R2 and not self.X2:
            table.fail("X2", "with IT = 2, a second cage needs a positive X2")
        return self.replace(saturation=Quadratic.through((self.E1, self.SE1), (self.E2, self.SE2)))

    @property
    def remarks(self) -> tuple[str, ...]:
        return saturation_remarks("motor", (self.E1, self.SE1), (self.E2, self.SE2))

    def load_curve(self, blocks: Diagram, speed: Signal) -> Signal:
        """The load's torque, up to a factor."""
        raise NotImplementedError

    def current(self, blocks: Diagram, voltage: Pair, near: complex, nominal_speed: Signal) -> Pair:
        """What it draws at this voltage. `near` is the voltage at rest."""
        if blocks.holds(self.VI > 0):
            blocks.bound(magnitude(*voltage), self.VI, None, "the voltage at which the motor trips")
        leakage, magnetising, first, second = self._circuit(blocks)
        angle = blocks.state(Coordinate("delta", "rad", "periodic angle"), cmath.phase(near))
        size, speed = blocks.state("E", abs(near)), blocks.state("speed", 1.0)
        mutual = inner_mutual = _parallel(magnetising, first[1])  # X' and X'', less the stator's leakage
        inner = size.value, 0.0
        if second:
            cage = blocks.state("Ek_along", abs(near)), blocks.state("Ek_across", 0.0)
            inner_mutual = _parallel(mutual, second[1])
            share = inner_mutual / mutual
            inner = share * size.value + (1 - share) * cage[0].value, (1 - share) * cage[1].value
        terminal = turned(-angle.value, voltage)
        drawn = quotient((terminal[0] - inner[0], terminal[1] - inner[1]), (self.RA, leakage + inner_mutual))
        reaction = -drawn[1], drawn[0]
        if second:
            damping = size.value - cage[0].value + mutual * reaction[0], mutual * reaction[1] - cage[1].value
            weight = (1 - share) / mutual
            reaction = reaction[0] - weight * damping[0], reaction[1] - weight * damping[1]
        flux = magnitude(*inner)
        saturation = self.saturation.extra(flux) / flux
        rate = nominal_speed * first[0] / (magnetising + first[1])
        along, across = (
            rate * ((magnetising - mutual) * reaction[k] - saturation * inner[k]) for k in (0, 1)
        )
        advance = across / size.value  # of the flux, over the rotor
        size.integrate(along - rate * size.value)
        angle.integrate(advance - nominal_speed * (1 - speed.value))
        if second:
            rate = nominal_speed * second[0] / (mutual + second[1])
            cage[0].integrate(rate * damping[0] + advance * cage[1].value)
            cage[1].integrate(rate * damping[1] - advance * cage[0].value)
        load = blocks.setpoint("Tm") * self.load_curve(blocks, speed.value)
        speed.integrate((inner[0] * drawn[0] + inner[1] * drawn[1] - load) / (2 * self.H))
        return turned(angle.value, drawn)

    def _circuit(self, blocks: Diagram) -> Circuit:
        if blocks.holds(self.R2 == 0):
            return Circuit(self.XA, self.XM, (self.R1, self.X1), None)
        if blocks.holds(self.IT == 1):
            return Circuit(self.XA, self.XM, (self.R1, self.X1), (self.R2, self.X2))
        ratio = self.XM / (self.XM + self.X1)  # of an ideal transformer that moves X1 to the stator's side
        first, second = (ratio**2 * self.R2, ratio**2 * self.X2), (ratio**2 * self.R1, 0.0)
        return Circuit(self.XA + ratio * self.X1, ratio * self.XM, first, second)


class CIM5(InductionMachine):
    """The load's torque goes with a power of the speed."""

    model = "CIM5"

    D: float = number("exponent of the speed")
    TNOM: float = unused("the torque of a motor that is started; this one's is set for rest")

    def load_curve(self, blocks: Diagram, speed: Signal) -> Signal:
        return exp(self.D * log(speed))


class CIM6(InductionMachine):
    """The load's torque goes with A·ω² + B·ω + C0 + D·ω^E."""

    model = "CIM6"

    A: float = number("weight of the speed's square")
    B: float = number("weight of the speed")
    D: float = number("weight of the speed to the power E")
    E: float = number("that exponent")
    C0: float = number("weight of the constant torque")
    TNOM: float = unused("the torque of a motor that is started; this one's is set for rest")

    def load_curve(self, blocks: Diagram, speed: Signal) -> Signal:
        return (self.A * speed + self.B) * speed + self.C0 + self.D * exp(self.E * log(speed))
