"""A matrix function, traced once into the scalar graph that the fast backends share."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from kras_kernels import eigen
from kras_kernels.arrays import evaluate
from kras_kernels.graph import Graph, Node, schedule
from kras_kernels.unroll import unroll

# A zero pivot then counts as inside, as a zero margin does.
ZERO_SHIFT = -1e-290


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


@dataclass(frozen=True)
class Program:
    parameters: list[Node]
    point: list[Node]
    matrix: eigen.Triangle
    guards: list[Node]
    graph: Graph

    @functools.cached_property
    def valid(self) -> Node:
        return functools.reduce(Node.__and__, [guard > 0 for guard in self.guards], self.graph.lift(True))

    @functools.cached_property
    def iteration(self) -> eigen.Iteration:
        return eigen.smallest_eigenvalue(self.matrix, self.valid)

    def above(self, shift: Node | float) -> Node:
        """Whether the margin exceeds `shift`."""
        return self.valid & eigen.positive_definite(self.matrix, self.graph.lift(shift))

    def values(
        self, nodes: Sequence[Node], parameters: np.ndarray, point: Iterable[float] = ()
    ) -> np.ndarray:
        """`nodes` at one point, which uniform nodes do without."""
        inputs = dict(zip([*self.parameters, *self.point], [*parameters, *point], strict=False))
        with np.errstate(all="ignore"):
            return np.array(evaluate(nodes, inputs, np), float)


def trace(source: MatrixFunction) -> Program:
    graph = Graph()
    parameters = [graph.input(f"parameter {i}", varying=False) for i in range(source.parameters)]
    point = [graph.input(f"coordinate {i}", varying=True) for i in range(source.dimension)]
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(source.function)(*source.arguments)
        matrix, guards = unroll(graph, jaxpr, [np.array(nodes, object) for nodes in (parameters, point)])
    triangle = [list(row[: i + 1]) for i, row in enumerate(matrix)]
    return Program(parameters, point, triangle, list(guards), graph)


def hoisted(roots: Sequence[Node]) -> list[Node]:
    """The uniform values that the work on each point reads. They are computed once, on the host."""
    reads = [a for node in schedule(roots) if node.varying for a in node.args]
    return [node for node in dict.fromkeys([*reads, *roots]) if not node.varying and node.op != "const"]
