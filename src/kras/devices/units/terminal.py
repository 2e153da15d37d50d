"""The terminal of a converter or a compensator, behind its step-up transformer if it has one."""

import numpy as np

from kras.devices.units.arithmetic import Pair, Signal, magnitude, sqrt
from kras.devices.units.signals import Signals


class Terminal:
    """Each method says what the device is to the grid, and returns what it then measures.

    Phasors are in the network's frame. `current` is that of the last call.
    """

    def __init__(
        self,
        bus: Pair,
        step_up: tuple[Signal, Signal, Signal] | None,
        near: tuple[complex, complex],
        nominal_speed: Signal,
        mva: Signal,
    ) -> None:
        self._bus = bus
        self._line = step_up[:2] if step_up else None
        self._power_at_rest = (near[0] * near[1].conjugate()).real
        self._sizes = nominal_speed, mva
        self.angle_at_rest = float(np.angle(near[0]))
        self.bus_voltage = magnitude(*bus)
        self.current: Pair = (0.0, 0.0)

    def injecting(self, active: Signal, reactive: Signal) -> Signals:
        """A current that keeps its place beside the terminal's voltage."""
        bus = terminal = self._bus
        size = self.bus_voltage
        if self._line:  # the drop along the terminal voltage, and across it
            r, x = self._line
            along = r * active + x * reactive
            across = x * active - r * reactive
            in_phase = sqrt(self.bus_voltage**2 - across**2)
            size = along + in_phase
            factor = size / self.bus_voltage**2
            terminal = (
                factor * (bus[0] * in_phase - bus[1] * across),
                factor * (bus[1] * in_phase + bus[0] * across),
            )
        current = (
            (active * terminal[0] + reactive * terminal[1]) / size,
            (active * terminal[1] - reactive * terminal[0]) / size,
        )
        return self._measured(terminal, current)

    def driven_by(self, source: Pair, impedance: Pair) -> Pair:
        """The current that a voltage behind this impedance would drive."""
        if self._line:
            impedance = impedance[0] + self._line[0], impedance[1] + self._line[1]
        return quotient((source[0] - self._bus[0], source[1] - self._bus[1]), impedance)

    def carrying(self, current: Pair) -> Signals:
        """This current."""
        terminal = self._bus
        if self._line:
            drop = product(self._line, current)
            terminal = terminal[0] + drop[0], terminal[1] + drop[1]
        return self._measured(terminal, current)

    def admitting(self, conductance: Signal, susceptance: Signal) -> Signals:
        """An admittance to ground."""
        admittance = conductance, susceptance
        drawn = product(admittance, self._bus)
        if self._line:
            share = product(admittance, self._line)
            drawn = quotient(drawn, (1 + share[0], share[1]))
        return self.carrying((-drawn[0], -drawn[1]))

    def _measured(self, terminal: Pair, current: Pair) -> Signals:
        self.current = current
        signals = Signals(terminal, current, *self._sizes, self._power_at_rest)
        signals.angle_at_rest = self.angle_at_rest
        return signals


def product(first: Pair, second: Pair) -> Pair:
    """Of two complex numbers."""
    return first[0] * second[0] - first[1] * second[1], first[0] * second[1] + first[1] * second[0]


def quotient(top: Pair, bottom: Pair) -> Pair:
    """Of two complex numbers."""
    square = bottom[0] ** 2 + bottom[1] ** 2
    real, imaginary = product(top, (bottom[0], -bottom[1]))
    return real / square, imaginary / square
