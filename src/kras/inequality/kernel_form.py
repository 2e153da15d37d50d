"""A region's inequality as the sweep engine takes it: a real symmetric matrix, from one vector of numbers.

A damping ratio makes the matrix Hermitian, S + jA. The engine then gets each entry as the block
[[s, -a], [a, s]], which keeps the eigenvalues, each twice.
"""

import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from kras.devices.structure import ModelStructure
from kras.inequality.local import LocalInequality
from kras.inequality.matrices import rates_and_port, surplus
from kras.inequality.port import Port
from kras.inequality.slope import origin, variables
from kras_kernels.graph.program import MatrixFunction, QuadraticForm


class KernelShape(NamedTuple):
    """All that a kernel is compiled for. Every other number is an argument, so devices share kernels."""

    structure: ModelStructure
    port: Port
    side: str  # whether the device's input is its "voltage" or its "current"
    along: int | None  # where the variable that the storage matrix follows stands in (parameters, x, u)
    turn: tuple[float, ...] | None
    decays: bool
    hermitian: bool

    @property
    def states(self) -> int:
        """The device's and the filters'."""
        return self.structure.states + self.port.filter_states


class Numbers(NamedTuple):
    """A kernel's arguments, in order. A storage matrix has a real part, and perhaps an imaginary one."""

    parameters: Any
    storage: Any  # turned by the angle of the damping ratio
    supply: Any
    epsilon: Any
    decay: Any
    poles: Any
    slope_bounds: Any
    slope: Any
    point: Any  # at the power flow


def shape_of(region: LocalInequality) -> KernelShape:
    """What a kernel for this region must be compiled for."""
    return KernelShape(
        region.subsystem.structure,
        region.port,
        region.subsystem.device.port,
        followed(region),
        None if region.turn is None else tuple(region.turn.tolist()),
        decays=bool(region.requirement.decay),
        hermitian=bool(region.requirement.damping) or np.iscomplexobj(region.P),
    )


def kernel_parameters(region: LocalInequality) -> np.ndarray:
    """The `Numbers` of a region, end to end."""
    hermitian = shape_of(region).hermitian

    def turned(storage: np.ndarray) -> list[np.ndarray]:
        storage = region.requirement.rotation * storage
        return [storage.real, storage.imag] if hermitian else [storage]

    numbers = Numbers(
        region.subsystem.parameters,
        turned(region.P),
        region.X,
        region.epsilon,
        region.requirement.decay,
        region.filters,
        shift_bounds(region),
        turned(region.slope.P) if region.slope else [],
        region.point,
    )
    return np.concatenate([np.ravel(part) for part in numbers], dtype=float)


def followed(region: LocalInequality) -> int | None:
    """Where the variable that a slope follows stands in (parameters, x, u)."""
    return variables(region.subsystem)[region.slope.along] if region.slope else None


def shift_bounds(region: LocalInequality) -> list[float]:
    """The origin and the reach of the slope, if there is one."""
    return [origin(region.subsystem, region.slope.along), *region.slope.reach] if region.slope else []


def shift(bounds: Any, index: int, parameters: Any, z: Any) -> Any:
    """How far the variable at `index` lies from the slope's origin, within its reach."""
    return jnp.minimum(jnp.maximum(jnp.concatenate([parameters, z])[index] - bounds[0], bounds[1]), bounds[2])


@functools.cache
def matrix_function(shape: KernelShape) -> MatrixFunction:
    """The inequality's matrix, as a function of the `Numbers` and of a point (x, u)."""
    form = _Form(shape)
    quadratic = QuadraticForm(form.block, form.weights, shape.hermitian) if shape.along is None else None
    return MatrixFunction(
        form.matrix, sum(map(math.prod, form.shapes)), shape.structure.states + 2, quadratic
    )


