"""STAB1, a stabiliser on the speed, with a washout and two lead-lags."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Signals, Stabiliser, number, seconds


class STAB1(Stabiliser):
    """Its record gives the gain and the leads as ratios to their lags."""

    model = "STAB1"
    compared_with = "PSS/E traces"

    K_T: float = number("gain above the washout's frequency")
    T: float = seconds("washout")
    T1_T3: float = number("lead 1 over its lag")
    T3: float = seconds("lag 1")
    T2_T4: float = number("lead 2 over its lag")
    T4: float = seconds("lag 2")
    HLIM: float = number("limit of the output, both ways")

    def output(self, blocks: Diagram, signals: Signals) -> Signal:
        signal = blocks.washout("pss_washout", signals.speed_deviation, gain=self.K_T * self.T, lag=self.T)
        signal = blocks.lead_lag("pss_lead1", signal, lead=self.T1_T3 * self.T3, lag=self.T3)
        signal = blocks.lead_lag("pss_lead2", signal, lead=self.T2_T4 * self.T4, lag=self.T4)
        return blocks.limit(signal, -self.HLIM, self.HLIM)
