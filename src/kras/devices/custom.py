"""Users' own devices, from plain JAX functions."""

import cmath
import functools
import runpy
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kras import limits as size_limits
from kras.devices.base import PORTS, Base, Coordinate, Device
from kras.devices.catalogue import user_models
from kras.devices.structure import quick_jit
from kras.devices.units.parts import user_parts
from kras.errors import InputError, quoted
from kras.files import PathLike, read_bytes
from kras.tables import REQUIRED, Table

Function = Callable[[Any, Any, Any], Any]
_RESERVED = ("name", "bus", "model", "takes", "share")
_KNOWN_STATES = {
    "delta": ("rad", "periodic angle"),
    "theta": ("rad", "angle"),
    "omega": ("rad/s", "speed"),
    "V": ("p.u.", "voltage"),
}
_STARTS = 20
# A user's model may take the name of any other shipped model, and then stands in its place: programs that
# named their own model "motor" or "svc" keep working.
_RESERVED_NAMES = ("cd", "linear", "plant", "pll", "qd", "sg", "source", "unit", "vsg", "zip")


def register_model(
    name: str,
    f: Function,
    h: Function,
    *,
    states: Sequence[str],
    parameters: Sequence[str] | Mapping[str, float | None] = (),
    setpoints: Sequence[str] = (),
    port: str = "voltage",
    at_rest: Callable[[complex, complex, Any], tuple[Sequence[float], Mapping[str, float]]] | None = None,
    limits: Function | None = None,
) -> None:
    """Makes a device available to studies as the model `name`.

    dx/dt = `f`(x, u, p) and y = `h`(x, u, p), where `states` names the entries of x. At a "voltage" `port` u
    = V and y = -I, and at a "current" port the reverse. `setpoints` are what is set so that the device is at
    rest.

    `p` has the parameters and set-points as attributes. A mapping of `parameters` gives their defaults, with
    None for those that have none. `at_rest(V, I, p)` gives the state and the set-points at which the device
    injects the complex current I at V; without it they are found as a root. A point is outside the region
    unless every value of `limits` is positive. A state named delta is a periodic angle, theta an angle that
    is not, omega a speed, and V a voltage.
    """
    defaults = dict(parameters) if isinstance(parameters, Mapping) else dict.fromkeys(parameters)
    names = [*defaults, *setpoints, *_RESERVED]
    if name in _RESERVED_NAMES:
        raise InputError(f"the model name {quoted(name)} belongs to a shipped model")
    if port not in PORTS:
        raise InputError(f"model {quoted(name)}: the port must be 'voltage' or 'current', not {quoted(port)}")
    if len(set(names)) < len(names) or len(set(states)) < len(states):
        raise InputError(
            f"model {quoted(name)}: names must differ, and no parameter may be {', '.join(_RESERVED)}"
        )
    if len(states) > size_limits.DEVICE_STATES:
        raise InputError(
            f"model {quoted(name)}: it has more than the limit of {size_limits.DEVICE_STATES} states"
        )
    coordinates = tuple(Coordinate(state, *_KNOWN_STATES.get(state, ())) for state in states)
    definition = _Definition(name, f, h, coordinates, defaults, tuple(setpoints), port, at_rest, limits)
    definition.check_shapes()
    user_models[name] = definition.build


