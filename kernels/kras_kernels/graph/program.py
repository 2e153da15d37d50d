"""A matrix function, traced once into the scalar graph that the fast backends share."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kras_kernels.graph import bordered, eigen
from kras_kernels.graph.arrays import evaluate
from kras_kernels.graph.formula import Formula
from kras_kernels.graph.nodes import Graph, Node
from kras_kernels.graph.reduction import Reduction
from kras_kernels.graph.unroll import unroll
from kras_kernels.tally import Bar, BarSide

# A zero pivot then counts as inside, as a zero margin does.
ZERO_SHIFT = -1e-290
_MATRICES_AT_ONCE = 4096
_FEWEST_TO_ELIMINATE = 3  # rows; with fewer, the plain form has fewer operations
# A margin takes three to eight reduced matrices. That pays if this many rows are spared.
_FEWEST_FOR_MARGIN, _LEAST_SHARE_FOR_MARGIN = 8, 0.43


@dataclass(frozen=True)
class QuadraticForm:
    """The same matrix as Kᵀ Θ K, where K stacks the identity on a block J, and Θ is constant."""

    block: Callable[[Any, Any], tuple[Any, Any]]  # J and the guards, from the parameters and the point
    weights: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # Θ and a central point, in NumPy
    hermitian: bool = False  # Θ is then complex, and the matrix is embedded in a real one of twice the size


@dataclass(frozen=True)
class MatrixFunction:
    """`function(parameters, point)` gives a symmetric matrix and a vector of guards.

    The point's margin is the matrix's smallest eigenvalue. It is -inf where the matrix is not finite
    or a guard is not positive.
    """

    function: Callable[[Any, Any], tuple[Any, Any]]
    parameters: int
    dimension: int
    quadratic: QuadraticForm | None = None
    placing: "Placing | None" = None  # the two steps of `function`, which are far quicker to trace apart

    @property
    def arguments(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the parameters and the point, for tracing."""
        return [jax.ShapeDtypeStruct((size,), np.float64) for size in (self.parameters, self.dimension)]

    def traceable_margins(self, parameters: Any, points: Any) -> Any:
        """By plain JAX and one LAPACK call to a point, so that it can be traced and differentiated."""

        def margin(point: Any) -> Any:
            matrix, guards = self.function(jnp.asarray(parameters), point)
            valid = jnp.all(jnp.isfinite(matrix)) & jnp.all(guards > 0)
            return jnp.where(valid, jnp.linalg.eigvalsh(jnp.where(valid, matrix, 0.0))[0], -jnp.inf)

        return jax.vmap(margin)(points)


