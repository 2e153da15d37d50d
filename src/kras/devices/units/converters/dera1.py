"""DERA1, many small inverters behind one bus, with all their controls."""

import math

from kras.devices.units.arithmetic import Pair, Signal
from kras.devices.units.converters.common import controller, following, voltage_support, within_capacity
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Controls, Converter, Signals, choice, number, seconds, unused
from kras.devices.units.terminal import Terminal

_AFTER_A_TRIP = "it matters only once inverters trip"


class DERA1(Converter):
    """Where inverters would begin to trip, its region ends. In a simulation none trip."""

    model = "DERA1"
    source = "EPRI's specification of DER_A"
    compared_with = "PSS/E traces"

    PfFlag: float = choice("1 to hold the power factor, 0 the reactive power")
    FreqFlag: float = choice("1 to respond to frequency")
    PQFlag: float = choice("1 if active current comes first, 0 if reactive")
    GenFlag: float = choice("1 for generators, 0 for storage, which can also charge")
    VtripFlag: float = choice("1 if they trip on voltage")
    FtripFlag: float = choice("1 if they trip on frequency")
    Trv: float = seconds("lag of the voltage measurement")
    Trf: float = seconds("lag of the frequency measurement")
    dbd1: float = number("lower end of the voltage error's dead band")
    dbd2: float = number("its upper end")
    Kqv: float = number("gain of the added reactive current")
    Vref0: float = number("its reference; with 0 or less, the voltage at the power flow")
    Tp: float = seconds("lag of the power measurement")
    Tiq: float = seconds("lag of the reactive current")
    Ddn: float = number("droop for a high frequency")
    Dup: float = number("droop for a low frequency")
    fdbd1: float = number("lower end of the frequency's dead band")
    fdbd2: float = number("its upper end")
    femax: float = number("upper limit of the power error")
    femin: float = number("its lower limit")
    PMAX: float = number("upper limit of the power order")
    PMIN: float = number("its lower limit")
    dPmax: float = unused("how fast the power order may rise")
    dPmin: float = unused("how fast it may fall")
    Tpord: float = seconds("lag of the power order")
    Kpg: float = number("proportional gain on power")
    Kig: float = number("integral gain on it, 1/s")
    Imax: float = number("largest current", "positive")
    vl0: float = unused("the low voltage at which all have tripped")
    vl1: float = number("below this voltage they begin to trip")
    vh0: float = unused("the high voltage at which all have tripped")
    vh1: float = number("above this voltage they begin to trip")
    tvl0: float = unused(_AFTER_A_TRIP)
    tvl1: float = unused(_AFTER_A_TRIP)
    tvh0: float = unused(_AFTER_A_TRIP)
    tvh1: float = unused(_AFTER_A_TRIP)
    Vrfrac: float = unused(_AFTER_A_TRIP)
    fl: float = number("below this frequency they trip, Hz")
    fh: float = number("and above this one, Hz")
    tfl: float = unused(_AFTER_A_TRIP)
    tfh: float = unused(_AFTER_A_TRIP)
    Tg: float = seconds("lag of the currents")
    rrpwr: float = number("how fast the active current may change, 1/s; 0 for no limit", "not negative")
    Tv: float = unused(_AFTER_A_TRIP)
    Vpr: float = unused("the voltage below which they do not trip on frequency")
    Iqh1: float = number("upper limit of the added reactive current")
    Iql1: float = number("its lower limit")

    def draw(self, blocks: Diagram, terminal: Terminal, controls: Controls) -> None:
        ramp = self.rrpwr if blocks.holds(self.rrpwr > 0) else None
        following(blocks, self.Tg, lambda *flow: self._commands(blocks, terminal.injecting(*flow)), ramp=ramp)

    def _commands(self, blocks: Diagram, signals: Signals) -> Pair:
        voltage = blocks.lag("Vm", signals.terminal_voltage, self.Trv)
        if blocks.holds(self.VtripFlag == 1):
            _until_it_trips(blocks, voltage, self.vl1, self.vh1, "voltage")
        order, measured = self._power(blocks, signals)
        if blocks.holds((self.PfFlag == 1) & (signals.power_at_rest != 0)):
            reference = measured * blocks.setpoint("tan_phi")
        else:
            reference = blocks.setpoint("Qref")
        reactive = blocks.lag("Iq_order", reference / voltage, self.Tiq)
        reactive = reactive + voltage_support(self, blocks, voltage, self.Vref0 > 0)
        stores = blocks.holds(self.GenFlag == 0)
        return within_capacity(
            blocks,
            (order / voltage, reactive),
            self.Imax,
            (self.Imax, self.Imax),
            blocks.holds(self.PQFlag == 1),
            lambda most: (-most if stores else 0.0, most),
        )

    def _power(self, blocks: Diagram, signals: Signals) -> Pair:
        """The power order, and its measurement: what is fed back is the order, not the power."""
        reference = blocks.setpoint("Pref", signals.power_at_rest)
        limits = self.PMIN, self.PMAX
        responds, trips = blocks.holds(self.FreqFlag == 1), blocks.holds(self.FtripFlag == 1)
        if responds or trips:
            deviation = blocks.lag("frequency", signals.bus_frequency(blocks), self.Trf)
        if trips:
            hertz = signals.nominal_speed / (2 * math.pi)
            _until_it_trips(blocks, 1 + deviation, self.fl / hertz, self.fh / hertz, "frequency")
        if not responds:
            order = blocks.lag("Pord", reference, self.Tpord, limits)
            return order, blocks.lag("Pe", order, self.Tp)
        reference = reference + blocks.dead_band(-deviation, self.fdbd1, self.fdbd2, (self.Ddn, self.Dup))
        measured = [0.0]

        def control(order: Signal) -> Signal:
            measured[0] = blocks.lag("Pe", order, self.Tp)
            error = blocks.limit(reference - measured[0], self.femin, self.femax)
            wanted = controller(blocks, "P_integral", error, self.Kpg, self.Kig, limits)
            return blocks.lag("Pord", wanted, self.Tpord, limits)

        return blocks.loop(control), measured[0]


def _until_it_trips(blocks: Diagram, signal: Signal, low: Signal, high: Signal, what: str) -> None:
    """All in per unit. A level that would trip the inverters at the nominal value cannot be meant."""
    ends = low if blocks.holds(low < 1) else None, high if blocks.holds(high > 1) else None
    if any(end is None for end in ends):
        blocks.remark(
            f"A {what} at which inverters trip is on the wrong side of the nominal one, and is ignored"
        )
    if any(end is not None for end in ends):
        blocks.bound(signal, *ends, f"the {what} at which the inverters trip")