def load_models(path: PathLike) -> None:
    """Runs the Python file at `path`, which calls `register_model` or `register_dyr_model`.

    Nothing else in kras runs a user's code.
    """
    read_bytes(path)
    before = user_models | user_parts
    try:
        with jax.enable_x64(True):
            runpy.run_path(str(path), run_name="kras_models")
    except Exception as error:
        lines = [
            frame.lineno
            for frame in traceback.extract_tb(error.__traceback__)
            if Path(frame.filename) == Path(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        raise InputError(f"{path}{f', line {line}' if line else ''}: {_summary(error)}") from None
    if user_models | user_parts == before:
        raise InputError(
            f"{path}: it registers no model; call kras.register_model or register_dyr_model in it"
        )


def _summary(error: Exception) -> str:
    return (
        str(error)
        if isinstance(error, InputError)
        else f"{type(error).__name__}: {str(error).split(chr(10))[0]}"
    )


@dataclass(frozen=True, eq=False)
class _Definition:
    name: str
    f: Function
    h: Function
    states: tuple[Coordinate, ...]
    defaults: dict[str, float | None]
    setpoints: tuple[str, ...]
    port: str
    at_rest: Callable[..., Any] | None
    limits: Function | None

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "imbalance"}

    def build(self, table: Table, base: Base) -> Device:
        table.allow_only(self.defaults)
        given = [
            table.number(key, REQUIRED if value is None else float(value))
            for key, value in self.defaults.items()
        ]
        return UserDevice(np.array([*given, *[0.0] * len(self.setpoints)]), self)

    def call(self, function: Function, x: Any, u: Any, values: Any) -> Array:
        return jnp.ravel(jnp.asarray(function(x, u, self.namespace(values)), float))

    def namespace(self, values: Any) -> SimpleNamespace:
        return SimpleNamespace(**dict(zip([*self.defaults, *self.setpoints], values, strict=False)))

    def check_shapes(self) -> None:
        sizes = len(self.states), 2, len(self.defaults) + len(self.setpoints)
        for label, function, size in (
            ("f", self.f, sizes[0]),
            ("h", self.h, 2),
            ("limits", self.limits, None),
        ):
            try:
                with jax.enable_x64(True):
                    arguments = [jax.ShapeDtypeStruct((n,), np.float64) for n in sizes]
                    found = (
                        function and jax.eval_shape(functools.partial(self.call, function), *arguments).size
                    )
            except Exception as error:
                raise InputError(
                    f"model {quoted(self.name)}: JAX cannot trace {label}(x, u, p). {_summary(error)}"
                ) from error
            if size not in (None, found):
                raise InputError(
                    f"model {quoted(self.name)}: {label} gives {found} values, and must give {size}"
                )

    @functools.cached_property
    def imbalance(self) -> Callable[..., Any]:
        """(f, h - y) and its Jacobian, as functions of the state followed by the set-points."""

        def residual(unknowns: Any, given: Any, u: Any, y: Any) -> Any:
            x = unknowns[: len(self.states)]
            values = jnp.concatenate([given, unknowns[len(self.states) :]])
            return jnp.concatenate([self.call(self.f, x, u, values), self.call(self.h, x, u, values) - y])

        return quick_jit(lambda *arguments: (residual(*arguments), jax.jacfwd(residual)(*arguments)))


def _nearest_to_rest(imbalance: Callable[[np.ndarray], list[np.ndarray]], start: np.ndarray) -> np.ndarray:
    from scipy.optimize import least_squares

    weights = 1 / (np.abs(imbalance(start)[1]).max(axis=1) + 1e-3)
    with np.errstate(all="ignore"):
        return least_squares(
            lambda unknowns: weights * imbalance(unknowns)[0],
            start,
            lambda unknowns: weights[:, None] * imbalance(unknowns)[1],
            xtol=3e-16,
            ftol=3e-16,
            gtol=None,
            max_nfev=100,
        ).x


class UserDevice(Device):
    """A device whose equations were given to `register_model`."""

    values: Any  # the parameters, then the set-points
    definition: _Definition = eqx.field(static=True)

    @property
    def port(self) -> str:
        return self.definition.port

    @property
    def states(self) -> tuple[Coordinate, ...]:
        return self.definition.states

    def named_parameters(self) -> dict[str, Any]:
        return dict(zip(self.definition.defaults, self.values, strict=False))

    def named_setpoints(self) -> dict[str, Any]:
        return dict(zip(self.definition.setpoints, self.values[len(self.definition.defaults) :], strict=True))

    def f(self, x: Array, u: Array) -> Array:
        return self.definition.call(self.definition.f, x, u, self.values)

    def h(self, x: Array, u: Array) -> Array:
        return self.definition.call(self.definition.h, x, u, self.values)

    def limits(self, x: Array, u: Array) -> Array:
        limits = self.definition.limits
        return self.definition.call(limits, x, u, self.values) if limits else jnp.zeros(0)

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        definition = self.definition
        given = self.values[: len(definition.defaults)]
        u, y = self.port_values(voltage, current)

        def imbalance(unknowns: np.ndarray) -> list[np.ndarray]:
            return [
                np.nan_to_num(np.asarray(part), nan=1e30, posinf=1e30, neginf=-1e30)
                for part in definition.imbalance(unknowns, given, u, y)
            ]

        def left_over(unknowns: np.ndarray) -> np.ndarray:
            """Of each equation, as a share of the size of its terms."""
            residual, jacobian = imbalance(unknowns)
            finite = np.abs(residual).max() < 1e30 and np.abs(jacobian).max(initial=0) < 1e30
            if not finite:
                return np.ones(len(residual))
            sizes = np.abs(jacobian) @ np.maximum(1, np.abs(unknowns)) + 1e-3
            sizes[len(self.states) :] += np.abs(y).max()
            return np.abs(residual) / sizes

        tried = []
        for start in self._starts(voltage, current, given):
            unknowns = start if definition.at_rest or not len(start) else _nearest_to_rest(imbalance, start)
            if left_over(unknowns).max() < (1e-11 if definition.at_rest else 1e-13):
                state, setpoints = np.split(unknowns, [len(self.states)])
                return UserDevice(np.append(given, setpoints), definition), state.tolist()
            tried.append(unknowns)
        best = min(tried, key=lambda unknowns: np.linalg.norm(imbalance(unknowns)[0]))
        worst = int(left_over(best).argmax())
        equation = (
            f"the rate of {self.states[worst].name}"
            if worst < len(self.states)
            else f"h[{worst - len(self.states)}]"
        )
        power = voltage * current.conjugate()
        wanted = f"P = {power.real:.5g} and Q = {power.imag:.5g} at V = {abs(voltage):.5g}"
        residual = f"a residual of {imbalance(best)[0][worst]:.3g} is left in {equation}"
        if definition.at_rest:
            raise InputError(f"what its at_rest gives is not at rest for {wanted}: {residual}")
        raise InputError(
            f"no state at rest was found for {wanted}: {residual}. Check the parameters, declare "
            "two set-points, or give at_rest."
        )

    def own_reactive_power(self, voltage: complex, active: float) -> float | None:
        definition = self.definition
        if len(definition.setpoints) != 1 or self.port != "voltage":
            return None
        given = self.values[: len(definition.defaults)]
        u, y = self.port_values(voltage, (active / voltage).conjugate())
        for_each_var = self.port_values(voltage, (1j / voltage).conjugate())[1]

        def imbalance(unknowns: np.ndarray) -> list[np.ndarray]:
            """The last unknown is Q."""
            residual, jacobian = map(
                np.nan_to_num, definition.imbalance(unknowns[:-1], given, u, y + unknowns[-1] * for_each_var)
            )
            return [
                residual,
                np.column_stack([jacobian, np.append(np.zeros(len(self.states)), -for_each_var)]),
            ]

        roots = [
            _nearest_to_rest(imbalance, np.append(start, 0.0))
            for start in self._starts(voltage, (active / voltage).conjugate(), given)
        ]
        # A motor also rests near standstill, where it draws far more.
        return min(
            (float(root[-1]) for root in roots if np.abs(imbalance(root)[0]).max() < 1e-11),
            key=abs,
            default=None,
        )

    def _starts(self, voltage: complex, current: complex, given: np.ndarray) -> list[np.ndarray]:
        definition = self.definition
        if definition.at_rest:
            try:
                with jax.enable_x64(True):
                    state, setpoints = definition.at_rest(voltage, current, definition.namespace(given))
                    values = [*state, *(setpoints[key] for key in definition.setpoints)]
                    return [np.array(values, float).reshape(len(self.states) + len(definition.setpoints))]
            except Exception as error:
                raise InputError(
                    f"its at_rest must give the state and a mapping of set-points. {_summary(error)}"
                ) from error
        known = {"periodic angle": cmath.phase(voltage), "angle": cmath.phase(voltage), "speed": 0.0}
        first = np.array(
            [*(known.get(state.role, 1.0) for state in self.states), *[1.0] * len(definition.setpoints)]
        )
        return [first, *(first + np.random.default_rng(0).uniform(-1, 1, (_STARTS, len(first))))]
