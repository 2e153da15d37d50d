"""The governor IEESGO."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Governor, Signals, number, seconds


class IEESGO(Governor):
    """The IEEE standard governor, with a steam turbine of three stages."""

    model = "IEESGO"
    compared_with = "ANDES"

    T1: float = seconds("lag of the controller")
    T2: float = seconds("its lead")
    T3: float = seconds("lag of the governor")
    T4: float = seconds("lag of the steam inlet")
    T5: float = seconds("lag of the reheater")
    T6: float = seconds("lag of the crossover")
    K1: float = number("gain, the inverse of the droop")
    K2: float = number("share after the reheater")
    K3: float = number("share of that after the crossover")
    PMAX: float = number("upper limit of the power")
    PMIN: float = number("lower limit of the power")

    def torque(self, blocks: Diagram, signals: Signals) -> Signal:
        measured = blocks.lag("controller", self.K1 * signals.speed_deviation, self.T1)
        correction = blocks.lead_lag("governor", measured, lead=self.T2, lag=self.T3)
        inlet = blocks.lag(
            "inlet",
            blocks.limit(blocks.setpoint("Pref", signals.power_at_rest) - correction, self.PMIN, self.PMAX),
            self.T4,
        )
        reheated = blocks.lag("reheat", self.K2 * inlet, self.T5)
        return (
            (1 - self.K2) * inlet
            + (1 - self.K3) * reheated
            + blocks.lag("crossover", self.K3 * reheated, self.T6)
        )
