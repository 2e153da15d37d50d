"""A device on its bus, at rest."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from kras.devices.base import Device, Load
from kras.devices.node import BareNode
from kras.devices.source import Source
from kras.devices.structure import ModelStructure, split
from kras.devices.units.drawn import DrawnDevice
from kras.devices.units.regimes import Regimes


@dataclass(frozen=True, eq=False)
class Subsystem:
    """A device with its name, its bus and its place at the power flow."""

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
        """Its own model: the one that is true at the power flow."""
        return self._split[0]

    @property
    def parameters(self) -> np.ndarray:
        """Every number of its device, in one vector."""
        return self._split[1]

    kind, theta = structure, parameters  # their released names

    @property
    def parameter_places(self) -> dict[str, int]:
        """Where each number that a study gives stands in `parameters`."""
        return _places(self._numbered.named_parameters())

    @property
    def setpoint_places(self) -> dict[str, int]:
        """Where each set-point stands in `parameters`."""
        return _places(self._numbered.named_setpoints())

    @functools.cached_property
    def regimes(self) -> Regimes | None:
        """The judge of its limiters, dead bands and corners, if it is drawn as a block diagram."""
        return Regimes(self.device, self.point) if isinstance(self.device, DrawnDevice) else None

    @functools.cached_property
    def rest_places(self) -> np.ndarray:
        """Where each variable of its block diagram stands in `parameters`."""
        return self._numbered.rest

    @functools.cached_property
    def stop_places(self) -> np.ndarray:
        """Where the way from each switch's value to its stop stands in `parameters`."""
        return np.array(self._numbered.to_stops, int)

    @property
    def _numbered(self) -> Any:
        return self.structure.device(np.arange(len(self.parameters)))

    @property
    def is_load(self) -> bool:
        """Whether a load scale changes it."""
        return isinstance(self.device, Load)

    @property
    def scale_place(self) -> int:
        """Where a load's scale stands in `parameters`."""
        return int(self._numbered.scale)

    @property
    def foldable(self) -> bool:
        """Whether the network can take this subsystem in exactly."""
        return isinstance(self.device, BareNode | Source) or self.device.admittance is not None

    def box(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest corner of the box around its point."""
        reach = radius * np.maximum(1, np.abs(self.point))
        return self.point - reach, self.point + reach


def _places(numbered: dict[str, Any]) -> dict[str, int]:
    return {name: int(place) for name, place in numbered.items() if isinstance(place, np.integer)}


def at_rest(
    name: str, bus: int, device: Device, voltage: complex, power: complex, generation: complex | None = None
) -> Subsystem:
    """The device with the set-points at which it injects that power at that voltage."""
    current = (power / voltage).conjugate()
    device, state = device.at_rest(voltage, current)
    point = np.concatenate([state, device.port_values(voltage, current)[0]])
    return Subsystem(name, bus, device, point, power, generation)
