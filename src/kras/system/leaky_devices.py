"""Devices some of whose integrators leak: dx/dt gets the term -leak · (x - x at rest)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from kras.devices.base import Coordinate, Device
from kras.devices.units.arithmetic import Pair
from kras.devices.units.diagram import Diagram, Role
from kras.devices.units.plant import ConverterPlant
from kras.devices.units.unit import GeneratingUnit


def with_leak(device: Device, states: Sequence[str], rate: float) -> Device:
    """The device whose `states` leak at `rate`, in 1/s. It must then be put at rest."""
    for plain, leaky in ((GeneratingUnit, _LeakyUnit), (ConverterPlant, _LeakyPlant)):
        if isinstance(device, plain):
            fields = {field.name: getattr(device, field.name) for field in dataclasses.fields(plain)}
            return leaky(**fields, leak=rate, leaking=tuple(states))
    return _LeakyDevice(device, np.zeros(len(device.states)), rate, tuple(states))


def leaking_states(device: Device) -> tuple[str, ...]:
    """The names of the states that `with_leak` was given, or none."""
    return device.leaking if isinstance(device, _LeakyUnit | _LeakyPlant | _LeakyDevice) else ()


def with_leak_of(old: Device, new: Device) -> Device:
    """A device that was built anew from its table, with the leak that the study gave to the `old` one."""
    states = leaking_states(old)
    return with_leak(new, states, old.leak) if states else new  # type: ignore[attr-defined]


def _draw_leaks(device: Any, blocks: Diagram) -> None:
    tape = blocks.tape
    variables = tape.variables or device.layout.variables  # only the survey lists them on its tape
    for place, variable in enumerate(tuple(variables)):
        if variable.role is Role.STATE and variable.coordinate.name in device.leaking:
            value = tape.values[place]
            shift = value - blocks.setpoint(f"{variable.coordinate.name}_at_rest", value)
            blocks.zero_at_rest(shift)
            tape.rates[place] = tape.rates[place] - device.leak * shift


class _LeakyUnit(GeneratingUnit):
    leak: float = eqx.field(kw_only=True)
    leaking: tuple[str, ...] = eqx.field(static=True, kw_only=True)

    def draw(self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex]) -> Pair:
        current = GeneratingUnit.draw(self, blocks, voltage, near)
        _draw_leaks(self, blocks)
        return current


class _LeakyPlant(ConverterPlant):
    leak: float = eqx.field(kw_only=True)
    leaking: tuple[str, ...] = eqx.field(static=True, kw_only=True)

    def draw(self, blocks: Diagram, voltage: Pair, near: tuple[complex, complex]) -> Pair:
        current = ConverterPlant.draw(self, blocks, voltage, near)
        _draw_leaks(self, blocks)
        return current


class _LeakyDevice(Device):
    """For a device that is no block diagram, such as a user's own."""

    inner: Device
    rest: Any
    leak: float
    leaking: tuple[str, ...] = eqx.field(static=True)

    port = property(lambda self: self.inner.port)
    states = property(lambda self: self.inner.states)
    linear = property(lambda self: self.inner.linear)
    inertia = property(lambda self: self.inner.inertia)
    rating = property(lambda self: self.inner.rating)
    remarks = property(lambda self: self.inner.remarks)

    @property
    def model(self) -> str:  # type: ignore[override]
        return self.inner.model

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        return self.inner.coordinates

    def named_parameters(self) -> dict[str, Any]:
        return self.inner.named_parameters()

    def named_setpoints(self) -> dict[str, Any]:
        return self.inner.named_setpoints()

    def equations(self, x: Any, u: Any) -> tuple[Any, Any, Any]:
        rates, outputs, limits = self.inner.equations(x, u)
        chosen = np.array([state.name in self.leaking for state in self.inner.states], float)
        return rates - self.leak * chosen * (x - self.rest), outputs, limits

    def at_rest(self, voltage: complex, current: complex) -> tuple[Device, Sequence[float]]:
        inner, state = self.inner.at_rest(voltage, current)
        return self.replace(inner=inner, rest=np.asarray(state, float)), state
