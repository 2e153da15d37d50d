"""The control of active and reactive current that REECA1 and REECB1 share."""

from typing import Any

from kras.devices.units.arithmetic import Pair, Signal, clip, sqrt
from kras.devices.units.diagram import Diagram
from kras.devices.units.parts import ElectricalControl, Signals


class CurrentControl(ElectricalControl):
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
        active_current = blocks.lag("Pord", active, self.Tpord, limits=(self.PMIN, self.PMAX)) / voltage
        most_active, most_reactive = self.ceilings(blocks, voltage)
        if blocks.holds(self.PQFLAG == 1):
            active_current = blocks.limit(active_current, 0.0, most_active)
            left = self._left_beside(active_current, most_reactive)
            return active_current, blocks.limit(reactive_current, -left, left)
        reactive_current = blocks.limit(reactive_current, -most_reactive, most_reactive)
        left = self._left_beside(reactive_current, most_active)
        return blocks.limit(active_current, 0.0, left), reactive_current

    def _left_beside(self: Any, current: Signal, ceiling: Signal) -> Signal:
        return clip(sqrt(clip(self.Imax**2 - current**2, 1e-12, None)), None, ceiling)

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
