"""The control of active and reactive current that the electrical controls share."""

from collections.abc import Callable
from typing import Any

from kras.devices.units.arithmetic import Pair, Signal, clip, sqrt
from kras.devices.units.diagram import Diagram, Limits
from kras.devices.units.parts import ElectricalControl, Signals, number


class CurrentControl(ElectricalControl):
    """The diagram that REECA1, REECB1 and REECC1 have in common."""

    def ordered_power(self, blocks: Diagram, signals: Signals, reference: Signal) -> Signal:
        """What the power order follows."""
        return reference

    def active_range(self, blocks: Diagram, most: Signal) -> Pair:
        """The least and the largest active current."""
        return 0.0, most

    def injection(self, blocks: Diagram, voltage: Signal) -> Signal:
        """The reactive current that is added in proportion to the voltage's error."""
        return 0.0

    def ceilings(self: Any, blocks: Diagram, voltage: Signal) -> Pair:
        """The largest active and reactive current, each taken alone."""
        return self.Imax, self.Imax

    def commands(self: Any, blocks: Diagram, signals: Signals, active: Signal, reactive: Signal) -> Pair:
        # In a dip, or above Vup, the control freezes and follows other rules.
        terminal = blocks.limit(signals.terminal_voltage, self.Vdip, self.Vup)
        voltage = blocks.lag("Vm", terminal, self.Trv)
        if blocks.holds(self.PFFLAG == 1):
            blocks.zero_at_rest(reactive)
            reactive = blocks.lag("Pe", signals.active_power, self.Tp) * blocks.setpoint("tan_phi")
            if blocks.holds(signals.power_at_rest == 0):
                reactive = reactive + blocks.setpoint("Q0")
        reactive_current = self._reactive_current(blocks, signals, reactive, voltage) + self.injection(
            blocks, voltage
        )
        active = self.ordered_power(blocks, signals, active)
        signals.power_order = blocks.lag("Pord", active, self.Tpord, limits=(self.PMIN, self.PMAX))
        active_current = signals.power_order / voltage
        most_active, most_reactive = self.ceilings(blocks, voltage)
        return within_capacity(
            blocks,
            (active_current, reactive_current),
            self.Imax,
            (most_active, most_reactive),
            blocks.holds(self.PQFLAG == 1),
            lambda most: self.active_range(blocks, most),
        )

    def _reactive_current(
        self: Any, blocks: Diagram, signals: Signals, reference: Signal, voltage: Signal
    ) -> Signal:
        if blocks.holds(self.QFLAG == 0):
            return blocks.lag("Iq_order", reference / voltage, self.Tiq)
        limits = self.VMIN, self.VMAX
        if blocks.holds(self.VFLAG == 1):
            error = blocks.limit(reference, self.QMin, self.QMax) - signals.reactive_power
            if blocks.holds(self.Kqi == 0):
                blocks.zero_at_rest(error)
                wanted = blocks.limit(self.Kqp * error + blocks.setpoint("Vbias", 1.0), *limits)
            else:
                wanted = blocks.proportional_integral(
                    "Q_integral", error, proportional=self.Kqp, integral=self.Kqi, limits=limits
                )
        else:
            blocks.zero_at_rest(reference)
            wanted = blocks.limit(reference + blocks.setpoint("Vbias", 1.0), *limits)
        return blocks.proportional_integral(
            "V_integral",
            wanted - voltage,
            proportional=self.Kvp,
            integral=self.Kvi,
            limits=(-self.Imax, self.Imax),
        )


