"""The stabiliser ST2CUT."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Signals, Stabiliser, choice, elsewhere, number, seconds
from kras.devices.units.stabilisers.common import INPUTS, cut_out, measured, washout_or_lag


class ST2CUT(Stabiliser):
    """A stabiliser with two inputs, a washout and three lead-lags."""

    model = "ST2CUT"
    compared_with = "ANDES"

    ICS1: float = choice(INPUTS, range(7))
    IB1: float = elsewhere("a bus to measure at")
    ICS2: float = choice(INPUTS, range(7))
    IB2: float = elsewhere("a bus to measure at")
    K1: float = number("gain of the first input")
    K2: float = number("gain of the second input")
    T1: float = seconds("lag of the first input")
    T2: float = seconds("lag of the second input")
    T3: float = seconds("gain of the washout")
    T4: float = seconds("lag of the washout")
    T5: float = seconds("lead 1")
    T6: float = seconds("lag 1")
    T7: float = seconds("lead 2")
    T8: float = seconds("lag 2")
    T9: float = seconds("lead 3")
    T10: float = seconds("lag 3")
    LSMAX: float = number("upper limit of the output")
    LSMIN: float = number("lower limit of the output")
    VCU: float = number("it is off when the voltage has risen by this")
    VCL: float = number("or has changed by this, a negative number")

    def output(self, blocks: Diagram, signals: Signals) -> Signal:
        first = blocks.lag("pss_input1", self.K1 * measured(blocks, signals, self.ICS1, "pss_rate1"), self.T1)
        second = blocks.lag(
            "pss_input2", self.K2 * measured(blocks, signals, self.ICS2, "pss_rate2"), self.T2
        )
        signal = washout_or_lag(blocks, "pss_washout", first + second, self.T3, self.T4)
        signal = blocks.lead_lag("pss_lead1", signal, lead=self.T5, lag=self.T6)
        signal = blocks.lead_lag("pss_lead2", signal, lead=self.T7, lag=self.T8)
        signal = blocks.lead_lag("pss_lead3", signal, lead=self.T9, lag=self.T10)
        watched = self.watched(blocks, signals.terminal_voltage)
        return cut_out(blocks, blocks.limit(signal, self.LSMIN, self.LSMAX), watched, self.VCL, self.VCU)

    def watched(self, blocks: Diagram, voltage: Signal) -> Signal:
        """What VCL and VCU apply to: the voltage's change."""
        change = voltage - blocks.setpoint("V0", voltage)
        blocks.zero_at_rest(change)
        return change
