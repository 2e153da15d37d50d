"""The governor HYGOV."""

from kras.devices.units.arithmetic import Signal, if_below
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Governor, Signals, number, seconds

_LEAK = 1e-6  # keeps the head defined at a closed gate


class HYGOV(Governor):
    """A hydro turbine with a rigid water column, and its governor with transient droop."""

    model = "HYGOV"
    compared_with = "PSS/E traces"

    R: float = number("permanent droop")
    r: float = number("transient droop", "positive")
    Tr: float = seconds("reset time", "positive")
    Tf: float = seconds("lag of the filter", "positive")
    Tg: float = seconds("lag of the gate")
    VELM: float = number("fastest motion of the gate, 1/s", "positive")
    GMAX: float = number("upper limit of the gate")
    GMIN: float = number("lower limit of the gate")
    TW: float = seconds("starting time of the water", "positive")
    At: float = number("gain of the turbine", "positive")
    Dturb: float = number("damping of the turbine")
    qNL: float = number("flow at no load")

    def torque(self, blocks: Diagram, signals: Signals) -> Signal:
        opening = signals.power_at_rest / self.At + self.qNL
        error = blocks.state("error", 0.0)
        desired = blocks.state("desired_gate", opening, limits=(self.GMIN, self.GMAX))
        unfiltered = (
            blocks.setpoint("nref", self.R * opening) - signals.speed_deviation - self.R * desired.value
        )
        error.follow(unfiltered, self.Tf)
        speed = ((unfiltered - error.value) / self.Tf + error.value / self.Tr) / self.r
        desired.integrate(blocks.limit(speed, -self.VELM, self.VELM))
        gate = blocks.lag("gate", desired.value, self.Tg)
        flow = blocks.state("flow", opening)
        head = ((flow.value + _LEAK) / (gate + _LEAK)) ** 2
        # A gate below zero occurs only past its limit, in a unit that draws power. Its water must still
        # settle.
        flow.integrate(if_below(gate, -_LEAK, -1.0, 1.0) * (1 - head) / self.TW)
        return self.At * head * (flow.value - self.qNL) - self.Dturb * gate * signals.speed_deviation
