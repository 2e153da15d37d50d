"""WSIEG1, WECC's form of IEEEG1, with a dead band, backlash and a valve curve."""

import math

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.governors.ieeeg1 import IEEEG1
from kras.devices.units.parts import Signals, choice, number, unused

_OUT_OF_REACH = 1e3


class WSIEG1(IEEEG1):
    """IEEEG1 with a dead band before its valve, and backlash and a curve after it."""

    model = "WSIEG1"
    compared_with = "OpenIPSL's equations"

    db1: float = number("dead band of the speed, Hz", "not negative")
    err: float = unused("hysteresis at the edge of the dead band")
    db2: float = number("backlash of the valve, MW", "not negative")
    GV1: float = number("opening at point 1 of the valve curve")
    PGV1: float = number("power there")
    GV2: float = number("opening at point 2 of the valve curve")
    PGV2: float = number("power there")
    GV3: float = number("opening at point 3 of the valve curve")
    PGV3: float = number("power there")
    GV4: float = number("opening at point 4 of the valve curve")
    PGV4: float = number("power there")
    GV5: float = number("opening at point 5 of the valve curve")
    PGV5: float = number("power there")
    IBLOCK: float = choice(
        "a limit of 0 moves to the initial power: 1 the lower, 2 the upper, 3 both", (0, 1, 2, 3)
    )

    def torque(self, blocks: Diagram, signals: Signals) -> Signal:
        band = self.db1 * (2 * math.pi) / signals.nominal_speed
        at_its_floor = blocks.holds(((self.IBLOCK == 1) | (self.IBLOCK == 3)) & (self.PMIN == 0))
        at_its_ceiling = blocks.holds((self.IBLOCK >= 2) & (self.PMAX == 0))
        servo = self.replace(PMAX=_OUT_OF_REACH) if at_its_ceiling else self
        valve = servo.valve(blocks, signals, blocks.dead_band(signals.speed_deviation, -band, band))
        if at_its_floor or at_its_ceiling:
            blocks.remark("IBLOCK moves a limit of the governor's valve to where the valve is at rest")
            valve = blocks.limit_at_rest(valve, lower=at_its_floor, upper=at_its_ceiling)
        if blocks.holds(self.db2 != 0):
            blocks.remark("Backlash holds the governor's valve in a small disturbance")
            valve = blocks.backlash(valve, self.db2 / signals.mva)
        return self.turbine(blocks, self._steam(blocks, valve))

    def _steam(self, blocks: Diagram, valve: Signal) -> Signal:
        """Straight lines between the points that rise. Outside them, and with none, the slope is 1."""
        given = [
            (self.GV1, self.PGV1),
            (self.GV2, self.PGV2),
            (self.GV3, self.PGV3),
            (self.GV4, self.PGV4),
            (self.GV5, self.PGV5),
        ]
        excess = [(opening, power - opening) for opening, power in given]
        return valve + blocks.curve(valve, [(0.0, 0.0), *excess])
