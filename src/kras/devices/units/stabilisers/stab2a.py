"""The stabiliser STAB2A."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Signals, Stabiliser, number, seconds


class STAB2A(Stabiliser):
    """ASEA's stabiliser on the electrical power."""

    model = "STAB2A"
    compared_with = "OpenIPSL's equations"

    K2: float = number("gain of each of three washouts")
    T2: float = seconds("their time constant", "positive")
    K3: float = number("gain of the lagging path")
    T3: float = seconds("its lag")
    K4: float = number("gain of the direct path")
    K5: float = number("gain of each of two filters")
    T5: float = seconds("their lag")
    HLIM: float = number("limit of the output", "not negative")

    def output(self, blocks: Diagram, signals: Signals) -> Signal:
        signal = -signals.active_power
        for count in (1, 2, 3):
            signal = blocks.washout(f"pss_washout{count}", signal, gain=self.K2 * self.T2, lag=self.T2)
        signal = blocks.lag("pss_lag", self.K3 * signal, self.T3) + self.K4 * signal
        for count in (1, 2):
            signal = blocks.lag(f"pss_filter{count}", self.K5 * signal, self.T5)
        return blocks.limit(signal, -self.HLIM, self.HLIM)
