"""A device's block diagram, the numbers that go with it, and one pass through it."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import equinox as eqx

from kras.devices.base import AtLimit, Device
from kras.devices.units.arithmetic import Pair, Signal, choosing
from kras.devices.units.diagram import Diagram, Layout, Mode, Tape
from kras.devices.units.parts import Part


class TracedDevice(Device):
    """What the solvers and judges of a diagram need of a `DrawnDevice`."""

    __getattribute__ = object.__getattribute__  # as for a Part

    runs_on_numpy = True
    part_kinds: ClassVar[dict[str, type[Part]]]

    parts: dict[str, Any]
    mva: float
    size: float  # its MVA base over the network's
    nominal_speed: float  # rad/s
    step_up: tuple[float, float, float] | None  # resistance, reactance and ratio of a transformer to its bus
    at_limit: AtLimit = eqx.field(static=True)
    layout: Layout = eqx.field(static=True, default=Layout((), ()), kw_only=True)
    mode: Mode = eqx.field(static=True, default=Mode.SMALL_SIGNAL, kw_only=True)
    rest: Any = eqx.field(default=(), kw_only=True)  # a value for each variable of the layout
    to_stops: Any = eqx.field(
        default=(), kw_only=True
    )  # from each switch's value to where it was put at rest
    settling: Any = eqx.field(default=(), kw_only=True)  # see `region_distances`

    def draw(self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex]) -> Pair:
        """The current that it injects at this voltage, on its own base and its own side of a step-up's ratio.

        `near` is the voltage and the current at rest there, for the survey's guesses.
        """
        raise NotImplementedError

    def variables_at(self, x: Any) -> list[Signal]:
        """A value for each variable of the layout: its entry of x, or else its value at rest."""
        values = [self.rest[k] for k in range(len(self.rest))]
        values += [0.0] * (len(self.layout.variables) - len(values))
        for entry, place in enumerate(self.layout.states):
            values[place] = x[entry]
        return values

    def traced(
        self, values: Sequence[Signal], voltage: Pair, mode: Mode | None = None, layout: Layout | None = None
    ) -> tuple[Tape, Pair]:
        """One pass through its diagram, and the current that it injects."""
        layout = layout or self.layout
        mode = mode or self.mode
        stops = {}
        if mode in (Mode.ACTING, Mode.JUDGED, Mode.CHOSEN):
            stops = {place: self.rest[place] + self.to_stops[k] for k, place in enumerate(layout.switches)}
        blocks = Diagram(layout, values, mode, stops)
        if not layout.branches and mode not in (Mode.JUDGED, Mode.PROBE):
            return self._pass(blocks, voltage)
        with choosing(blocks.corner):
            return self._pass(blocks, voltage)

    def _pass(
        self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex] = (1, 0)
    ) -> tuple[Tape, Pair]:
        ratio = self.step_up[2] if self.step_up else None
        if ratio is not None:
            voltage = voltage[0] / ratio, voltage[1] / ratio
        current = self.draw(blocks, voltage, near)
        scale = self.size if ratio is None else self.size / ratio
        return blocks.tape, (scale * current[0], scale * current[1])

    def in_order(self, places: Iterable[int]) -> tuple[int, ...]:
        """These states in the order that they have in x."""
        layout = self.layout

        def rank(place: int) -> tuple[int, int, int]:
            variable = layout.variables[place]
            released = self.parts[variable.part].released_order if variable.part else ()
            name = variable.coordinate.name
            return (
                ["", *self.part_kinds].index(variable.part),
                released.index(name) if name in released else 0,
                place,
            )

        return tuple(sorted(places, key=rank))
