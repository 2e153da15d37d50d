"""WTPTA1, the pitch control of a wind turbine."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.converters.common import controller
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import WECC_GUIDE, PitchControl, number, seconds


class WTPTA1(PitchControl):
    """Two PI controllers add up. At rest the one on the speed gives the whole pitch."""

    model = "WTPTA1"
    source = WECC_GUIDE
    compared_with = "Its transfer function"

    Kiw: float = number("integral gain on the speed, degrees/s")
    Kpw: float = number("proportional gain on it, degrees")
    Kic: float = number("integral gain on the power order, degrees/s")
    Kpc: float = number("proportional gain on it, degrees")
    Kcc: float = number("weight of the power order in the speed's error")
    Tp: float = seconds("lag of the blades")
    TetaMax: float = number("largest pitch, degrees")
    TetaMin: float = number("least pitch, degrees")
    RTetaMax: float = number("how fast it may rise, degrees/s")
    RTetaMin: float = number("how fast it may fall, degrees/s, negative")

    def angle(self, blocks: Diagram, speed_error: Signal, power_error: Signal, at_rest: Signal) -> Signal:
        """The blades' pitch, in degrees."""
        limits = self.TetaMin, self.TetaMax
        error = speed_error + self.Kcc * power_error
        wanted = controller(blocks, "pitch_speed", error, self.Kpw, self.Kiw, limits)
        blocks.zero_at_rest(wanted - at_rest)
        if blocks.holds((self.Kic != 0) | (self.Kpc != 0)):
            compensation = controller(blocks, "pitch_power", power_error, self.Kpc, self.Kic, limits)
            blocks.zero_at_rest(compensation)
            wanted = wanted + compensation
        if blocks.holds(self.Tp == 0):
            return blocks.limit(wanted, *limits)
        pitch = blocks.state("pitch", at_rest, limits)
        pitch.integrate(blocks.limit((wanted - pitch.value) / self.Tp, self.RTetaMin, self.RTetaMax))
        return pitch.value
