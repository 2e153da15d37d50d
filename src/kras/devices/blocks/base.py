"""What machines, exciters and governors have in common, and the transfer functions they are built of."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp

from kras.devices.base import Parameters
from kras.tables import Table

Rest = dict[str, float]  # each state's value at rest; those of removed blocks are ignored


class Diagram:
    """The states of a unit by name. It collects their rates, and the distances to limits."""

    def __init__(self, states: dict[str, Any]) -> None:
        self.states = states
        self.rates: dict[str, Any] = {}
        self.room: list[Any] = []

    def integrate(self, name: str, rate: Any) -> None:
        self.rates[name] = rate

    def lag(self, name: str, T: Any, signal: Any) -> Any:
        """1 / (1 + sT). Like the next two, it is absent when its state is."""
        if name not in self.states:
            return signal
        self.integrate(name, (signal - self.states[name]) / T)
        return self.states[name]

    def lead_lag(self, name: str, lead: Any, lag: Any, signal: Any) -> Any:
        """(1 + s·lead) / (1 + s·lag)"""
        return self.lag(name, lag, signal) + lead * self.rates.get(name, 0.0)

    def derivative(self, name: str, T: Any, signal: Any) -> Any:
        """s / (1 + sT)"""
        self.lag(name, T, signal)
        return self.rates.get(name, 0.0)

    def limited(self, signal: Any, low: Any, high: Any) -> Any:
        """Within its limits a limiter does nothing, and beyond them the point is outside the region."""
        self.room += [signal - low, high - signal]
        return signal


class Block(Parameters):
    states: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)

    @classmethod
    def from_table(cls, table: Table) -> Self:
        return cls(**cls.read(table)).prepared(table)

    @classmethod
    def record(cls) -> list[str]:
        """The parameters of its dyr record, in order. The stator's impedance is not among them."""
        return [
            name for name in cls.__annotations__ if name in {field.name for field in cls.declared()} - {"ra"}
        ]

    def prepared(self, table: Table) -> Self:
        """With its `states` named, and whatever follows from the parameters filled in."""
        raise NotImplementedError

    def with_states(self, **time_constants: float) -> Self:
        return self.replace(states=tuple(name for name, T in time_constants.items() if T))


class Machine(Block):
    """Its axes are those of PSS/E: the q axis lies at the rotor's angle, and d lags it."""

    H: float
    D: float

    def run(self, diagram: Diagram, vd: Any, vq: Any, field: Any) -> tuple[Any, Any, Any]:
        """id, iq and the electrical torque."""
        raise NotImplementedError

    def at_rest(self, voltage: complex, current: complex) -> tuple[float, float, float, Rest]:
        """The rotor's angle, the field voltage, the torque and the states."""
        raise NotImplementedError


class Exciter(Block):
    def run(self, diagram: Diagram, voltage: Any, slip: Any) -> Any:
        """The field voltage. `slip` is the speed's deviation in per unit."""
        raise NotImplementedError

    def at_rest(self, voltage: float, field: float) -> tuple["Exciter", Rest]:
        raise NotImplementedError


class Governor(Block):
    def run(self, diagram: Diagram, reference: Any, slip: Any) -> Any:
        """The mechanical torque."""
        raise NotImplementedError

    def at_rest(self, torque: float) -> Rest:
        raise NotImplementedError


def saturation_curve(table: Table, key: str, *points: tuple[float, float]) -> dict[str, float]:
    """The curve S(E)·E = gain·(E - knee)² through two points (E, S). A zero E, or no S, means none."""
    (low, S_low), (high, S_high) = sorted(points)
    if not low or not (S_low or S_high):
        return {"knee": 0.0, "gain": 0.0}
    if not (low < high and S_low * low < S_high * high):
        table.fail(key, "the saturation must rise from its first point to its second")
    ratio = math.sqrt(S_low * low / (S_high * high))
    knee = (low - ratio * high) / (1 - ratio)
    return {"knee": knee, "gain": S_high * high / (high - knee) ** 2}


def saturated(E: Any, knee: Any, gain: Any) -> Any:
    """S(E)·E. Plain numbers stay in float64, whatever JAX's default."""
    above = max(E - knee, 0.0) if isinstance(E, float) else jnp.where(knee < E, E - knee, 0.0)
    return gain * above**2


def stator(ed: Any, eq: Any, vd: Any, vq: Any, resistance: Any, reactance: Any) -> tuple[Any, Any, Any]:
    """id, iq and the torque of a voltage behind an impedance, at nominal speed."""
    square = resistance**2 + reactance**2
    id = (resistance * (ed - vd) + reactance * (eq - vq)) / square
    iq = (resistance * (eq - vq) - reactance * (ed - vd)) / square
    return id, iq, ed * id + eq * iq


def on_rotor_axes(phasor: complex, angle: float) -> tuple[float, float]:
    turned = phasor * complex(math.cos(angle), -math.sin(angle))
    return -turned.imag, turned.real
