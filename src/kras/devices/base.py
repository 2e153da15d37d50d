"""What every device model is made of."""

import dataclasses
from collections.abc import Sequence
from enum import Enum
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kras.errors import InputError
from kras.tables import REQUIRED, Sign, Table

PORTS = ("voltage", "current")
FREQUENCY_LAG = 0.02  # s, of the measurement of a bus's frequency
FREQUENCY_REMARK = f"The bus frequency is measured with a lag of {FREQUENCY_LAG:g} s"
LOWEST_VOLTAGE = 0.1  # roots with a voltage state below this are not operating points


class Coordinate(NamedTuple):
    """A state or an input. `role` is "speed", "angle", "periodic angle", "voltage" or nothing."""

    name: str
    unit: str = "p.u."
    role: str = ""


class AtLimit(Enum):
    """What becomes of a limiter that the power flow has at or past its limit."""

    REFUSE = "refuse"  # the operating point is outside the unit's region
    HOLD = "hold"  # it is firmly engaged, at the power flow's value
    IGNORE = "ignore"  # it is out of reach


class Swing(Enum):
    """The form of a generating unit's swing equation. Δω is in per unit."""

    POWER = "power"  # 2H dΔω/dt = (Pm - D Δω) / (1 + Δω) - Te, as in PSS/E
    TORQUE = "torque"  # 2H dΔω/dt = Pm - D Δω - Te, as in ANDES


class Base(NamedTuple):
    """What a study's devices share: the power base in MVA, the frequency in Hz if known, and its rules."""

    mva: float = 100.0
    frequency: float | None = None
    at_limit: AtLimit = AtLimit.REFUSE
    swing: Swing = Swing.TORQUE

    def angular_speed(self, table: Table, key: str) -> float:
        if self.frequency is None:
            table.fail(
                key, f"'{key}' needs the grid's frequency: put frequency = 50 or 60 at the top of the study"
            )
        return 2 * np.pi * self.frequency


def parameter(sign: Sign = "any", default: Any = REQUIRED, **details: Any) -> Any:
    """A number that the study gives."""
    given = {} if default is REQUIRED else {"default": default}
    return eqx.field(metadata={"sign": sign, **details}, kw_only=True, **given)


def setpoint(default: float = 0.0) -> Any:
    """A number that is set so that the power flow is an equilibrium."""
    return eqx.field(default=default, metadata={"setpoint": True}, kw_only=True)


class Parameters(eqx.Module):
    """Named numbers: those that a study gives, and set-points."""

    model: ClassVar[str]

    @classmethod
    def declared(cls) -> list[dataclasses.Field]:
        return [field for field in dataclasses.fields(cls) if "sign" in field.metadata]

    @classmethod
    def read(cls, table: Table, also: Sequence[str] = ()) -> dict[str, Any]:
        """The declared parameters, checked. Keys that are neither these nor `also` are errors."""
        table.allow_only([*(field.name for field in cls.declared()), *also])
        values = {}
        for field in cls.declared():
            default = REQUIRED if field.default is dataclasses.MISSING else field.default
            values[field.name] = table.number(field.name, default, field.metadata["sign"])
        return values

    def named_parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in self.declared()}

    def named_setpoints(self) -> dict[str, Any]:
        return {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if "setpoint" in field.metadata
        }

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