class CurrentTables(CurrentControl):
    """Current limits that depend on the voltage, each through four points."""

    Vq1: float = number("voltage at point 1 of the reactive current's limit", default=0.0)
    Iq1: float = number("the limit there", default=0.0)
    Vq2: float = number("voltage at point 2 of the reactive current's limit", default=0.0)
    Iq2: float = number("the limit there", default=0.0)
    Vq3: float = number("voltage at point 3 of the reactive current's limit", default=0.0)
    Iq3: float = number("the limit there", default=0.0)
    Vq4: float = number("voltage at point 4 of the reactive current's limit", default=0.0)
    Iq4: float = number("the limit there", default=0.0)
    Vp1: float = number("voltage at point 1 of the active current's limit", default=0.0)
    Ip1: float = number("the limit there", default=0.0)
    Vp2: float = number("voltage at point 2 of the active current's limit", default=0.0)
    Ip2: float = number("the limit there", default=0.0)
    Vp3: float = number("voltage at point 3 of the active current's limit", default=0.0)
    Ip3: float = number("the limit there", default=0.0)
    Vp4: float = number("voltage at point 4 of the active current's limit", default=0.0)
    Ip4: float = number("the limit there", default=0.0)

    def ceilings(self, blocks: Diagram, voltage: Signal) -> Pair:
        active = [(self.Vp1, self.Ip1), (self.Vp2, self.Ip2), (self.Vp3, self.Ip3), (self.Vp4, self.Ip4)]
        reactive = [(self.Vq1, self.Iq1), (self.Vq2, self.Iq2), (self.Vq3, self.Iq3), (self.Vq4, self.Iq4)]
        return self._ceiling(blocks, voltage, active), self._ceiling(blocks, voltage, reactive)

    def _ceiling(self: Any, blocks: Diagram, voltage: Signal, table: list[Pair]) -> Signal:
        """A table of zeros means that there is none."""
        if blocks.holds(sum(current**2 for _, current in table) == 0):
            return self.Imax
        return clip(blocks.curve(voltage, table), None, self.Imax)


def within_capacity(
    blocks: Diagram,
    wanted: Pair,
    capacity: Signal,
    ceilings: Pair,
    active_first: bool,
    active_range: Callable[[Signal], Pair],
) -> Pair:
    """The active and the reactive current. One comes first, and the other has what is left."""

    def left_beside(current: Signal, ceiling: Signal) -> Signal:
        return clip(sqrt(clip(capacity**2 - current**2, 1e-12, None)), None, ceiling)

    (active, reactive), (most_active, most_reactive) = wanted, ceilings
    if active_first:
        active = blocks.limit(active, *active_range(most_active))
        left = left_beside(active, most_reactive)
        return active, blocks.limit(reactive, -left, left)
    reactive = blocks.limit(reactive, -most_reactive, most_reactive)
    return blocks.limit(active, *active_range(left_beside(reactive, most_active))), reactive


def voltage_support(control: Any, blocks: Diagram, voltage: Signal, is_given: Signal) -> Signal:
    """The reactive current that Kqv adds for an error of the voltage. Vref0 `is_given`, or set for rest."""
    if blocks.holds(control.Kqv == 0):
        return 0.0
    if blocks.holds(is_given):  # the error need not lie in its dead band then
        error = control.Vref0 - voltage
        error = error - clip(error, control.dbd1, control.dbd2)
    else:
        error = blocks.setpoint("Vref0", 1.0) - voltage
        blocks.zero_at_rest(error)
        error = blocks.dead_band(error, control.dbd1, control.dbd2)
    return blocks.limit(control.Kqv * error, control.Iql1, control.Iqh1)


def following(
    blocks: Diagram,
    lag: Signal,
    commands: Callable[[Signal, Signal], Pair],
    most_active: Signal | None = None,
    ramp: Signal | None = None,
) -> None:
    """Lets the active and the reactive current follow what `commands` wants while they flow."""
    if blocks.holds(lag == 0):
        wanted = [0.0]

        def reactive_loop(active: Signal, reactive: Signal) -> Signal:
            wanted[0], result = commands(active, reactive)
            return result

        def active_loop(active: Signal) -> Signal:
            blocks.loop(lambda reactive: reactive_loop(active, reactive))
            return blocks.limit(wanted[0], None, most_active)

        blocks.loop(active_loop)
        return
    active = blocks.state("Ip", 0.5, limits=(None, most_active))
    reactive = blocks.state("Iq", 0.0)
    wanted_active, wanted_reactive = commands(active.value, reactive.value)
    if ramp is None:
        active.follow(wanted_active, lag)
    else:
        active.integrate(blocks.limit((wanted_active - active.value) / lag, -ramp, ramp))
    reactive.follow(wanted_reactive, lag)


def controller(
    blocks: Diagram, name: str, error: Signal, proportional: Signal, integral: Signal, limits: Limits
) -> Signal:
    """A PI controller. With no integral gain, its integrator keeps the value that it has at rest."""
    if blocks.holds(integral != 0):
        return blocks.proportional_integral(
            name, error, proportional=proportional, integral=integral, limits=limits
        )
    blocks.zero_at_rest(error)
    return blocks.limit(proportional * error + blocks.setpoint(name), *limits)
