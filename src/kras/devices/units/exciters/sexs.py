"""The exciter SEXS."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import voltage_error
from kras.devices.units.parts import Exciter, Signals, number, seconds


class SEXS(Exciter):
    """The simplified excitation system: a lead-lag, then a limited lag."""

    model = "SEXS"
    compared_with = "PSS/E traces, ANDES"

    TA_TB: float = number("the lead over the lag", "not negative")
    TB: float = seconds("lag")
    K: float = number("gain", "positive")
    TE: float = seconds("lag of the exciter")
    EMIN: float = number("lower limit of the field voltage")
    EMAX: float = number("upper limit of the field voltage")

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        error = voltage_error(blocks, signals, 0.0)
        regulated = blocks.lead_lag("Vll", error, lead=self.TA_TB * self.TB, lag=self.TB)
        return blocks.lag("Efd", self.K * regulated, self.TE, limits=(self.EMIN, self.EMAX))