class Device(Parameters):
    """dx/dt = f(x, u), y = h(x, u). A voltage port has u = V and y = -I; a current port the reverse."""

    runs_on_numpy: ClassVar[bool] = False  # whether it has `equation_lists`

    @classmethod
    def from_table(cls, table: Table, base: Base) -> "Device":
        return cls(**cls.read(table))

    @property
    def port(self) -> str:
        return "voltage"

    @property
    def states(self) -> tuple[Coordinate, ...]:
        return ()

    @property
    def linear(self) -> bool:
        """Whether the Jacobians are the same at every point."""
        return False

    @property
    def admittance(self) -> Any:
        """Of a device that is a constant admittance, with or without a constant current beside it."""
        return None

    @property
    def inertia(self) -> float:
        """In p.u. s²/rad."""
        return 0.0

    @property
    def rating(self) -> float:
        """In per unit of the network's base, where it is known."""
        return 0.0

    @property
    def remarks(self) -> tuple[str, ...]:
        """The rules that were applied to its data, for the study's notes."""
        return ()

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        inputs = ("VD", "VQ") if self.port == "voltage" else ("uD", "uQ")
        return (*self.states, *map(Coordinate, inputs))

    def f(self, x: Array, u: Array) -> Array:
        return jnp.zeros(0)

    def h(self, x: Array, u: Array) -> Array:
        raise NotImplementedError

    def limits(self, x: Array, u: Array) -> Array:
        """Distances to the model's limits. A point is outside the region unless all are positive."""
        return jnp.zeros(0)

    def equations(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """f, h and the limits, for a model that has them in one pass."""
        return self.f(x, u), self.h(x, u), self.limits(x, u)

    def equation_lists(self, x: Any, u: Any) -> tuple[list[Any], list[Any], list[Any]]:
        """The same, entry by entry, where every number may be an array of NumPy's."""
        raise NotImplementedError

    def for_simulation(self) -> tuple["Device", np.ndarray | None]:
        """With its limiters acting. Also its state at rest, if it has more states then."""
        return self, None

    def at_rest(self, voltage: complex, current: complex) -> tuple["Device", Sequence[float]]:
        """The device with the set-points, and the state, at which it injects `current` at `voltage`."""
        raise NotImplementedError

    def own_reactive_power(self, voltage: complex, active: float) -> float | None:
        """What it injects beside that active power, if it has no set-point left to choose that."""
        return None

    def at_other_rests(
        self, voltages: np.ndarray, currents: np.ndarray
    ) -> tuple["Device", np.ndarray, np.ndarray]:
        """`at_rest` for many: a device whose numbers are a batch, the states, and which were found."""
        devices = [self] * len(voltages)
        states = np.zeros((len(voltages), len(self.states)))
        found = np.ones(len(voltages), bool)
        for row, (voltage, current) in enumerate(zip(voltages.tolist(), currents.tolist(), strict=True)):
            try:
                devices[row], states[row] = self.at_rest(voltage, current)
            except InputError:
                found[row] = False
        return jax.tree.map(lambda *leaves: np.array(leaves), *devices), states, found

    def port_values(self, voltage: complex, current: complex) -> tuple[np.ndarray, np.ndarray]:
        """u and y."""
        pair = np.array([[voltage.real, voltage.imag], [-current.real, -current.imag]])
        return (pair[0], pair[1]) if self.port == "voltage" else (pair[1], pair[0])


class Load(Device):
    """What a load offers beside a device's equations: a scale, and its rest at other scales and voltages."""

    scale: float = setpoint(1.0)  # multiplies its current, and moves none of its states

    def rescaled(
        self, power: complex, scales: np.ndarray, voltages: np.ndarray
    ) -> tuple[Device, np.ndarray, np.ndarray]:
        """At rest where it injects each scale times `power` at each voltage. Returns as `at_other_rests`."""
        device, states, found = self.replace(scale=1.0).at_other_rests(voltages, np.conj(power / voltages))
        return device.replace(scale=scales), states, found


def phase(phasor: Any) -> Any:
    """Its angle. The sweep engine traces `at_rest`, so this takes JAX's values too."""
    return jnp.angle(phasor) if isinstance(phasor, jax.Array) else np.angle(phasor)


def rotate(angle: Any, vector: Any) -> Array:
    """The pair turned by the angle."""
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([cosine * vector[0] - sine * vector[1], sine * vector[0] + cosine * vector[1]])


def polar(magnitude: Any, angle: Any) -> Array:
    """A phasor as a pair."""
    return magnitude * jnp.array([jnp.cos(angle), jnp.sin(angle)])


def power(voltage: Any, current: Any) -> tuple[Array, Array]:
    """P and Q."""
    (VD, VQ), (ID, IQ) = voltage, current
    return ID * VD + IQ * VQ, ID * VQ - IQ * VD


def current_for(P: Any, Q: Any, voltage: Any) -> Array:
    """The current that carries P and Q at this voltage."""
    VD, VQ = voltage
    return jnp.array([P * VD + Q * VQ, P * VQ - Q * VD]) / (VD**2 + VQ**2)
