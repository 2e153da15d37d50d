"""The governor IEEEG1."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Governor, Signals, elsewhere, number, seconds, unused

_SHARES_TOLERANCE = 0.011  # three shares of 0.33 make a whole


class IEEEG1(Governor):
    """The 1981 IEEE type 1 steam turbine with up to four stages, and its governor."""

    model = "IEEEG1"
    compared_with = "ANDES"

    JBUS: float = elsewhere("the bus of a second machine on the same steam", "machine")
    M: float = unused("the id of that machine")
    K: float = number("gain, the inverse of the droop")
    T1: float = seconds("lag of the governor")
    T2: float = seconds("its lead")
    T3: float = seconds("lag of the servo", "positive")
    Uo: float = number("fastest opening, 1/s")
    Uc: float = number("fastest closing, 1/s, negative")
    PMAX: float = number("upper limit of the valve")
    PMIN: float = number("lower limit of the valve")
    T4: float = seconds("lag of stage 1")
    K1: float = number("its share of this shaft")
    K2: float = unused("a second shaft")
    T5: float = seconds("lag of stage 2")
    K3: float = number("its share of this shaft")
    K4: float = unused("a second shaft")
    T6: float = seconds("lag of stage 3")
    K5: float = number("its share of this shaft")
    K6: float = unused("a second shaft")
    T7: float = seconds("lag of stage 4")
    K7: float = number("its share of this shaft")
    K8: float = unused("a second shaft")

    @property
    def remarks(self) -> tuple[str, ...]:
        if abs(self.K1 + self.K3 + self.K5 + self.K7 - 1) <= _SHARES_TOLERANCE:
            return ()
        return (
            "The turbine's K1, K3, K5 and K7 do not add up to 1. They are taken as given, as in PSS/E's "
            "diagram, so their sum multiplies the governor's gain and limits; ANDES would rescale them",
        )

    def torque(self, blocks: Diagram, signals: Signals) -> Signal:
        return self.turbine(blocks, self.valve(blocks, signals, signals.speed_deviation))

    def valve(self, blocks: Diagram, signals: Signals, speed_error: Signal) -> Signal:
        correction = blocks.lead_lag("governor", self.K * speed_error, lead=self.T2, lag=self.T1)
        valve = blocks.state("valve", signals.power_at_rest, limits=(self.PMIN, self.PMAX))
        error = blocks.setpoint("Pref", signals.power_at_rest) - correction - valve.value
        valve.integrate(blocks.limit(error / self.T3, self.Uc, self.Uo))
        return valve.value

    def turbine(self, blocks: Diagram, steam: Signal) -> Signal:
        stages = (self.T4, self.K1), (self.T5, self.K3), (self.T6, self.K5), (self.T7, self.K7)
        total = 0.0
        for count, (lag, share) in enumerate(stages, start=1):
            steam = blocks.lag(f"stage{count}", steam, lag)
            total = total + share * steam
        return total
