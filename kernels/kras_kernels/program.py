"""A matrix function, traced once into the scalar graph that the fast backends share."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kras_kernels import eigen
from kras_kernels.arrays import evaluate
from kras_kernels.graph import Graph, Node
from kras_kernels.unroll import unroll

# A zero pivot then counts as inside, as a zero margin does.
ZERO_SHIFT = -1e-290
_MATRICES_AT_ONCE = 4096


@dataclass(frozen=True)
class MatrixFunction:
    """`function(parameters, point)` gives a symmetric matrix and a vector of guards.

    The point's margin is the matrix's smallest eigenvalue. It is -inf where the matrix is not finite
    or a guard is not positive.
    """

    function: Callable[[Any, Any], tuple[Any, Any]]
    parameters: int
    dimension: int

    @property
    def arguments(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((size,), np.float64) for size in (self.parameters, self.dimension)]

    def traceable_margins(self, parameters: Any, points: Any) -> Any:
        """By plain JAX and one LAPACK call to a point, so that it can be traced and differentiated."""

        def margin(point: Any) -> Any:
            matrix, guards = self.function(jnp.asarray(parameters), point)
            valid = jnp.all(jnp.isfinite(matrix)) & jnp.all(guards > 0)
            return jnp.where(valid, jnp.linalg.eigvalsh(jnp.where(valid, matrix, 0.0))[0], -jnp.inf)

        return jax.vmap(margin)(points)


@dataclass(frozen=True)
class Program:
    parameters: list[Node]
    point: list[Node]
    matrix: eigen.Triangle
    guards: list[Node]
    graph: Graph

    @property
    def entries(self) -> list[Node]:
        return [entry for row in self.matrix for entry in row]

    @property
    def shifts(self) -> list[Node]:
        """Two more uniform inputs, for a sweep's two factorisations."""
        return [self.graph.input(name, varying=False) for name in ("higher shift", "lower shift")]

    @functools.cached_property
    def valid(self) -> Node:
        return functools.reduce(Node.__and__, [guard > 0 for guard in self.guards], self.graph.lift(True))

    @functools.cached_property
    def iteration(self) -> eigen.Iteration:
        return eigen.smallest_eigenvalue(self.matrix, self.valid)

    def above(self, shift: Node | float) -> Node:
        """Whether the margin exceeds `shift`."""
        return self.valid & eigen.positive_definite(self.matrix, self.graph.lift(shift))

    def values(self, nodes: Sequence[Node], numbers: np.ndarray, point: Iterable[Any] = ()) -> list[Any]:
        """`numbers` are the parameters, and the shifts if they are needed. Uniform nodes need no `point`."""
        inputs = dict(zip([*self.parameters, *self.shifts], numbers, strict=False))
        with np.errstate(all="ignore"):
            return evaluate(nodes, inputs | dict(zip(self.point, point, strict=False)), np)

    def lapack_margins(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        """By NumPy and LAPACK, with nothing to compile."""
        if len(points) > _MATRICES_AT_ONCE:
            return np.concatenate(
                [self.lapack_margins(parameters, half) for half in np.array_split(points, 2)]
            )
        *entries, valid = self.values([*self.entries, self.valid], parameters, points.T)
        matrices = np.zeros((len(points), len(self.matrix), len(self.matrix)))
        for i, j, entry in zip(*np.tril_indices(len(self.matrix)), entries, strict=True):
            matrices[:, i, j] = entry
        valid = valid & np.isfinite(matrices).all(axis=(1, 2))
        return np.where(valid, np.linalg.eigvalsh(np.where(valid[:, None, None], matrices, 0))[:, 0], -np.inf)


def trace(source: MatrixFunction) -> Program:
    graph = Graph()
    parameters = [graph.input(f"parameter {i}", varying=False) for i in range(source.parameters)]
    point = [graph.input(f"coordinate {i}", varying=True) for i in range(source.dimension)]
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(source.function)(*source.arguments)
        matrix, guards = unroll(graph, jaxpr, [np.array(nodes, object) for nodes in (parameters, point)])
    triangle = [list(row[: i + 1]) for i, row in enumerate(matrix)]
    return Program(parameters, point, triangle, list(guards), graph)
