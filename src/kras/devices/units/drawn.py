"""A device whose equations are a block diagram. Its states, and their values at rest, follow from that."""

import cmath
import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from kras.devices.base import Base, Coordinate, Device, phase
from kras.devices.units.arithmetic import Signal
from kras.devices.units.delay import with_refined_delays
from kras.devices.units.diagram import Diagram, Layout, Mode, Role
from kras.devices.units.holding import region_distances, with_limits_settled
from kras.devices.units.parts import part_models
from kras.devices.units.resting import RestSolver
from kras.devices.units.tracing import TracedDevice
from kras.errors import InputError
from kras.tables import Table


class DrawnDevice(TracedDevice):
    """It has a layout only once `at_rest` has placed it."""

    @classmethod
    def common_fields(cls, table: Table, base: Base, also: Sequence[str] = ()) -> dict[str, Any]:
        """Reads the parts, the rating and the step-up transformer. `also` are further keys to allow."""
        table.allow_only(("mva", "step_up", *cls.part_kinds, *also))
        first = next(iter(cls.part_kinds))
        parts = {}
        for key, kind in cls.part_kinds.items():
            if key in table or key == first:
                entries = table.table(key)
                models = part_models(kind)
                parts[key] = models[entries.text("model", choices=models)].from_table(
                    entries.without("model")
                )
        step_up = None
        if "step_up" in table:
            entries = table.table("step_up")
            entries.allow_only(("r", "x", "ratio"))
            step_up = entries.number("r", 0.0), entries.number("x"), entries.number("ratio", 1.0, "positive")
        mva = table.number("mva", base.mva, "positive")
        sizes = {"mva": mva, "size": mva / base.mva, "nominal_speed": base.angular_speed(table, first)}
        return {"parts": parts, **sizes, "step_up": step_up, "at_limit": base.at_limit}

    @property
    def states(self) -> tuple[Coordinate, ...]:
        return tuple(self.layout.variables[k].coordinate for k in self.layout.states)

    @property
    def remarks(self) -> tuple[str, ...]:
        return self.layout.remarks

    @property
    def rating(self) -> float:
        return self.size

    def named_parameters(self) -> dict[str, Any]:
        """As "exciter.KA", and also as "KA" where only one part has it."""
        pairs = [
            (key, name, value)
            for key, part in self.parts.items()
            for name, value in part.named_parameters().items()
        ]
        names = [name for _, name, _ in pairs]
        return {name: value for _, name, value in pairs if names.count(name) == 1} | {
            f"{key}.{name}": value for key, name, value in pairs
        }

    def named_setpoints(self) -> dict[str, Any]:
        variables = self.layout.variables
        return {variables[k].coordinate.name: self.rest[k] for k in self.layout.places(Role.SETPOINT)}

    def equation_lists(self, x: Any, u: Any) -> tuple[list[Signal], list[Signal], list[Signal]]:
        tape, current = self.traced(self.variables_at(x), (u[0], u[1]))
        rates = [tape.rates[place] for place in self.layout.states]
        return rates, [-current[0], -current[1]], region_distances(self, tape)

    def equations(self, x: Any, u: Any) -> tuple[Any, Any, Any]:
        rates, outputs, distances = self.equation_lists(x, u)
        return jnp.array(rates, float), jnp.array(outputs, float), jnp.array(distances, float)

    def for_simulation(self) -> tuple[Self, np.ndarray]:
        states = self.in_order(self.layout.places(Role.STATE))
        whole = dataclasses.replace(self.layout, states=states, bounding=frozenset(), watched=())
        whole, sources = with_refined_delays(whole, keep_first_order=True)
        return self.replace(layout=whole, mode=Mode.ACTING), np.append(self.rest, 0.0)[sources]

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        device = self._surveyed(voltage, current)
        setpoints = {name: float(value) for name, value in device.named_setpoints().items()}
        parts = {key: part.tuned(setpoints) for key, part in self.parts.items()}
        if any(parts[key] is not part for key, part in self.parts.items()):
            device = self.replace(parts=parts)._surveyed(voltage, current)
        device = with_limits_settled(device, voltage)
        return device, device.rest[list(device.layout.states)]

    def at_other_rests(
        self, voltages: np.ndarray, currents: np.ndarray
    ) -> tuple[Self, np.ndarray, np.ndarray]:
        start = np.tile(self.rest, (len(voltages), 1))
        for place, guess in self.angle_guesses(voltages, currents).items():
            start[:, place] += np.angle(np.exp(1j * (guess - start[:, place])))
        rest, found = self._solve_rest(start, voltages, currents)
        to_stops = np.zeros(len(self.layout.switches)) if self.layout.switches else ()
        return self.replace(rest=rest, to_stops=to_stops), rest[:, list(self.layout.states)], found

    def angle_guesses(self, voltage: Any, current: Any) -> dict[int, Any]:
        """Roughly where each angle lies at rest, by its place among the variables."""
        return {
            place: self.angle_guess(variable.coordinate.name, *self._own_side(voltage, current))
            for place, variable in enumerate(self.layout.variables)
            if self.layout.is_angle(place)
        }

    def angle_guess(self, name: str, voltage: Any, current: Any) -> Any:
        """Where the state of that name, an angle, lies at rest, roughly."""
        return phase(voltage)

    def _own_side(self, voltage: Any, current: Any) -> tuple[Any, Any]:
        ratio = self.step_up[2] if self.step_up else 1.0
        return voltage / ratio, current * ratio / self.size

    def _surveyed(self, voltage: complex, current: complex) -> Self:
        """With every state that its blocks declare, at rest."""
        with np.errstate(all="ignore"):
            pair = np.float64(voltage.real), np.float64(voltage.imag)
            tape, _ = self._pass(Diagram(), pair, self._own_side(voltage, current))
        layout = Layout(
            tuple(tape.choices),
            tuple(tape.variables),
            held=frozenset(tape.stuck),
            faults=tuple(tape.faults),
            remarks=tuple(tape.remarks),
        )
        if idle := set(layout.places(Role.STATE)) - set(tape.rates):
            raise ValueError(
                f"the state '{layout.variables[idle.pop()].coordinate.name}' is never given a rate"
            )
        device = self.replace(layout=layout, to_stops=(), settling=())
        rest, found = device._solve_rest(
            np.array([tape.values], float), np.array([voltage]), np.array([current])
        )
        if not found[0]:
            power = voltage * current.conjugate() / self.size
            raise InputError(
                f"it has no state at rest that gives P = {power.real:.4g} and Q = {power.imag:.4g} at "
                f"V = {abs(voltage):.4g}, on its own base. Check its parameters, and look for a gain of zero."
            )
        for place, variable in enumerate(layout.variables):
            if variable.coordinate.role == "periodic angle" and abs(rest[0, place]) > np.pi:
                rest[0, place] = cmath.phase(cmath.rect(1, rest[0, place]))
        return device.replace(rest=rest[0])

    def _solve_rest(
        self, start: np.ndarray, voltages: np.ndarray, currents: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row: every variable at rest with the limiters open, and whether that was found."""
        return RestSolver(self, voltages, currents).solve(start)
