"""REPCA1, the controller of a whole plant's voltage or reactive power, and of its response to frequency."""

from kras.devices.units.arithmetic import Pair, Signal, magnitude
from kras.devices.units.converters.common import controller
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import (
    WECC_GUIDE,
    PlantControl,
    Signals,
    choice,
    elsewhere,
    number,
    seconds,
    unused,
)


class REPCA1(PlantControl):
    """The plant controller of WECC's second-generation renewable models."""

    model = "REPCA1"
    source = WECC_GUIDE
    compared_with = "PSS/E traces"

    IBUS: float = elsewhere("a bus whose voltage to control")
    FROM: float = elsewhere("a branch whose flow to measure", "flow")
    TO: float = elsewhere("a branch whose flow to measure", "flow")
    CKT: float = unused("that branch's circuit")
    VCFlag: float = choice("1 for line drop compensation, 0 for droop")
    RefFlag: float = choice("1 to control voltage, 0 reactive power")
    Fflag: float = choice("1 to respond to frequency")
    Tfltr: float = seconds("lag of the measurement")
    Kp: float = number("proportional gain")
    Ki: float = number("integral gain, 1/s")
    Tft: float = seconds("lead of the output")
    Tfv: float = seconds("lag of the output")
    Vfrz: float = unused("the voltage below which the integrator freezes")
    Rc: float = number("resistance of the compensation")
    Xc: float = number("its reactance")
    Kc: float = number("droop")
    emax: float = number("upper limit of the error")
    emin: float = number("its lower limit")
    dbd1: float = number("lower end of its dead band")
    dbd2: float = number("upper end of its dead band")
    Qmax: float = number("upper limit of the output")
    Qmin: float = number("its lower limit")
    Kpg: float = number("proportional gain on power")
    Kig: float = number("integral gain on it, 1/s")
    Tp: float = seconds("lag of the power measurement")
    fdbd1: float = number("lower end of the frequency's dead band")
    fdbd2: float = number("its upper end")
    femax: float = number("upper limit of the power error")
    femin: float = number("its lower limit")
    Pmax: float = number("upper limit of the power reference")
    Pmin: float = number("its lower limit")
    Tg: float = seconds("lag of the power reference")
    Ddn: float = number("droop for a high frequency")
    Dup: float = number("droop for a low frequency")

    def references(self, blocks: Diagram, signals: Signals) -> Pair:
        return self._active(blocks, signals), self._reactive(blocks, signals)

    def _reactive(self, blocks: Diagram, signals: Signals) -> Signal:
        if blocks.holds(self.RefFlag == 0):
            name = "Qref"
            measured = signals.reactive_power
        elif blocks.holds(self.VCFlag == 0):
            name = "Vref"
            measured = signals.terminal_voltage + self.Kc * signals.reactive_power
        else:
            (real, imaginary), voltage = signals.current, signals.voltage
            drop = self.Rc * real - self.Xc * imaginary, self.Rc * imaginary + self.Xc * real
            name = "Vref"
            measured = magnitude(voltage[0] - drop[0], voltage[1] - drop[1])
        error = blocks.setpoint(name, measured) - blocks.lag("plant_measured", measured, self.Tfltr)
        error = blocks.limit(blocks.dead_band(error, self.dbd1, self.dbd2), self.emin, self.emax)
        control = controller(blocks, "plant_Q", error, self.Kp, self.Ki, (self.Qmin, self.Qmax))
        return blocks.lead_lag("plant_lead", control, lead=self.Tft, lag=self.Tfv)

    def _active(self, blocks: Diagram, signals: Signals) -> Signal:
        reference = blocks.setpoint("Pref", signals.power_at_rest)
        if blocks.holds(self.Fflag == 0):
            return reference
        error = reference - blocks.lag("plant_power", signals.active_power, self.Tp)
        if blocks.holds((self.Ddn != 0) | (self.Dup != 0)):
            fall = -signals.bus_frequency(blocks)
            error = error + blocks.dead_band(fall, self.fdbd1, self.fdbd2, slopes=(self.Ddn, self.Dup))
        error = blocks.limit(error, self.femin, self.femax)
        control = controller(blocks, "plant_P", error, self.Kpg, self.Kig, (self.Pmin, self.Pmax))
        return blocks.lag("plant_order", control, self.Tg)
