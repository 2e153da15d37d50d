"""The inputs and the cut-out that several stabilisers share."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Signals

INPUTS = "1 speed, 2 bus frequency, 3 electrical power, 4 accelerating power, 5 voltage, 6 its rate"
_RATE_LAG = 0.02  # s


def measured(blocks: Diagram, signals: Signals, code: Signal, name: str) -> Signal:
    """The input with this code. `name` is for a state that it may need."""
    if blocks.holds(code == 1):
        return signals.speed_deviation
    if blocks.holds(code == 2):
        return signals.bus_frequency(blocks)
    if blocks.holds(code == 3):
        return signals.active_power
    if blocks.holds(code == 4):
        return signals.mechanical_power - signals.active_power
    if blocks.holds(code == 5):
        return signals.terminal_voltage
    if blocks.holds(code == 6):
        blocks.remark(f"The voltage's rate of change is measured with a lag of {_RATE_LAG:g} s")
        return blocks.washout(name, signals.terminal_voltage, gain=1.0, lag=_RATE_LAG)
    return 0.0


def washout_or_lag(blocks: Diagram, name: str, signal: Signal, gain: Signal, lag: Signal) -> Signal:
    """s·gain / (1 + s·lag), in which a gain of 0 stands for a numerator of 1."""
    if blocks.holds(gain == 0):
        return blocks.lag(name, signal, lag)
    return blocks.washout(name, signal, gain=gain, lag=lag)


def cut_out(blocks: Diagram, output: Signal, voltage: Signal, low: Signal, high: Signal) -> Signal:
    """The stabiliser is off while the voltage is outside these. A limit of 0 is none."""
    ends = [end if blocks.holds(end != 0) else None for end in (low, high)]
    return (
        output
        if ends[0] is None and ends[1] is None
        else blocks.while_between(voltage, ends[0], ends[1], output)
    )
