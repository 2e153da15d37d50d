"""WTTQA1, the torque control of a wind turbine."""

from kras.devices.units.arithmetic import Pair, Signal
from kras.devices.units.converters.common import controller
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import WECC_GUIDE, Signals, TorqueControl, choice, number, seconds


class WTTQA1(TorqueControl):
    """The torque rises when the turbine is too fast or, with TFLAG = 1, when it gives too little power."""

    model = "WTTQA1"
    source = WECC_GUIDE
    compared_with = "Its transfer function"

    TFLAG: float = choice("1 to control the power, 0 the speed")
    Kpp: float = number("proportional gain")
    Kip: float = number("integral gain, 1/s")
    Tp: float = seconds("lag of the power measurement")
    Twref: float = seconds("lag of the speed reference")
    Temax: float = number("upper limit of the torque")
    Temin: float = number("its lower limit")
    p1: float = number("power at point 1 of the speed's curve")
    spd1: float = number("speed there")
    p2: float = number("power at point 2")
    spd2: float = number("speed there")
    p3: float = number("power at point 3")
    spd3: float = number("speed there")
    p4: float = number("power at point 4")
    spd4: float = number("speed there")
    TRATE: float = number("the base of these values, MW; 0 for the plant's", "not negative")

    def references(self, blocks: Diagram, signals: Signals, wanted: Signal) -> Pair:
        """For the electrical control's power, and for the speed."""
        scale = signals.mva / self.TRATE if blocks.holds(self.TRATE != 0) else 1.0
        power = blocks.lag("torque_power", scale * signals.active_power, self.Tp)
        curve = [(self.p1, self.spd1), (self.p2, self.spd2), (self.p3, self.spd3), (self.p4, self.spd4)]
        wanted_speed = 1.0  # a curve of zeros means none
        if blocks.holds(sum(speed**2 for _, speed in curve) != 0):
            wanted_speed = blocks.lag("speed_reference", blocks.curve(power, curve), self.Twref)
        speed = signals.turbine_speed
        error = (scale * wanted - power) / speed if blocks.holds(self.TFLAG == 1) else speed - wanted_speed
        torque = controller(blocks, "torque", error, self.Kpp, self.Kip, (self.Temin, self.Temax))
        return torque * speed / scale, wanted_speed
