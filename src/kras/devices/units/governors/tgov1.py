"""The governor TGOV1."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Governor, Signals, number, seconds


class TGOV1(Governor):
    """A steam turbine with a reheater, and its governor."""

    model = "TGOV1"
    compared_with = "PSS/E traces, ANDES"

    R: float = number("droop", "positive")
    T1: float = seconds("lag of the valve")
    VMAX: float = number("upper limit of the valve")
    VMIN: float = number("lower limit of the valve")
    T2: float = seconds("T2 / T3 is the share of the high-pressure turbine")
    T3: float = seconds("lag of the reheater")
    Dt: float = number("damping of the turbine", default=0.0)

    def torque(self, blocks: Diagram, signals: Signals) -> Signal:
        demand = blocks.setpoint("Pref", signals.power_at_rest) - signals.speed_deviation / self.R
        valve = blocks.lag("valve", demand, self.T1, limits=(self.VMIN, self.VMAX))
        return blocks.lead_lag("reheat", valve, lead=self.T2, lag=self.T3) - self.Dt * signals.speed_deviation
