"""The stabiliser IEEEST."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Signals, Stabiliser, choice, elsewhere, number, seconds
from kras.devices.units.stabilisers.common import INPUTS, cut_out, measured, washout_or_lag


class IEEEST(Stabiliser):
    """The IEEE stabiliser with one input: a filter, two lead-lags and a washout."""

    model = "IEEEST"
    compared_with = "PSS/E traces, ANDES"

    ICS: float = choice(INPUTS, range(7))
    IB: float = elsewhere("a bus to measure at")
    A1: float = number("first denominator of the filter, the term in s")
    A2: float = number("and in s²")
    A3: float = number("second denominator, the term in s")
    A4: float = number("and in s²")
    A5: float = number("numerator, the term in s")
    A6: float = number("and in s²")
    T1: float = seconds("lead 1")
    T2: float = seconds("lag 1")
    T3: float = seconds("lead 2")
    T4: float = seconds("lag 2")
    T5: float = seconds("gain of the washout")
    T6: float = seconds("lag of the washout")
    KS: float = number("gain")
    LSMAX: float = number("upper limit of the output")
    LSMIN: float = number("lower limit of the output")
    VCU: float = number("it is off above this voltage")
    VCL: float = number("and below this one")

    def output(self, blocks: Diagram, signals: Signals) -> Signal:
        denominator = [
            self.A1 + self.A3,
            self.A2 + self.A4 + self.A1 * self.A3,
            self.A1 * self.A4 + self.A2 * self.A3,
            self.A2 * self.A4,
        ]
        signal = blocks.transfer(
            "pss_filter", measured(blocks, signals, self.ICS, "pss_rate"), [self.A5, self.A6], denominator
        )
        signal = blocks.lead_lag("pss_lead1", signal, lead=self.T1, lag=self.T2)
        signal = blocks.lead_lag("pss_lead2", signal, lead=self.T3, lag=self.T4)
        signal = washout_or_lag(blocks, "pss_washout", self.KS * signal, self.T5, self.T6)
        return cut_out(
            blocks, blocks.limit(signal, self.LSMIN, self.LSMAX), signals.terminal_voltage, self.VCL, self.VCU
        )
