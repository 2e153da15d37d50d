"""PSS2A and PSS2B, the IEEE stabilisers that form the integral of accelerating power from two inputs."""

import itertools

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import STANDARD
from kras.devices.units.parts import Signals, Stabiliser, choice, elsewhere, number, seconds
from kras.devices.units.stabilisers.common import INPUTS, measured, washout_or_lag


class DualInput(Stabiliser):
    """The filters and the two lead-lags that PSS2A and PSS2B share."""

    source = STANDARD
    compared_with = "PSS/E traces"

    ICS1: float = choice(INPUTS, range(7))
    REMBUS1: float = elsewhere("a bus to measure at")
    ICS2: float = choice(INPUTS, range(7))
    REMBUS2: float = elsewhere("a bus to measure at")
    M: float = choice("lags in each ramp-tracking filter", range(9))
    N: float = choice("ramp-tracking filters", range(9))
    Tw1: float = seconds("first washout of input 1")
    Tw2: float = seconds("second washout of input 1")
    T6: float = seconds("lag of input 1")
    Tw3: float = seconds("first washout of input 2")
    Tw4: float = seconds("second washout of input 2")
    T7: float = seconds("lag of input 2")
    Ks2: float = number("gain of input 2")
    Ks3: float = number("its gain into the ramp-tracking filter")
    T8: float = seconds("lead of that filter")
    T9: float = seconds("its lag")
    Ks1: float = number("gain")
    T1: float = seconds("lead 1")
    T2: float = seconds("lag 1")
    T3: float = seconds("lead 2")
    T4: float = seconds("lag 2")

    def bounded(self, blocks: Diagram, number: int, signal: Signal) -> Signal:
        """Input 1 or 2 within its limits."""
        return signal

    def shaped(self, blocks: Diagram, signals: Signals) -> Signal:
        """The signal after the second lead-lag."""
        first = self.bounded(blocks, 1, measured(blocks, signals, self.ICS1, "pss_rate1"))
        first = self._washed(blocks, first, {1: self.Tw1, 2: self.Tw2})
        second = self.bounded(blocks, 2, measured(blocks, signals, self.ICS2, "pss_rate2"))
        second = self._washed(blocks, second, {3: self.Tw3, 4: self.Tw4})
        first = blocks.lag("pss_input1", first, self.T6)
        second = blocks.lag("pss_input2", self.Ks2 * second, self.T7)
        tracked = first + self.Ks3 * second
        filters, lags = (sum(blocks.holds(count > k) for k in range(8)) for count in (self.N, self.M))
        for stage, k in itertools.product(range(filters), range(lags)):
            tracked = blocks.lead_lag(
                f"pss_ramp{stage * lags + k + 1}", tracked, lead=0.0 if k else self.T8, lag=self.T9
            )
        signal = blocks.lead_lag("pss_lead1", self.Ks1 * (tracked - second), lead=self.T1, lag=self.T2)
        return blocks.lead_lag("pss_lead2", signal, lead=self.T3, lag=self.T4)

    def _washed(self, blocks: Diagram, signal: Signal, washouts: dict[int, Signal]) -> Signal:
        for count, time in washouts.items():
            signal = washout_or_lag(blocks, f"pss_washout{count}", signal, time, time)
        return signal


class PSS2A(DualInput):
    """The form of 1992."""

    model = "PSS2A"

    VSTMAX: float = number("upper limit of the output")
    VSTMIN: float = number("lower limit of the output")

    def output(self, blocks: Diagram, signals: Signals) -> Signal:
        return blocks.limit(self.shaped(blocks, signals), self.VSTMIN, self.VSTMAX)


class PSS2B(DualInput):
    """The form of 2005, with limits on its inputs and a third lead-lag."""

    model = "PSS2B"

    T10: float = seconds("lead 3")
    T11: float = seconds("lag 3")
    VS1MAX: float = number("upper limit of input 1")
    VS1MIN: float = number("its lower limit")
    VS2MAX: float = number("upper limit of input 2")
    VS2MIN: float = number("its lower limit")
    VSTMAX: float = number("upper limit of the output")
    VSTMIN: float = number("lower limit of the output")

    def bounded(self, blocks: Diagram, number: int, signal: Signal) -> Signal:
        limits = (self.VS1MIN, self.VS1MAX) if number == 1 else (self.VS2MIN, self.VS2MAX)
        return blocks.limit(signal, *limits)

    def output(self, blocks: Diagram, signals: Signals) -> Signal:
        signal = blocks.lead_lag("pss_lead3", self.shaped(blocks, signals), lead=self.T10, lag=self.T11)
        return blocks.limit(signal, self.VSTMIN, self.VSTMAX)
