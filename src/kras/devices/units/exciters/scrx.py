"""The exciter SCRX."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.sexs import SEXS
from kras.devices.units.parts import Signals, choice, unused


class SCRX(SEXS):
    """A static exciter that is fed from the terminals, or from a source of its own."""

    model = "SCRX"
    compared_with = "OpenIPSL's equations"

    CSWITCH: float = choice("0 if fed from the terminals, 1 if not")
    rc_rfd: float = unused("it matters only for a negative field current")

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        regulated = super().field_voltage(blocks, signals)
        return regulated if blocks.holds(self.CSWITCH == 1) else regulated * signals.terminal_voltage
