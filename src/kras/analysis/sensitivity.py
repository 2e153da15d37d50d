"""How a mode moves with each parameter of each device.

With the mode's left and right vectors, its change is leftᵀ dJ right for a change dJ of the Jacobian. JAX
gives the gradient of that in every number and state of a device at once. A parameter changes several of
those: what is derived from it, such as a saturation curve, the set-points, and the state at rest. To find
how, the device is built again from its table with a slightly larger value, by the route that a study takes.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from kras import progress
from kras.devices.structure import ModelStructure, quick_jit
from kras.errors import InputError
from kras.system.equations import Group, Points
from kras.system.linear_model import LinearModel, linear_models
from kras.system.modes import Mode
from kras.system.retuning import Nudged, Parameter, parameter_values, retuned_device
from kras.system.study import Case, Study

MOST_DEVICES = 20
_STEP = 1e-5  # of a parameter
_NO_EFFECT = 1e-9  # of the eigenvalue


@dataclass(frozen=True)
class Sensitivity:
    """The change of a mode for a relative change of one parameter p, whose present `value` is given.

    `damping` is dζ / d ln p of its damping ratio ζ, and `eigenvalue` is dλ / d ln p, in 1/s.
    """

    device: str
    parameter: str
    value: float
    damping: float
    eigenvalue: complex


def sensitive_devices(study: Study, mode: Mode) -> list[str]:
    """All the devices, or on a large grid those that take most part in the mode."""
    names = [subsystem.name for subsystem in study.subsystems[: len(study.entries["device"])]]
    return sorted(names, key=lambda name: -mode.devices.get(name, 0))[:MOST_DEVICES]


def sensitivities(
    study: Study, case: Case, point: Points, model: LinearModel, mode: Mode
) -> list[Sensitivity]:
    """For the `mode` of `model`, which is true at the steady state `point` of a `case` with no outage.

    The largest come first. Parameters with no effect are left out, and so are switches.
    """
    chosen = sensitive_devices(study, mode)
    values = {key: value for key, value in parameter_values(study).items() if value and key.device in chosen}
    gradient = _Gradient(model, mode)
    nudged = Nudged(study, case, study.network, point)
    found = []
    with progress.task("Sensitivities", len(values)) as advance:
        for parameter, value in values.items():
            advance(1)
            for step in (_STEP, -_STEP):  # a value may be the largest that its model takes
                try:
                    change = _change(nudged, gradient, parameter, value * (1 + step)) / step
                except InputError:
                    continue
                if abs(change) > _NO_EFFECT * abs(mode.value):
                    found.append(Sensitivity(*parameter, value, damping_change(mode.value, change), change))
                break
    return sorted(found, key=lambda one: (-abs(one.damping), -abs(one.eigenvalue.real)))


def damping_change(value: complex, change: complex) -> float:
    """Of the damping ratio, to first order, when the eigenvalue `value` moves by `change`."""
    return value.imag * (value.real * change.imag - value.imag * change.real) / abs(value) ** 3 + 0.0


def _change(nudged: Nudged, gradient: "_Gradient", parameter: Parameter, value: float) -> complex:
    study, point = nudged.by(*retuned_device(nudged.study, parameter.device, {parameter.name: value}))
    if gradient.model.equations is study.equations:
        moves = point.values - nudged.point.values, point.parameters - nudged.point.parameters
        if np.isfinite(change := gradient.along(*moves)):
            return change
    # The gradient is of other states than these, or is not finite, so the eigenvalue is found again.
    before = gradient.mode.value
    return min(
        (model.pencil.eigenvalue_near(before) - before for model in linear_models(study, point)), key=abs
    )


class _Gradient:
    """Of one mode, in the numbers and the states of the devices. Each structure's is found when needed."""

    def __init__(self, model: LinearModel, mode: Mode) -> None:
        self.model, self.mode = model, mode
        self._right, self._left = model.pencil.eigenvectors(mode.value, mode.count)
        self._found: dict[ModelStructure, tuple[np.ndarray, np.ndarray]] = {}

    def along(self, values: np.ndarray, parameters: np.ndarray) -> complex:
        return complex(sum(self._terms(values[0], parameters[0])))

    def _terms(self, values: np.ndarray, parameters: np.ndarray) -> Iterator[complex]:
        for group in self.model.equations.groups:
            moves = parameters[group.slots], values[group.entries]
            if moves[0].any() or moves[1].any():
                if group.structure not in self._found:
                    self._found[group.structure] = self._of(group)
                for slope, move in zip(self._found[group.structure], moves, strict=True):
                    yield slope[move != 0] @ move[move != 0]

    def _of(self, group: Group) -> tuple[np.ndarray, np.ndarray]:
        weights = self._left[group.entries] @ self._right[group.entries].mT / self.mode.count
        (parameters,), (z,) = group.of(self.model.point)
        both = _weighted_jacobian_gradient(group.structure)(
            np.tile(parameters, (2, 1)), np.tile(z, (2, 1)), np.concatenate([weights.real, weights.imag])
        )
        halves = [np.split(np.asarray(part), 2) for part in both]
        return halves[0][0] + 1j * halves[0][1], halves[1][0] + 1j * halves[1][1]


@functools.cache
def _weighted_jacobian_gradient(structure: ModelStructure) -> Callable[..., Any]:
    def weighted(parameters: Any, z: Any, weights: Any) -> Any:
        return (structure.expand(parameters, z)[1] * weights).sum()

    return quick_jit(jax.vmap(jax.grad(weighted, (0, 1))))
