"""GGOV1, the general governor of GE, most used for gas turbines.

Its load limiter is a limit on the valve here, and its acceleration limiter is idle near a steady state.
"""

from kras.devices.units.arithmetic import Signal, clip
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import Governor, Signals, choice, number, seconds, unused


class GGOV1(Governor):
    """A PID governor with droop, an actuator, and a turbine or an engine."""

    model = "GGOV1"
    compared_with = "OpenIPSL's equations"

    Rselect: float = choice(
        "droop on: 1 electrical power, -1 the valve, -2 the governor's output, 0 nothing", (-2, -1, 0, 1)
    )
    Flag: float = choice("1 if the fuel flow follows the speed")
    R: float = number("droop")
    Tpelec: float = seconds("lag of the power measurement")
    maxerr: float = number("upper limit of the speed error")
    minerr: float = number("lower limit of the speed error")
    Kpgov: float = number("proportional gain")
    Kigov: float = number("integral gain, 1/s")
    Kdgov: float = number("derivative gain")
    Tdgov: float = seconds("lag of the derivative")
    Vmax: float = number("upper limit of the valve")
    Vmin: float = number("lower limit of the valve")
    Tact: float = seconds("lag of the actuator")
    Kturb: float = number("gain of the turbine", "positive")
    Wfnl: float = number("fuel flow at no load")
    Tb: float = seconds("lag of the turbine")
    Tc: float = seconds("its lead")
    Teng: float = seconds("delay of a diesel engine")
    Tfload: float = unused("the load limiter's lag")
    Kpload: float = number("proportional gain of the load limiter")
    Kiload: float = number("its integral gain, 1/s")
    Ldref: float = number("the load that it allows")
    Dm: float = number("damping, where it is positive")
    Ropen: float = number("fastest opening, 1/s")
    Rclose: float = number("fastest closing, 1/s, negative")
    Kimw: float = number("gain of the power controller, 1/s")
    Aset: float = unused("the acceleration limiter")
    Ka: float = unused("the acceleration limiter")
    Ta: float = unused("the acceleration limiter")
    Trate: float = number("the turbine's rating in MW; with 0, the unit's base", "not negative")
    db: float = number("dead band of the speed error", "not negative")
    Tsa: float = unused("the load limiter's lead")
    Tsb: float = unused("the load limiter's lag")
    Rup: float = unused("how fast the load limit may rise")
    Rdown: float = unused("how fast it may fall")

    def torque(self, blocks: Diagram, signals: Signals) -> Signal:
        rating = self.Trate / signals.mva if blocks.holds(self.Trate > 0) else 1.0
        slip = signals.speed_deviation
        power = blocks.lag("Pe", signals.active_power / rating, self.Tpelec)
        reference = blocks.setpoint("Pref") - slip
        if blocks.holds(self.Kimw != 0):
            trim = blocks.state("power_control", 0.0, limits=(-1.1 * self.R, 1.1 * self.R))
            trim.integrate(self.Kimw * (blocks.setpoint("Pmwset") - power))
            blocks.zero_at_rest(trim.value)
            reference = reference + trim.value

        if blocks.holds(self.Rselect == -1):
            valve = blocks.loop(
                lambda stroke: self._actuator(blocks, self._governor(blocks, reference - self.R * stroke))
            )
        elif blocks.holds(self.Rselect == -2):
            valve = self._actuator(
                blocks, blocks.loop(lambda output: self._governor(blocks, reference - self.R * output))
            )
        else:
            valve = self._actuator(blocks, self._governor(blocks, reference - self.Rselect * self.R * power))
        fuel = (1 + slip) * valve if blocks.holds(self.Flag == 1) else valve
        fuel = blocks.delay("delay", fuel, self.Teng)
        turbine = blocks.lead_lag("turbine", self.Kturb * (fuel - self.Wfnl), lead=self.Tc, lag=self.Tb)
        return rating * (turbine - self.Dm * slip if blocks.holds(self.Dm > 0) else turbine)

    def _governor(self, blocks: Diagram, error: Signal) -> Signal:
        error = blocks.limit(blocks.dead_band(error, -self.db, self.db), self.minerr, self.maxerr)
        highest = self.Vmax
        if blocks.holds((self.Kpload != 0) | (self.Kiload != 0)):
            highest = clip(highest, None, self.Ldref / self.Kturb + self.Wfnl)
        control = blocks.proportional_integral(
            "integral", error, proportional=self.Kpgov, integral=self.Kigov, limits=(self.Vmin, highest)
        )
        return control + blocks.washout("derivative", error, gain=self.Kdgov, lag=self.Tdgov)

    def _actuator(self, blocks: Diagram, demand: Signal) -> Signal:
        if blocks.holds(self.Tact == 0):
            return demand
        valve = blocks.state("valve", demand)
        valve.integrate(blocks.limit((demand - valve.value) / self.Tact, self.Rclose, self.Ropen))
        return valve.value