class _Form:
    def __init__(self, shape: KernelShape) -> None:
        self._shape = shape
        self._own_states = shape.structure.states
        self._columns = shape.states + shape.port.inputs
        storage = (2 if shape.hermitian else 1, shape.states, shape.states)
        sloped = shape.along is not None
        self.shapes = Numbers(
            parameters=(shape.structure.parameters,),
            storage=storage,
            supply=(shape.port.size, shape.port.size),
            epsilon=(),
            decay=(),
            poles=(shape.port.filters,),
            slope_bounds=(3 if sloped else 0,),
            slope=storage if sloped else (0,),
            point=(self._own_states + 2,),
        )

    def matrix(self, vector: Any, z: Any) -> tuple[Any, Any]:
        shape = self._shape
        numbers = self._split(vector)
        storage = numbers.storage
        if shape.along is not None:
            storage = (
                storage + shift(numbers.slope_bounds, shape.along, numbers.parameters, z) * numbers.slope
            )
        jacobian, port_map, guards = self._linearised(numbers.parameters, z)
        F, W = rates_and_port(jacobian, numbers.poles, jnp, shape.turn, port_map)
        real, *imaginary = self._surplus(F, W, storage, numbers, jnp)
        return _real_embedding(real, *imaginary) if imaginary else real, guards

    def block(self, vector: Any, z: Any) -> tuple[Any, Any]:
        """What takes the matrix's columns to the device's rates, and to the port's four entries."""
        n = self._own_states
        jacobian, port_map, guards = self._linearised(self._split(vector).parameters, z)
        port = jnp.concatenate([np.eye(2, n + 2, n), jacobian[n:]])
        rows = jnp.concatenate([jacobian[:n], port if port_map is None else port_map @ port])
        return rows @ np.eye(self._columns)[[*range(n), self._shape.states, self._shape.states + 1]], guards

    def weights(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and W are affine in the rows of `block`, so those can be taken for more variables."""
        shape, n = self._shape, self._own_states
        numbers = self._split(vector)
        # Nothing, and then a 1 in each row in turn, in the column of the first input.
        jacobians, port_maps = np.zeros((n + 5, n + 2, n + 2)), np.zeros((n + 5, 4, 4))
        jacobians[1 : n + 1, :n, n] = np.eye(n)
        port_maps[n + 1 :, :, 0] = np.eye(4)
        F, W = (
            np.hstack([each[0], (each[1:] - each[0])[:, :, shape.states].T])
            for each in rates_and_port(jacobians, numbers.poles, np, shape.turn, port_maps)
        )
        real, *imaginary = self._surplus(F, W, numbers.storage, numbers, np)
        return real + 1j * imaginary[0] if imaginary else real, numbers.point

    def _split(self, vector: Any) -> Numbers:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return Numbers(*(vector[ends[k] : ends[k + 1]].reshape(own) for k, own in enumerate(self.shapes)))

    def _linearised(self, parameters: Any, z: Any) -> tuple[Any, Any, Any]:
        """The Jacobian, the map of a terminal port, and the guards."""
        shape = self._shape
        outputs, jacobian, limits = shape.structure.expand(parameters, z)
        finite = jnp.isfinite(jnp.sum(z) + jnp.sum(outputs))
        port_map = shape.port.map_at(shape.side, z[-2:], outputs[-2:], jnp)
        return jacobian, port_map, jnp.append(limits, jnp.where(finite, 1.0, 0.0))

    def _surplus(self, F: Any, W: Any, storage: Any, numbers: Numbers, xp: ModuleType) -> list[Any]:
        """Its real part, and its imaginary part if it has one."""
        if self._shape.decays:
            F = F + numbers.decay * np.eye(*F.shape)
        real = surplus(F, W, storage[0], numbers.supply, numbers.epsilon, xp)
        if not self._shape.hermitian:
            return [real]
        stored = np.eye(*F.shape).T @ (storage[1] @ F)
        return [real, stored.T - stored]


def _real_embedding(real: Any, imaginary: Any) -> Any:
    return jnp.kron(real, np.eye(2)) + jnp.kron(imaginary, np.array([[0.0, -1.0], [1.0, 0.0]]))
