"""A device whose equations are a block diagram. Its states, and their values at rest, follow from that."""

import cmath
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from kras.devices.base import AtLimit, Base, Coordinate, Device
from kras.devices.units.arithmetic import Pair, Signal
from kras.devices.units.diagram import Diagram, Layout, Mode, Role, Tape
from kras.devices.units.parts import Part, part_models
from kras.devices.units.pruning import NUDGE, needed_variables
from kras.errors import InputError
from kras.newton import newton
from kras.tables import Table

_AT_LIMIT = 1e-4  # nearer than this, the file's rounding decides the side
_REST_TOLERANCE = 1e-15  # of the size of an equation's terms


class DrawnDevice(Device):
    """It has a layout only once `at_rest` has placed it."""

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

    @classmethod
    def common_fields(cls, table: Table, base: Base, also: Sequence[str] = ()) -> dict[str, Any]:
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

    def draw(self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex]) -> Pair:
        """The current that it injects at this voltage, on its own base and its own side of a step-up's ratio.

        `near` is the voltage and the current at rest there, for the survey's guesses.
        """
        raise NotImplementedError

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
        layout = self.layout
        values = [self.rest[k] for k in range(len(layout.variables))]
        for entry, place in enumerate(layout.states):
            values[place] = x[entry]
        tape, current = self._pass(Diagram(layout, values, self.mode), (u[0], u[1]))
        distances = [distance for place in sorted(layout.bounding) for distance in tape.distances[place]]
        return [tape.rates[place] for place in layout.states], [-current[0], -current[1]], distances

    def equations(self, x: Any, u: Any) -> tuple[Any, Any, Any]:
        rates, outputs, distances = self.equation_lists(x, u)
        return jnp.array(rates, float), jnp.array(outputs, float), jnp.array(distances, float)

    def for_simulation(self) -> tuple[Self, np.ndarray]:
        layout = self.layout
        states = self._in_order(layout, layout.places(Role.STATE))
        whole = dataclasses.replace(layout, states=states, bounding=frozenset())
        return self.replace(layout=whole, mode=Mode.ACTING), self.rest[list(states)]

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        device = self._surveyed(voltage, current)
        setpoints = {name: float(value) for name, value in device.named_setpoints().items()}
        parts = {key: part.tuned(setpoints) for key, part in self.parts.items()}
        if any(parts[key] is not part for key, part in self.parts.items()):
            device = self.replace(parts=parts)._surveyed(voltage, current)
        device = device._with_limits_settled(voltage)
        return device, device.rest[list(device.layout.states)]

    def at_other_rests(
        self, voltages: np.ndarray, currents: np.ndarray
    ) -> tuple[Self, np.ndarray, np.ndarray]:
        start = np.tile(self.rest, (len(voltages), 1))
        for place, variable in enumerate(self.layout.variables):
            if "angle" in variable.coordinate.role:
                guess = self.angle_guess(variable.coordinate.name, *self._own_side(voltages, currents))
                start[:, place] += np.angle(np.exp(1j * (guess - start[:, place])))
        rest, found = self._solve_rest(start, voltages, currents)
        return self.replace(rest=rest), rest[:, list(self.layout.states)], found

    def angle_guess(self, name: str, voltage: Any, current: Any) -> Any:
        return np.angle(voltage)

    def _own_side(self, voltage: Any, current: Any) -> tuple[Any, Any]:
        ratio = self.step_up[2] if self.step_up else 1.0
        return voltage / ratio, current * ratio / self.size

    def _pass(
        self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex] = (1, 0)
    ) -> tuple[Tape, Pair]:
        ratio = self.step_up[2] if self.step_up else None
        if ratio is not None:
            voltage = voltage[0] / ratio, voltage[1] / ratio
        current = self.draw(blocks, voltage, near)
        scale = self.size if ratio is None else self.size / ratio
        return blocks.tape, (scale * current[0], scale * current[1])

    def _surveyed(self, voltage: complex, current: complex) -> Self:
        """With every state that its blocks declare, at rest."""
        with np.errstate(all="ignore"):
            pair = np.float64(voltage.real), np.float64(voltage.imag)
            tape, _ = self._pass(Diagram(), pair, self._own_side(voltage, current))
        layout = Layout(
            tuple(tape.choices),
            tuple(tape.variables),
            held=frozenset(tape.stuck),
            remarks=tuple(tape.remarks),
        )
        if idle := set(layout.places(Role.STATE)) - set(tape.rates):
            raise ValueError(
                f"the state '{layout.variables[idle.pop()].coordinate.name}' is never given a rate"
            )
        device = self.replace(layout=layout)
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
        layout = self.layout
        free = [k for k, variable in enumerate(layout.variables) if variable.role is not Role.LIMITER]
        rest = start.copy()

        def residuals(unknowns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, Tape]:
            """The axes of `unknowns` are (row, nudge, unknown)."""
            values: list[Signal] = [0.0] * len(layout.variables)
            for entry, place in enumerate(free):
                values[place] = unknowns[..., entry]
            voltage, wanted = voltages[rows, None], currents[rows, None]
            tape, current = self._pass(Diagram(layout, values), (voltage.real, voltage.imag))
            terms = [
                *tape.rates.values(),
                *tape.conditions,
                current[0] - wanted.real,
                current[1] - wanted.imag,
            ]
            return np.stack(np.broadcast_arrays(unknowns[..., 0], *terms)[1:], axis=-1), tape

        def jacobians(unknowns: np.ndarray, rows: np.ndarray) -> np.ndarray:
            nudged = unknowns[:, None] + 1j * NUDGE * np.eye(len(free))
            return np.nan_to_num(residuals(nudged, rows)[0].imag.mT / NUDGE, posinf=0, neginf=0)

        def step(unknowns: np.ndarray, residual: np.ndarray, rows: np.ndarray) -> np.ndarray:
            matrices = jacobians(unknowns, rows)
            weights = 1 / (np.abs(matrices).max(axis=2, keepdims=True) + 1e-30)
            return _least_steps(weights * matrices, weights * residual[..., None])[..., 0]

        unknowns = start[:, free]
        every = np.arange(len(start))
        with np.errstate(all="ignore"):
            sizes = np.abs(jacobians(unknowns[:1], every[:1])[0]).sum(axis=1) + 1e-3
            found = newton(
                unknowns,
                lambda values, rows: residuals(values[:, None], rows)[0][:, 0],
                step,
                sizes,
                tolerance=_REST_TOLERANCE,
                most_steps=40,
            )
            unknowns[np.abs(unknowns) < 1e-14] = 0
            for place, value in enumerate(residuals(unknowns[:, None], every)[1].values):
                rest[:, place] = np.broadcast_to(value, (len(rest), 1))[:, 0]
        return rest, found

    def _with_limits_settled(self, voltage: complex) -> Self:
        """Applies the study's rule for limits that the power flow reaches, and drops the states that are
        idle.
        """
        layout = self.layout
        tape, _ = self._pass(
            Diagram(layout, list(self.rest)), (np.float64(voltage.real), np.float64(voltage.imag))
        )
        reached = {
            place for place, distances in tape.distances.items() if min(distances, default=1) < _AT_LIMIT
        }
        held = layout.held | (reached if self.at_limit is AtLimit.HOLD else set())
        layout = dataclasses.replace(layout, held=held)

        def probe(values: Sequence[Signal], port: Pair) -> tuple[Tape, Pair]:
            return self._pass(Diagram(layout, values, Mode.PROBE), port)

        states, limiters = needed_variables(layout, self.rest, voltage, probe)
        words = {
            AtLimit.HOLD: "is at or past a limit at the power flow, and is held there",
            AtLimit.IGNORE: "is at or past a limit at the power flow, and that limit is ignored",
        }.get(self.at_limit)
        remarks = [
            f"The {layout.variables[place].part} {words}" for place in sorted(reached & limiters) if words
        ]
        ignored = reached if self.at_limit is AtLimit.IGNORE else set()
        return self.replace(
            layout=dataclasses.replace(
                layout,
                states=self._in_order(layout, states),
                held=held,
                bounding=frozenset(limiters - held - ignored),
                remarks=tuple(dict.fromkeys([*layout.remarks, *remarks])),
            )
        )

    def _in_order(self, layout: Layout, places: Sequence[int] | set[int]) -> tuple[int, ...]:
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


def _least_steps(matrices: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Where set-points outnumber the conditions, the shortest step."""
    if matrices.shape[1] == matrices.shape[2]:
        try:
            steps = np.linalg.solve(matrices, residuals)
            if np.abs(steps).max() < 1e6:
                return steps
        except np.linalg.LinAlgError:
            pass
    return np.linalg.pinv(matrices, 1e-12) @ residuals
