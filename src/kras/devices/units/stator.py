"""The stator of a synchronous machine, with its step-up transformer, as the rotor sees it."""

from collections.abc import Callable

from kras.devices.units.arithmetic import Pair, Signal


class Stator:
    """Algebraic, and at nominal speed. Phasors are pairs (q, -d).

    `on_connect` takes the terminal's voltage, the current and the electrical torque.
    """

    def __init__(
        self,
        bus: Pair,
        resistance: Signal,
        step_up: tuple[Signal, Signal, Signal] | None,
        on_connect: Callable[[Pair, Pair, Signal], None],
    ) -> None:
        self._bus = bus
        self._resistance = resistance
        self._step_up = step_up
        self._on_connect = on_connect

    def currents(self, ed: Signal, eq: Signal, xd: Signal, xq: Signal) -> Pair:
        """The id and iq that a voltage behind these reactances drives."""
        resistance = self._resistance
        if self._step_up:
            r, x, _ = self._step_up
            resistance, xd, xq = resistance + r, xd + x, xq + x
        across_q = eq - self._bus[0]
        across_d = ed + self._bus[1]
        square = resistance**2 + xd * xq
        id = (resistance * across_d + xq * across_q) / square
        return id, (resistance * across_q - xd * across_d) / square

    def connect(self, ed: Signal, eq: Signal, xd: Signal, xq: Signal | None = None) -> Pair:
        """Lets those currents flow, and returns them. With no `xq`, both axes have `xd`."""
        id, iq = self.currents(ed, eq, xd, xd if xq is None else xq)
        terminal = self._bus
        if self._step_up:
            r, x, _ = self._step_up
            terminal = terminal[0] + r * iq + x * id, terminal[1] + x * iq - r * id
        torque = ed * id + eq * iq
        if xq is not None:
            torque = torque + (xq - xd) * id * iq
        self._on_connect(terminal, (iq, -id), torque)
        return id, iq
