"""REECC1, the electrical control of a battery."""

from kras.devices.units.arithmetic import Pair, Signal
from kras.devices.units.converters.common import CurrentTables
from kras.devices.units.converters.reecb1 import REECB1
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import number, unused


class REECC1(CurrentTables, REECB1):
    """As REECB1, but it can also charge, and its current limits follow the voltage."""

    model = "REECC1"
    compared_with = "Its transfer function"

    T: float = unused("the time in which it discharges")
    SOCini: float = number("state of charge")
    SOCmax: float = number("at this it cannot charge")
    SOCmin: float = number("at this it cannot discharge")

    @property
    def remarks(self) -> tuple[str, ...]:
        return ("The battery's state of charge stays at SOCini",)

    def active_range(self, blocks: Diagram, most: Signal) -> Pair:
        full, empty = blocks.holds(self.SOCini >= self.SOCmax), blocks.holds(self.SOCini <= self.SOCmin)
        return 0.0 if full else -most, 0.0 if empty else most
