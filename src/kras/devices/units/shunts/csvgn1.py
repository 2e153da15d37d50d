"""CSVGN1, a thyristor-controlled reactor beside a fixed capacitor."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import ShuntControl, Signals, number, seconds


class CSVGN1(ShuntControl):
    """The reactor's size is the device's MVA base."""

    model = "CSVGN1"
    compared_with = "PSS/E traces"

    K: float = number("gain", "positive")
    T1: float = seconds("lead 1")
    T2: float = seconds("lead 2")
    T3: float = seconds("lag 1")
    T4: float = seconds("lag 2")
    T5: float = seconds("lag of the thyristors")
    RMIN: float = number("least that the reactor draws, Mvar")
    VMAX: float = number("upper limit of the regulator")
    VMIN: float = number("its lower limit")
    CBASE: float = number("the capacitor, Mvar")

    def susceptance(self, blocks: Diagram, signals: Signals) -> Signal:
        signal = self.K * (signals.terminal_voltage - blocks.setpoint("Vref", 1.0))
        # The longer lead goes with the longer lag, so that no lead is left without one.
        leads = (self.T1, self.T2) if blocks.holds(self.T1 >= self.T2) else (self.T2, self.T1)
        lags = (self.T3, self.T4) if blocks.holds(self.T3 >= self.T4) else (self.T4, self.T3)
        for count, (lead, lag) in enumerate(zip(leads, lags, strict=True), start=1):
            signal = blocks.lead_lag(f"lead{count}", signal, lead=lead, lag=lag)
        signal = blocks.limit(signal, self.VMIN, self.VMAX)
        reactor = blocks.lag("reactor", signal, self.T5, limits=(self.RMIN / signals.mva, 1.0))
        return self.CBASE / signals.mva - reactor
