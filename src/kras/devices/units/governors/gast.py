"""The governor GAST."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Governor, Signals, number, seconds


class GAST(Governor):
    """A gas turbine, whose exhaust temperature limits its fuel."""

    model = "GAST"
    compared_with = "PSS/E traces, ANDES"

    R: float = number("droop", "positive")
    T1: float = seconds("lag of the valve")
    T2: float = seconds("lag of the fuel system")
    T3: float = seconds("lag of the exhaust temperature")
    AT: float = number("load limit at the ambient temperature")
    KT: float = number("gain of the temperature limiter")
    VMAX: float = number("upper limit of the valve")
    VMIN: float = number("lower limit of the valve")
    Dturb: float = number("damping of the turbine")

    def torque(self, blocks: Diagram, signals: Signals) -> Signal:
        demand = blocks.setpoint("Pref", signals.power_at_rest) - signals.speed_deviation / self.R

        def turbine(fuel: Signal) -> Signal:
            load_limit = self.AT + self.KT * (self.AT - blocks.lag("exhaust", fuel, self.T3))
            valve = blocks.lag(
                "valve", blocks.limit(demand, None, load_limit), self.T1, limits=(self.VMIN, self.VMAX)
            )
            return blocks.lag("fuel", valve, self.T2)

        return blocks.loop(turbine) - self.Dturb * signals.speed_deviation
