"""Hands a region's inequality to the sweep engine."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from kras.devices.structure import ModelStructure
from kras.errors import InputError, quoted, suggest
from kras.inequality.local import LocalInequality
from kras.inequality.matrices import rates_and_port, surplus
from kras.inequality.port import Port
from kras.inequality.slope import origin, variables
from kras_kernels.graph.program import MatrixFunction, QuadraticForm
from kras_kernels.kernel import BACKENDS, Kernel
from kras_kernels.tally import Backend


class KernelShape(NamedTuple):
    """All that a kernel is compiled for. Every other number is an argument, so devices share kernels."""

    structure: ModelStructure
    poles: int
    along: int | None  # where the variable that P follows stands in (parameters, x, u)
    turn: tuple[float, ...] | None


def check_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise InputError(f"unknown backend {quoted(backend)}; {suggest(str(backend), BACKENDS)}")


def kernel_of(region: LocalInequality) -> Kernel:
    turn = None if region.turn is None else tuple(region.turn.tolist())
    return _kernel(KernelShape(region.subsystem.structure, len(region.filters), followed(region), turn))


def backend_for(region: LocalInequality, backend: str) -> Backend:
    check_backend(backend)
    return kernel_of(region).backend(backend)


def kernel_parameters(region: LocalInequality) -> np.ndarray:
    plain = [
        region.subsystem.parameters,
        region.P.ravel(),
        region.X.ravel(),
        [region.epsilon],
        region.filters,
    ]
    return np.concatenate(
        [*plain, shift_bounds(region), region.slope.P.ravel() if region.slope else [], region.point]
    )


def margins(region: LocalInequality, points: ArrayLike, backend: str) -> Any:
    return _answer(region, points, backend, only_sign=False)


def contained(region: LocalInequality, points: ArrayLike, backend: str) -> Any:
    return _answer(region, points, backend, only_sign=True)


def _answer(region: LocalInequality, points: Any, backend: str, *, only_sign: bool) -> Any:
    check_backend(backend)
    traced = any(isinstance(entry, jax.core.Tracer) for entry in _first_row(points))
    wide = jax.config.read("jax_enable_x64")
    if traced and not wide:
        raise InputError(
            "under jax.jit, jax.vmap or jax.grad a margin needs float64: "
            'jax.config.update("jax_enable_x64", True)'
        )
    is_jax = traced or isinstance(points, jax.Array)
    try:
        array = jnp.asarray(points, float) if is_jax and wide else np.asarray(points, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"the points of {quoted(region.name)} must be an array of numbers") from None
    size = len(region.subsystem.point)
    if array.shape[-1:] != (size,):
        raise InputError(
            f"a point of {quoted(region.name)} is ({', '.join(region.coordinates)}), "
            f"not of shape {array.shape}"
        )
    rows: Any = array.reshape(-1, size)
    parameters = kernel_parameters(region)
    if traced:
        values = kernel_of(region).source.traceable_margins(parameters, rows)
        return (values >= 0 if only_sign else values).reshape(array.shape[:-1])
    chosen = backend_for(region, backend)
    rows = rows if chosen.takes_jax_arrays else np.asarray(rows)
    values = (chosen.contains if only_sign else chosen.margin)(parameters, rows).reshape(array.shape[:-1])
    return jnp.asarray(values) if is_jax and wide else np.asarray(values)[()]


def _first_row(points: Any) -> list[Any]:
    """A point may be a list in which only some entries are traced."""
    if not isinstance(points, list | tuple):
        return [points]
    return _first_row(points[0]) if points and isinstance(points[0], list | tuple) else list(points)


def followed(region: LocalInequality) -> int | None:
    return variables(region.subsystem)[region.slope.along] if region.slope else None


def shift_bounds(region: LocalInequality) -> list[float]:
    """The origin and the reach of the slope, if there is one."""
    return [origin(region.subsystem, region.slope.along), *region.slope.reach] if region.slope else []


def shift(bounds: Any, index: int, parameters: Any, z: Any) -> Any:
    return jnp.minimum(jnp.maximum(jnp.concatenate([parameters, z])[index] - bounds[0], bounds[1]), bounds[2])


@functools.cache
def _kernel(shape: KernelShape) -> Kernel:
    structure = shape.structure
    port = Port(shape.poles, shape.turn is not None)
    states = structure.states + port.filter_states
    sloped = shape.along is not None
    size = structure.states + 2
    ends = np.cumsum(
        [structure.parameters, states**2, port.size**2, 1, shape.poles, 3 * sloped, states**2 * sloped, size]
    )
    device_columns = np.append(np.arange(structure.states), states + np.arange(2))

    def jacobian_and_guards(numbers: Any, z: Any) -> tuple[Any, Any]:
        outputs, jacobian, limits = structure.expand(numbers[: ends[0]], z)
        finite = jnp.isfinite(jnp.sum(z) + jnp.sum(outputs))
        return jacobian, jnp.append(limits, jnp.where(finite, 1.0, 0.0))

    def matrix(numbers: Any, z: Any) -> tuple[Any, Any]:
        parameters, P, X, epsilon, filters, bounds, slope, _ = jnp.split(numbers, ends[:-1])
        if shape.along is not None:
            P = P + shift(bounds, shape.along, parameters, z) * slope
        jacobian, guards = jacobian_and_guards(numbers, z)
        F, W = rates_and_port(jacobian, filters, jnp, shape.turn)
        return surplus(
            F, W, P.reshape(states, states), X.reshape(port.size, port.size), epsilon[0], jnp
        ), guards

    def block(numbers: Any, z: Any) -> tuple[Any, Any]:
        jacobian, guards = jacobian_and_guards(numbers, z)
        return jacobian @ np.eye(states + port.inputs)[device_columns], guards

    def weights(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and W are affine in the Jacobian, so its rows can be taken for more variables."""
        _, P, X, epsilon, filters, _, _, centre = np.split(numbers, ends[:-1])
        both = rates_and_port(np.array([np.zeros((size, size)), np.eye(size)]), filters, np, shape.turn)
        F, W = (np.hstack([fixed, (moved - fixed)[:, device_columns]]) for fixed, moved in both)
        return surplus(F, W, P.reshape(states, states), X.reshape(port.size, port.size), epsilon[0]), centre

    return Kernel(
        MatrixFunction(matrix, int(ends[-1]), size, None if sloped else QuadraticForm(block, weights))
    )
