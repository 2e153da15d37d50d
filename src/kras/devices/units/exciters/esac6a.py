"""The exciter ESAC6A."""

from kras.devices.units.arithmetic import Signal
from kras.devices.units.diagram import Diagram
from kras.devices.units.exciters.common import STANDARD, AcExciter, voltage_error
from kras.devices.units.parts import Signals, number, seconds


class ESAC6A(AcExciter):
    """The IEEE type AC6A system: an alternator whose regulator is fed from the terminals."""

    model = "ESAC6A"
    source = STANDARD
    compared_with = "Dynawo's equations"

    TR: float = seconds("lag of the voltage measurement")
    KA: float = number("gain of the regulator", "positive")
    TA: float = seconds("lag of the regulator")
    TK: float = seconds("lead of the regulator")
    TB: float = seconds("lag before the regulator")
    TC: float = seconds("lead before the regulator")
    VAMAX: float = number("upper limit of the amplifier")
    VAMIN: float = number("lower limit of the amplifier")
    VRMAX: float = number("upper limit of the regulator")
    VRMIN: float = number("lower limit of the regulator")
    TE: float = seconds("time constant of the exciter", "positive")
    VFELIM: float = number("where the field current limiter begins")
    KH: float = number("gain of that limiter")
    VHMAX: float = number("its largest output")
    TH: float = seconds("its lag")
    TJ: float = seconds("its lead")
    KC: float = number("loading of the rectifier", "not negative")
    KD: float = number("demagnetising factor")
    KE: float = number("exciter constant")
    E1: float = number("first point of the saturation curve", "not negative", 0.0)
    SE1: float = number("saturation there", "not negative", 0.0)
    E2: float = number("second point of the saturation curve", "not negative", 0.0)
    SE2: float = number("saturation there", "not negative", 0.0)

    def field_voltage(self, blocks: Diagram, signals: Signals) -> Signal:
        voltage = signals.terminal_voltage

        def regulator(own_current: Signal) -> Signal:
            amplified = blocks.lead_lag(
                "VA", self.KA * voltage_error(blocks, signals, self.TR), lead=self.TK, lag=self.TA
            )
            control = blocks.limit(
                blocks.lead_lag("Vll", amplified, lead=self.TC, lag=self.TB), self.VAMIN, self.VAMAX
            )
            excess = blocks.clip(self.KH * (own_current - self.VFELIM), 0.0, self.VHMAX)
            control = control - blocks.lead_lag("VH", excess, lead=self.TJ, lag=self.TH)
            return blocks.limit(control, self.VRMIN * voltage, self.VRMAX * voltage)

        return self.alternator(blocks, signals, regulator)
