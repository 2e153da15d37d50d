"""A device on its bus, at rest."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from kras.devices.base import Device
from kras.devices.node import BareNode
from kras.devices.source import Source
from kras.devices.structure import ModelStructure, split
from kras.devices.zip import ZipLoad


@dataclass(frozen=True, eq=False)
class Subsystem:
    name: str
    bus: int
    device: Device
    point: np.ndarray  # (x, u) at the power flow
    power: complex = 0j  # what it injects there
    generation: complex | None = None  # the part of that which is its bus's generation

    @functools.cached_property
    def _split(self) -> tuple[ModelStructure, np.ndarray]:
        return split(self.device)

    def __reduce__(self) -> tuple[type, tuple]:
        """Compiled functions stay behind."""
        return Subsystem, (self.name, self.bus, self.device, self.point, self.power, self.generation)

    @property
    def structure(self) -> ModelStructure:
        return self._split[0]

    @property
    def parameters(self) -> np.ndarray:
        return self._split[1]

    kind, theta = structure, parameters  # their released names

    @property
    def parameter_places(self) -> dict[str, int]:
        """Where each number that a study gives stands in `parameters`."""
        return _places(self._numbered.named_parameters())

    @property
    def setpoint_places(self) -> dict[str, int]:
        return _places(self._numbered.named_setpoints())

    @property
    def _numbered(self) -> Device:
        return self.structure.device(np.arange(len(self.parameters)))

    @property
    def is_load(self) -> bool:
        return isinstance(self.device, ZipLoad)

    @property
    def foldable(self) -> bool:
        """Whether the network can take this subsystem in exactly."""
        return isinstance(self.device, BareNode | Source) or self.device.admittance is not None

    def box(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        reach = radius * np.maximum(1, np.abs(self.point))
        return self.point - reach, self.point + reach


def _places(numbered: dict[str, Any]) -> dict[str, int]:
    return {name: int(place) for name, place in numbered.items() if isinstance(place, np.integer)}


def at_rest(
    name: str, bus: int, device: Device, voltage: complex, power: complex, generation: complex | None = None
) -> Subsystem:
    current = (power / voltage).conjugate()
    device, state = device.at_rest(voltage, current)
    point = np.concatenate([state, device.port_values(voltage, current)[0]])
    return Subsystem(name, bus, device, point, power, generation)
