"""One subsystem's dissipative region."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from kras.certificate.inequality import rates_and_port, surplus
from kras.certificate.slope import Slope, origin, variables
from kras.devices.kind import Kind
from kras.errors import InputError, quoted, suggest
from kras.system.study import Subsystem
from kras_kernels.kernel import BACKENDS, Kernel
from kras_kernels.program import MatrixFunction
from kras_kernels.tally import Backend

_SPELLINGS = str.maketrans(
    {"δ": "delta", "ω": "omega", "θ": "theta", "ξ": "xi", "_": None, " ": None, "-": None}
)


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """The points (x, u) at which the subsystem's local inequality holds.

    With a `slope`, `P` is the value at the power flow.
    """

    subsystem: Subsystem
    P: np.ndarray
    X: np.ndarray
    epsilon: float
    filters: tuple[float, ...]
    slope: Slope | None = None

    def __repr__(self) -> str:
        return f"Region({self.name!r}, coordinates={self.coordinates})"

    @property
    def name(self) -> str:
        return self.subsystem.name

    @property
    def coordinates(self) -> tuple[str, ...]:
        return tuple(coordinate.name for coordinate in self.subsystem.kind.coordinates)

    @property
    def point(self) -> np.ndarray:
        """The operating point at the power flow."""
        return self.subsystem.point.copy()

    def margin(self, points: ArrayLike, backend: str = "auto") -> np.ndarray:
        """The margin at each row (x, u). It is -inf where the model is not finite or is past a limit."""
        rows, shape = self._rows(points)
        return engine(self, backend).margin(parameters(self), rows).reshape(shape)

    def contains(self, points: ArrayLike, backend: str = "auto") -> np.ndarray:
        """Whether each margin is at least zero. This is several times as fast as `margin`."""
        rows, shape = self._rows(points)
        return engine(self, backend).contains(parameters(self), rows).reshape(shape)

    def _rows(self, points: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        array, size = np.asarray(points, np.float64), len(self.subsystem.point)
        if array.shape[-1:] != (size,):
            raise InputError(
                f"a point of {quoted(self.name)} is ({', '.join(self.coordinates)}), "
                f"not of shape {array.shape}"
            )
        return array.reshape(-1, size), array.shape[:-1]


def coordinate_index(names: Sequence[str], wanted: str, owner: str) -> int:
    """Takes V_D for VD, δ for delta, and uD or I_D for the first input."""
    spelled = wanted.translate(_SPELLINGS)
    inputs = {"ud": -2, "uq": -1} | ({"id": -2, "iq": -1} if names[-1] == "uQ" else {})
    for matches in (
        [k for k, name in enumerate(names) if name == wanted],
        [k for k, name in enumerate(names) if name.translate(_SPELLINGS).lower() == spelled.lower()],
        [len(names) + inputs[spelled.lower()]] if spelled.lower() in inputs else [],
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"{quoted(owner)} has no coordinate {quoted(wanted)}; {suggest(wanted, names)}")


def engine(region: Region, backend: str) -> Backend:
    if backend not in BACKENDS:
        raise InputError(f"unknown backend {quoted(backend)}; {suggest(backend, BACKENDS)}")
    return kernel_for(region.subsystem.kind, len(region.filters), followed(region)).backend(backend)


def followed(region: Region) -> int | None:
    """Where the variable that P follows stands in (theta, x, u)."""
    return variables(region.subsystem)[region.slope.along] if region.slope else None


def shift_bounds(region: Region) -> list[float]:
    """The origin and the reach of the slope, if there is one."""
    return [origin(region.subsystem, region.slope.along), *region.slope.reach] if region.slope else []


def shift(bounds: Any, index: int, theta: Any, z: Any) -> Any:
    return jnp.minimum(jnp.maximum(jnp.concatenate([theta, z])[index] - bounds[0], bounds[1]), bounds[2])


def parameters(region: Region) -> np.ndarray:
    plain = [region.subsystem.theta, region.P.ravel(), region.X.ravel(), [region.epsilon], region.filters]
    return np.concatenate([*plain, shift_bounds(region), region.slope.P.ravel() if region.slope else []])


@functools.cache
def kernel_for(kind: Kind, poles: int, along: int | None) -> Kernel:
    """Every number is an argument, so that one kernel serves all devices of a kind."""
    states, port = kind.states + 4 * poles, 4 + 4 * poles
    sloped = along is not None
    ends = np.cumsum([kind.parameters, states**2, port**2, 1, poles, 3 * sloped, states**2 * sloped])

    def matrix(numbers: Any, z: Any) -> tuple[Any, Any]:
        theta, P, X, epsilon, filters, bounds, slope = jnp.split(numbers, ends[:-1])
        if along is not None:
            P = P + shift(bounds, along, theta, z) * slope
        outputs, jacobian, limits = kind.expand(theta, z)
        F, W = rates_and_port(jacobian, filters, jnp)
        finite = jnp.isfinite(jnp.sum(z) + jnp.sum(outputs))
        guards = jnp.append(limits, jnp.where(finite, 1.0, 0.0))
        return surplus(F, W, P.reshape(states, states), X.reshape(port, port), epsilon[0], jnp), guards

    return Kernel(MatrixFunction(matrix, int(ends[-1]), kind.states + 2))