@dataclass(frozen=True)
class Placing:
    """A matrix function on other axes. Its parameters are those of `inner`, some more, and a central point.

    `formula` takes the first `head` of inner's parameters, the further ones, and the point. It gives that
    many new parameters, inner's point, and one more guard.
    """

    inner: MatrixFunction
    formula: Formula
    head: int
    dimension: int

    def function(self) -> MatrixFunction:
        """The two steps as one matrix function."""
        inner = self.inner

        def matrix(parameters: Any, point: Any) -> tuple[Any, Any]:
            *placed, guard = self.applied(lambda inputs: self.formula.values(inputs, jnp), parameters, point)
            found, guards = inner.function(*(jnp.array(part, float) for part in placed))
            return found, jnp.append(guards, guard)

        def weights(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert inner.quadratic
            return inner.quadratic.weights(parameters[: inner.parameters])[0], parameters[-self.dimension :]

        quadratic = inner.quadratic and replace(inner.quadratic, weights=weights)
        count = inner.parameters + self.formula.inputs - self.head
        return MatrixFunction(matrix, count, self.dimension, quadratic, self)

    def applied(self, formula: Callable[[list], list], parameters: Any, point: Any) -> tuple[list, list, Any]:
        """Inner's parameters and point, and the guard. `formula` runs this placing's on nodes or numbers."""
        own, further = (
            parameters[: self.inner.parameters],
            parameters[self.inner.parameters : -self.dimension],
        )
        *outputs, guard = formula([*own[: self.head], *further, *point])
        return [*outputs[: self.head], *own[self.head :]], outputs[self.head :], guard


class Program:
    """The graph of a matrix function, and what the host computes of it."""

    def __init__(self, source: MatrixFunction) -> None:
        self._source = source
        self.graph = Graph()
        self.parameters = [
            self.graph.input(f"parameter {i}", varying=False) for i in range(source.parameters)
        ]
        self.point = [self.graph.input(f"coordinate {i}", varying=True) for i in range(source.dimension)]
        self._inner = source.placing.inner if source.placing else source
        self._arguments, self._placed = [self.parameters, self.point], []
        if source.placing:
            *self._arguments, guard = source.placing.applied(source.placing.formula, *self._arguments)
            self._placed = [guard]
        self.reduction: Reduction | None = None
        self.reduces_margin = False
        if source.quadratic:
            block, self.guards = self._traced(source.quadratic.block)
            reduction = Reduction(block, 2 if source.quadratic.hermitian else 1)
            self.size, spared = reduction.parts * block.shape[1], reduction.parts * len(reduction.eliminated)
            if len(reduction.kept) and spared >= _FEWEST_TO_ELIMINATE:
                self.reduction = reduction
                self.reduces_margin = spared >= max(_FEWEST_FOR_MARGIN, _LEAST_SHARE_FOR_MARGIN * self.size)
        if not self.reduction:
            self.guards = self._whole[1]
            self.size = len(self.matrix)

    def _traced(self, function: Callable[[Any, Any], tuple[Any, Any]]) -> tuple[np.ndarray, list[Node]]:
        with jax.enable_x64(True):
            jaxpr = jax.make_jaxpr(function)(*self._inner.arguments)
            matrix, guards = unroll(self.graph, jaxpr, [np.array(nodes, object) for nodes in self._arguments])
        return matrix, [*guards, *self._placed]

    @functools.cached_property
    def _whole(self) -> tuple[np.ndarray, list[Node]]:
        return self._traced(self._inner.function)

    @functools.cached_property
    def matrix(self) -> eigen.Triangle:
        """The whole matrix, with no row eliminated."""
        return [list(row[: i + 1]) for i, row in enumerate(self._whole[0])]

    @property
    def entries(self) -> list[Node]:
        """Those of the whole matrix's lower triangle, by rows."""
        return [entry for row in self.matrix for entry in row]

    @property
    def shifts(self) -> list[Node]:
        """Two more uniform inputs, for a sweep's two factorisations."""
        return [self.graph.input(name, varying=False) for name in ("higher shift", "lower shift")]

    def bars_for(self, parameters: np.ndarray, point: np.ndarray) -> Callable[[float], Bar]:
        """From the margin that a sample must fall below, to what a sweep near `point` tests."""
        # Without this, every sample on a plateau would tie with the record and need its eigenvalue.
        rounding = 1e-13 * self.largest_entry(parameters, point)

        def for_margin(margin: float) -> Bar:
            if margin == -np.inf:
                return Bar(0.0, [0.0, ZERO_SHIFT], BarSide.NONE)
            lowered = margin - rounding
            side = BarSide.ABOVE_ZERO if lowered > ZERO_SHIFT else BarSide.BELOW_ZERO
            return Bar(lowered, sorted([lowered, ZERO_SHIFT], reverse=True), side)

        return for_margin

    @functools.cached_property
    def valid(self) -> Node:
        """Whether every guard is positive."""
        return eigen.all_positive(self.guards, self.graph)

    @functools.cached_property
    def iteration(self) -> eigen.Iteration:
        """The steps to the smallest eigenvalue."""
        if self.reduction and self.reduces_margin:
            return bordered.smallest_eigenvalue(
                self.reduction.bordered(), self.valid, [*self.reduction.changes, self.valid]
            )
        return self.whole_iteration

    @functools.cached_property
    def whole_iteration(self) -> eigen.Iteration:
        """The same with the whole matrix, for which the host computes nothing."""
        return eigen.smallest_eigenvalue(self.matrix, self.valid)

    def tested(self, shift: Node) -> tuple[eigen.Triangle, Node]:
        """The margin exceeds `shift` just if this matrix is positive definite and this condition holds."""
        if self.reduction and not shift.varying:
            matrix, definite = self.reduction.reduced(shift)
            return matrix, self.valid & definite
        return [[*row[:-1], row[-1] - shift] for row in self.matrix], self.valid

    def above(self, shift: Node | float) -> Node:
        """Whether the margin exceeds `shift`."""
        matrix, condition = self.tested(self.graph.lift(shift))
        return condition & eigen.positive_definite(matrix)

    def inputs(self, numbers: np.ndarray, centre: np.ndarray | None = None) -> dict[Node, Any]:
        """The uniform inputs. `numbers` are the parameters, and the shifts if they are needed.

        The reduction works from `centre`, and by default from the source's own.
        """
        inputs = dict(zip([*self.parameters, *self.shifts], numbers, strict=False))
        if not (self.reduction and self._source.quadratic):
            return inputs
        weights, own = self._source.quadratic.weights(numbers[: len(self.parameters)])
        shifts = {
            shift: inputs.get(shift, shift.value)
            for shift in self.reduction.shifts
            if shift in inputs or shift.op == "const"
        }
        with np.errstate(all="ignore"):
            block = self._at(self.reduction.block, numbers, (own if centre is None else centre)[None])[0]
            return inputs | self.reduction.inputs(weights, np.nan_to_num(block, posinf=0, neginf=0), shifts)

    def values(self, nodes: Sequence[Node], numbers: np.ndarray) -> list[Any]:
        """Of uniform nodes."""
        with np.errstate(all="ignore"):
            return evaluate(nodes, self.inputs(numbers), np)

    def _at(self, nodes: np.ndarray, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        inputs = dict(zip(self.parameters, parameters, strict=False)) | dict(
            zip(self.point, points.T, strict=True)
        )
        values = np.empty((nodes.size, len(points)))
        for row, value in zip(values, evaluate(list(nodes.flat), inputs, np), strict=True):
            row[:] = value
        return values.T.reshape(len(points), *nodes.shape)

    def _matrices(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Their lower triangles, at least. A Hermitian one may come as it is, and not embedded."""
        with np.errstate(all="ignore"):
            if self.reduction and self._source.quadratic:
                size = self.reduction.block.shape[1]
                identity = np.broadcast_to(np.eye(size), (len(points), size, size))
                K = np.concatenate([identity, self._at(self.reduction.block, parameters, points)], axis=1)
                return K.mT @ (self._source.quadratic.weights(parameters)[0] @ K)
            matrices = np.zeros((len(points), self.size, self.size))
            matrices[:, *np.tril_indices(self.size)] = self._at(np.array(self.entries), parameters, points)
            return matrices

    def largest_entry(self, parameters: np.ndarray, point: np.ndarray) -> float:
        """The matrix's size at one point, to measure rounding by."""
        matrix = self._matrices(parameters, point[None])
        return float(np.max(np.abs(matrix), initial=0.0, where=np.isfinite(matrix)))

    def lapack_margins(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        """By NumPy and LAPACK, with nothing to compile."""
        if len(points) > _MATRICES_AT_ONCE:
            return np.concatenate(
                [self.lapack_margins(parameters, half) for half in np.array_split(points, 2)]
            )
        matrices = self._matrices(parameters, points)
        with np.errstate(all="ignore"):
            valid = (self._at(np.array([self.valid]), parameters, points)[:, 0] > 0) & np.isfinite(
                matrices
            ).all(axis=(1, 2))
        return np.where(valid, np.linalg.eigvalsh(np.where(valid[:, None, None], matrices, 0))[:, 0], -np.inf)
