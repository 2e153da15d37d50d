"""The plant model REGCA1."""

from kras.devices.units.arithmetic import Pair, Signal, clip, if_below
from kras.devices.units.converters.common import following
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import WECC_GUIDE, Controls, Converter, choice, number, seconds, unused
from kras.devices.units.terminal import Terminal


class REGCA1(Converter):
    """The converter of a wind or solar plant: a current source with a short lag."""

    model = "REGCA1"
    source = WECC_GUIDE
    compared_with = "PSS/E traces"
    obeys = ("electrical", "plant", "drive_train", "aerodynamics", "pitch", "torque")

    Lvplsw: float = choice("1 if the active current is limited at low voltage")
    Tg: float = seconds("lag of the currents")
    Rrpwr: float = unused("how fast the active current may recover")
    Brkpt: float = number("the voltage below which that limit acts")
    Zerox: float = number("the voltage at which it allows no current")
    Lvpl1: float = number("the current that it allows at Brkpt")
    Volim: float = number("the voltage above which reactive current is taken back")
    Lvpnt1: float = number("the voltage below which the active current is scaled down")
    Lvpnt0: float = number("the voltage at which that leaves none")
    Iolim: float = unused("the limit of the current that is taken back")
    Tfltr: float = unused("the lag of the low-voltage limit")
    Khv: float = number("gain of the reactive current that is taken back")
    Iqrmax: float = unused("how fast the reactive current may rise")
    Iqrmin: float = unused("how fast it may fall")
    Accel: float = unused("a setting of PSS/E's solver")

    def draw(self, blocks: Diagram, terminal: Terminal, controls: Controls) -> None:
        voltage = terminal.bus_voltage
        highest = None
        if blocks.holds((self.Lvplsw == 1) & (self.Brkpt > self.Zerox)):
            ramp = self.Lvpl1 * clip(voltage - self.Zerox, 0.0, None) / (self.Brkpt - self.Zerox)
            highest = if_below(voltage, self.Brkpt, ramp, 1e3)
        scaling = 1.0
        if blocks.holds(self.Lvpnt1 > self.Lvpnt0):
            scaling = clip((voltage - self.Lvpnt0) / (self.Lvpnt1 - self.Lvpnt0), 0.0, 1.0)
        taken_back = self.Khv * clip(voltage - self.Volim, 0.0, None)

        def commands(active: Signal, reactive: Signal) -> Pair:
            return controls.commands(blocks, terminal.injecting(scaling * active, reactive - taken_back))

        following(blocks, self.Tg, commands, highest)
