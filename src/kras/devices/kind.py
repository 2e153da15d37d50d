"""Devices that differ only in their numbers share one kind, and so one compilation."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kras.devices.base import Device
from kras_kernels.compiler import accepted

_SMALL_BATCH, _LARGE_BATCH = 128, 4096
_MOST_IN_SMALL_BATCHES = 4096


class Linearisation(NamedTuple):
    outputs: np.ndarray  # rows (f, h)
    jacobians: np.ndarray  # [[A, B], [C, D]]
    valid: np.ndarray  # finite, and within the model's limits


class Kind:
    """A model as functions of `theta`, its numbers in one vector, and of the point z = (x, u)."""

    def __init__(self, structure: Any, shapes: tuple[tuple[int, ...], ...]) -> None:
        self._structure, self._shapes = structure, shapes
        self._offsets = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        self.parameters = self._offsets[-1]
        self.coordinates = self.device(np.zeros(self.parameters)).coordinates
        self.states = len(self.coordinates) - 2

    def device(self, theta: Any) -> Device:
        spans = zip(self._offsets, self._offsets[1:], self._shapes, strict=False)
        leaves = [theta[start:stop].reshape(shape) if shape else theta[start] for start, stop, shape in spans]
        return jax.tree.unflatten(self._structure, leaves)

    def outputs(self, theta: Any, z: Any) -> Any:
        return self._parts(theta, z)[0]

    def expand(self, theta: Any, z: Any) -> tuple[Any, Any, Any]:
        """(f, h), their Jacobian, and the distances to the limits."""

        def differentiated(z: Any) -> tuple[Any, Any]:
            parts = self._parts(theta, z)
            return parts[0], parts

        jacobian, (outputs, limits) = jax.jacfwd(differentiated, has_aux=True)(z)
        return outputs, jacobian, limits

    def _parts(self, theta: Any, z: Any) -> tuple[Any, Any]:
        with jax.disable_jit():  # each jax.numpy function is a jit of its own, which is slow to trace
            device, x, u = self.device(theta), z[:-2], z[-2:]
            return jnp.concatenate([device.f(x, u), device.h(x, u)]), device.limits(x, u)

    def evaluate(self, theta: np.ndarray, points: np.ndarray) -> np.ndarray:
        if points[..., 0].size <= _MOST_IN_SMALL_BATCHES:  # not worth another compilation
            return self.linearise(theta, points).outputs
        return _in_batches(self._evaluate, theta, points)[0]

    def linearise(self, theta: np.ndarray, points: np.ndarray) -> Linearisation:
        return Linearisation(*_in_batches(self._linearise, theta, points))

    @functools.cached_property
    def _evaluate(self) -> Callable[..., Any]:
        return quick_jit(jax.vmap(lambda theta, z: (self.outputs(theta, z),)))

    @functools.cached_property
    def _linearise(self) -> Callable[..., Any]:
        return quick_jit(jax.vmap(self._linearisation))

    def _linearisation(self, theta: Any, z: Any) -> tuple[Any, Any, Any]:
        outputs, jacobian, limits = self.expand(theta, z)
        finite = jnp.all(jnp.isfinite(jnp.concatenate([z, outputs, jacobian.ravel()])))
        return outputs, jacobian, finite & jnp.all(limits > 0)


_kinds = functools.cache(Kind)


def split(device: Device) -> tuple[Kind, np.ndarray]:
    """The device's kind and its `theta`."""
    leaves, structure = jax.tree.flatten(device)
    arrays = [np.asarray(leaf, float) for leaf in leaves]
    theta = np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])
    return _kinds(structure, tuple(array.shape for array in arrays)), theta


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For small work: in float64, on the CPU, and compiled in a third of the usual time."""
    options = accepted(xla_cpu_use_fusion_emitters=False, xla_backend_optimization_level=1)
    compiled, cpu = jax.jit(function, compiler_options=options), jax.devices("cpu")[0]

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True), jax.default_device(cpu):
            return compiled(*arguments)

    return call


def _in_batches(function: Callable[..., Any], theta: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """Only two batch sizes are ever compiled. `theta` broadcasts against the points' leading axes."""
    leading = points.shape[:-1]
    count = math.prod(leading)
    theta = np.broadcast_to(theta, (*leading, theta.shape[-1])).reshape(count, theta.shape[-1])
    points = points.reshape(count, points.shape[-1])
    size = _LARGE_BATCH if count > _MOST_IN_SMALL_BATCHES else _SMALL_BATCH
    parts = []
    for start in range(0, max(count, 1), size):
        batch = [array[start : start + size] for array in (theta, points)]
        if len(batch[0]) < size:
            batch = [np.concatenate([rows, np.ones((size - len(rows), rows.shape[1]))]) for rows in batch]
        parts.append(function(*batch))
    joined = [np.concatenate([np.asarray(part) for part in column]) for column in zip(*parts, strict=True)]
    return [array[:count].reshape(*leading, *array.shape[1:]) for array in joined]
