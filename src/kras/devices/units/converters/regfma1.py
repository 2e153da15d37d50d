"""REGFM_A1, the grid-forming inverter with droop control: a voltage behind an impedance."""

from kras.devices.base import Coordinate
from kras.devices.units.arithmetic import Pair, Signal, clip, sqrt, turned
from kras.devices.units.converters.common import controller
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Controls, Converter, Signals, choice, from_network, number, seconds
from kras.devices.units.terminal import Terminal

_RESET_SECONDS = 1e-3  # in which an overload integrator stops at zero


class REGFMA1(Converter):
    """Its region ends where its overload controls or its current limit begin. In a simulation they act."""

    model = "REGFMA1"
    source = "PNNL's specification of REGFM_A1"
    compared_with = "PSS/E traces"
    obeys = ("plant",)

    Vflag: float = choice("1 to hold the terminal voltage, 0 the internal one")
    QVflag: float = choice("1 if a plant controller moves Vref, 0 if Qref")
    TPf: float = seconds("lag of the active power's measurement")
    TQf: float = seconds("lag of the reactive power's measurement", "positive")
    TVf: float = seconds("lag of the voltage's measurement")
    Imax: float = number("largest current", "positive")
    Emax: float = number("upper limit of the internal voltage")
    Emin: float = number("its lower limit")
    Pmax: float = number("upper limit of the active power")
    Pmin: float = number("its lower limit")
    Qmax: float = number("upper limit of the reactive power")
    Qmin: float = number("its lower limit")
    mp: float = number("droop of the frequency", "positive")
    mq: float = number("droop of the voltage")
    kppmax: float = number("proportional gain against an active overload", "not negative")
    kipmax: float = number("integral gain against it, 1/s", "not negative")
    kpqmax: float = number("proportional gain against a reactive overload", "not negative")
    kiqmax: float = number("integral gain against it, 1/s", "not negative")
    kpv: float = number("proportional gain on voltage")
    kiv: float = number("integral gain on it, 1/s")
    XL: float = from_network("coupling reactance", "positive")
    ra: float = from_network("coupling resistance", "not negative", 0.0)

    @classmethod
    def fitted(cls, values: list[str]) -> tuple[list[str], str]:
        if len(values) != len(cls.record()) - 1:
            return values, ""
        return [values[0], "0", *values[1:]], "A REGFMA1 with one flag has the older form, and QVflag is 0"

    def draw(self, blocks: Diagram, terminal: Terminal, controls: Controls) -> None:
        angle = blocks.state(Coordinate("delta", "rad", "periodic angle"), terminal.angle_at_rest)

        def control(size: Signal) -> Signal:
            current = terminal.driven_by(turned(angle.value, (size, 0.0)), (self.ra, self.XL))
            signals = terminal.carrying(self._clamped(blocks, current))
            active, reactive = controls.references(blocks, signals)
            power = blocks.lag("Pm", signals.active_power, self.TPf)
            relief = _overload(blocks, "P", power, (self.Pmin, self.Pmax), self.kppmax, self.kipmax)
            angle.integrate(signals.nominal_speed * (self.mp * (active - power) + relief))
            return self._internal_voltage(blocks, signals, reactive)

        blocks.loop(control)

    def _clamped(self, blocks: Diagram, current: Pair) -> Pair:
        square = current[0] ** 2 + current[1] ** 2
        blocks.bound(square, None, self.Imax**2, "the inverter's Imax")
        if not blocks.simulating:
            return current
        factor = self.Imax / sqrt(clip(square, self.Imax**2, None))
        return factor * current[0], factor * current[1]

    def _internal_voltage(self, blocks: Diagram, signals: Signals, reference: Signal) -> Signal:
        power = blocks.lag("Qm", signals.reactive_power, self.TQf)
        wanted = blocks.setpoint("Vref", 1.0)
        wanted = wanted + _overload(blocks, "Q", power, (self.Qmin, self.Qmax), self.kpqmax, self.kiqmax)
        if blocks.holds(self.QVflag == 1):
            blocks.zero_at_rest(reference)
            wanted = wanted + reference - self.mq * power
        else:
            blocks.zero_at_rest(reference - power)
            wanted = wanted + self.mq * (reference - power)
        if blocks.holds(self.Vflag == 0):
            return blocks.limit(wanted, self.Emin, self.Emax)
        error = wanted - blocks.lag("Vm", signals.terminal_voltage, self.TVf)
        return controller(blocks, "E", error, self.kpv, self.kiv, (self.Emin, self.Emax))


def _overload(
    blocks: Diagram, name: str, power: Signal, limits: Pair, proportional: Signal, integral: Signal
) -> Signal:
    """What pushes the power back between its limits. Each side has a PI controller that idles at zero."""
    if blocks.holds(proportional + integral == 0):
        return 0.0
    blocks.bound(power, *limits, f"the inverter's {name}min or {name}max")
    relief = 0.0
    for side, sign, excess in (("min", 1, limits[0] - power), ("max", -1, power - limits[1])):
        state = blocks.state(f"{name}{side}_integral", 0.0)
        rate = -state.value / _RESET_SECONDS
        if blocks.simulating:
            rate = clip(integral * excess, rate, None)
            relief = relief + sign * clip(proportional * excess + state.value, 0.0, None)
        state.integrate(rate)
    return relief
