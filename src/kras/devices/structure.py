"""Devices that differ only in their numbers share one structure, and so one compilation."""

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
_NUDGE = 1e-30  # the imaginary step that carries a derivative
_ROWS_ON_NUMPY = 1024


class Linearisation(NamedTuple):
    """A model's values and derivatives at some points."""

    outputs: np.ndarray  # rows (f, h)
    jacobians: np.ndarray  # [[A, B], [C, D]]
    valid: np.ndarray  # finite, and within the model's limits


class ModelStructure:
    """A model as functions of `parameters`, its numbers in one vector, and of the point z = (x, u)."""

    def __init__(self, tree: Any, shapes: tuple[tuple[int, ...], ...]) -> None:
        self._tree = tree
        self._shapes = shapes
        self._offsets = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        self.parameters = self._offsets[-1]
        example = self.device(np.zeros(self.parameters))
        self.coordinates = example.coordinates
        self.states = len(self.coordinates) - 2
        self._runs_on_numpy = example.runs_on_numpy

    def device(self, parameters: Any) -> Device:
        """Axes of `parameters` after the first become a batch in each of the device's numbers."""
        spans = zip(self._offsets, self._offsets[1:], self._shapes, strict=False)
        leaves = [
            parameters[start:stop].reshape(*shape, *parameters.shape[1:]) if shape else parameters[start]
            for start, stop, shape in spans
        ]
        return jax.tree.unflatten(self._tree, leaves)

    def parameter_rows(self, device: Device, count: int) -> np.ndarray:
        """For a device of this structure, some of whose numbers are a batch along their first axis."""
        leaves = zip(jax.tree.leaves(device), self._shapes, strict=True)
        columns = [
            np.broadcast_to(leaf, (count, *shape)).reshape(count, math.prod(shape)) for leaf, shape in leaves
        ]
        return np.hstack([np.empty((count, 0)), *columns])

    def outputs(self, parameters: Any, z: Any) -> Any:
        """(f, h) at one point, for JAX to trace."""
        return self._parts(parameters, z)[0]

    def expand(self, parameters: Any, z: Any) -> tuple[Any, Any, Any]:
        """(f, h), their Jacobian, and the distances to the limits."""

        def differentiated(z: Any) -> tuple[Any, Any]:
            parts = self._parts(parameters, z)
            return parts[0], parts

        jacobian, (outputs, limits) = jax.jacfwd(differentiated, has_aux=True)(z)
        return outputs, jacobian, limits

    def _parts(self, parameters: Any, z: Any) -> tuple[Any, Any]:
        with jax.disable_jit():  # each jax.numpy function is a jit of its own, which is slow to trace
            rates, outputs, limits = self.device(parameters).equations(z[:-2], z[-2:])
            return jnp.concatenate([rates, outputs]), limits

    def evaluate(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(f, h) at each point. `parameters` broadcast against the points' leading axes, here and below."""
        if self._runs_on_numpy:
            return _in_batches(self._evaluate_on_numpy, parameters, points, 16 * _ROWS_ON_NUMPY)[0]
        if points[..., 0].size <= _MOST_IN_SMALL_BATCHES:  # not worth another compilation
            return self.linearise(parameters, points).outputs
        return _in_batches(self._evaluate, parameters, points)[0]

    def linearise(self, parameters: np.ndarray, points: np.ndarray) -> Linearisation:
        """(f, h) and their Jacobian at each point, and whether the model is valid there."""
        if self._runs_on_numpy and points[..., 0].size <= 4 * _MOST_IN_SMALL_BATCHES:
            return Linearisation(*_in_batches(self._linearise_on_numpy, parameters, points, _ROWS_ON_NUMPY))
        return Linearisation(*_in_batches(self._linearise, parameters, points))

    @functools.cached_property
    def _evaluate(self) -> Callable[..., Any]:
        return quick_jit(jax.vmap(lambda parameters, z: (self.outputs(parameters, z),)))

    @functools.cached_property
    def _linearise(self) -> Callable[..., Any]:
        return quick_jit(jax.vmap(self._linearisation))

    def _linearisation(self, parameters: Any, z: Any) -> tuple[Any, Any, Any]:
        outputs, jacobian, limits = self.expand(parameters, z)
        finite = jnp.all(jnp.isfinite(jnp.concatenate([z, outputs, jacobian.ravel()])))
        return outputs, jacobian, finite & jnp.all(limits > 0)

    def _on_numpy(self, parameters: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        """A real grid has dozens of structures, and XLA takes a second to compile each."""
        with np.errstate(all="ignore"):
            rates, outputs, limits = self.device(parameters).equation_lists(z[:-2], z[-2:])
        return np.stack(np.broadcast_arrays(z[0], *rates, *outputs)[1:], axis=1), limits

    def _evaluate_on_numpy(self, parameters: np.ndarray, points: np.ndarray) -> tuple[np.ndarray]:
        return (self._on_numpy(parameters.T, points.T)[0],)

    def _linearise_on_numpy(self, parameters: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """By complex steps, which are exact to rounding."""
        nudged = points.T[:, :, None] + 1j * _NUDGE * np.eye(points.shape[1])[:, None]
        outputs, limits = self._on_numpy(parameters.T[:, :, None], nudged)
        valid = np.isfinite(outputs).all(axis=(1, 2)) & np.isfinite(points).all(axis=1)
        for distance in limits:
            valid &= np.broadcast_to(np.real(distance), points.shape)[:, 0] > 0
        return outputs[:, :, 0].real, outputs.imag / _NUDGE, valid


_structures = functools.cache(ModelStructure)


def split(device: Device) -> tuple[ModelStructure, np.ndarray]:
    """The device's structure, and its numbers in one vector."""
    leaves, tree = jax.tree.flatten(device)
    arrays = [np.asarray(leaf, float) for leaf in leaves]
    parameters = np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])
    return _structures(tree, tuple(array.shape for array in arrays)), parameters


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For small work: in float64, on the CPU if JAX has it, and compiled in a third of the usual time."""
    options = accepted(xla_cpu_use_fusion_emitters=False, xla_backend_optimization_level=1)
    compiled = jax.jit(function, compiler_options=options)
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        cpu = None

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True), jax.default_device(cpu):
            return compiled(*arguments)

    return call


def _in_batches(
    function: Callable[..., Any], parameters: np.ndarray, points: np.ndarray, most: int | None = None
) -> list[np.ndarray]:
    """With no `most`, batches are padded to one of two sizes, so that only those are ever compiled."""
    leading = points.shape[:-1]
    count = math.prod(leading)
    width = parameters.shape[-1]
    parameters = np.broadcast_to(parameters, (*leading, width)).reshape(count, width)
    points = points.reshape(count, points.shape[-1])
    size = most or (_LARGE_BATCH if count > _MOST_IN_SMALL_BATCHES else _SMALL_BATCH)
    parts = []
    for start in range(0, max(count, 1), size):
        batch = [array[start : start + size] for array in (parameters, points)]
        if len(batch[0]) < size and not most:
            batch = [np.concatenate([rows, np.ones((size - len(rows), rows.shape[1]))]) for rows in batch]
        parts.append(function(*batch))
    joined = [np.concatenate([np.asarray(part) for part in column]) for column in zip(*parts, strict=True)]
    return [array[:count].reshape((*leading, *array.shape[1:])) for array in joined]
