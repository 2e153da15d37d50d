"""Hands a region's inequality to the sweep engine."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from kras.errors import InputError, quoted, suggest
from kras.inequality.kernel_form import KernelShape, kernel_parameters, matrix_function, shape_of
from kras.inequality.kernel_form import followed as followed
from kras.inequality.kernel_form import shift as shift
from kras.inequality.kernel_form import shift_bounds as shift_bounds
from kras.inequality.local import LocalInequality
from kras_kernels.graph.formula import Formula
from kras_kernels.graph.program import Placing
from kras_kernels.kernel import BACKENDS, Kernel
from kras_kernels.tally import Backend


class Compilable(NamedTuple):
    """An inequality as plain data, which can go to another process. With a `formula` it is on other axes."""

    region: LocalInequality
    numbers: np.ndarray
    formula: Formula | None = None
    axes: int = 0

    @property
    def kernel(self) -> Kernel:
        """It is shared with every inequality of the same shape."""
        if self.formula is None:
            return kernel_of(self.region)
        return _placed_kernel(shape_of(self.region), self.formula, self.axes)

    def backend(self, name: str) -> Backend:
        """The kernel on the backend of that name, or on the next best."""
        check_backend(name)
        return self.kernel.backend(name)


def over_coordinates(region: LocalInequality) -> Compilable:
    """The inequality at points (x, u)."""
    return Compilable(region, kernel_parameters(region))


def placed(region: LocalInequality, formula: Formula, further: np.ndarray, centre: np.ndarray) -> Compilable:
    """The inequality on other axes, around their `centre`.

    `formula` takes the device's parameters, the `further` numbers and the values on the axes. It gives new
    parameters, the point (x, u) and a guard.
    """
    return Compilable(
        region, np.concatenate([kernel_parameters(region), further, centre]), formula, len(centre)
    )


def check_backend(backend: str) -> None:
    """Refuses a name that is no backend's."""
    if backend not in BACKENDS:
        raise InputError(f"unknown backend {quoted(backend)}; {suggest(str(backend), BACKENDS)}")


def kernel_of(region: LocalInequality) -> Kernel:
    """The compiled inequality, which all regions of one shape share."""
    return _kernel(shape_of(region))


def backend_for(region: LocalInequality, backend: str) -> Backend:
    """The region's kernel on the backend of that name, or on the next best."""
    check_backend(backend)
    return kernel_of(region).backend(backend)


def margins(region: LocalInequality, points: ArrayLike, backend: str) -> Any:
    """As `Region.margin`."""
    return _answer(region, points, backend, only_sign=False)


def contained(region: LocalInequality, points: ArrayLike, backend: str) -> Any:
    """As `Region.contains`."""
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


@functools.cache
def _kernel(shape: KernelShape) -> Kernel:
    return Kernel(matrix_function(shape))


@functools.lru_cache(maxsize=64)
def _placed_kernel(shape: KernelShape, formula: Formula, axes: int) -> Kernel:
    return Kernel(Placing(matrix_function(shape), formula, shape.structure.parameters, axes).function())
