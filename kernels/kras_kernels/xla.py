"""The scalar graph as XLA operations over columns of points. It runs wherever JAX runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kras_kernels.batches import in_batches
from kras_kernels.compiler import accepted
from kras_kernels.graph import eigen
from kras_kernels.graph.arrays import evaluate
from kras_kernels.graph.nodes import Node
from kras_kernels.graph.program import ZERO_SHIFT, MatrixFunction, Program
from kras_kernels.sampling import Sampler, draw
from kras_kernels.tally import Scan, Tally

# Measured to be several times as fast as the defaults on CPUs.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False}
_BLOCKS_PER_SCAN = 128
LARGEST_UNROLLED = 10  # rows; XLA would take minutes to compile a larger matrix unrolled


class XlaBackend:
    """A `Backend` on JAX's default device."""

    name = "xla"
    takes_jax_arrays = False
    threads = 1

    def __init__(self, source: MatrixFunction, program: Program | None) -> None:
        """With no `program`, JAX evaluates the matrix and only the linear algebra is unrolled."""
        self._source = source
        self._unrolled = program is not None
        self._program = program or _matrix_as_input(source)
        on_cpu = jax.default_backend() == "cpu"
        self._large = self._program.size > LARGEST_UNROLLED
        self.block = (1 << 14 if on_cpu else 1 << 20) >> (4 * self._large)
        self.chunk = self.block * _BLOCKS_PER_SCAN
        jit = functools.partial(jax.jit, compiler_options=accepted(**_CPU_OPTIONS) if on_cpu else None)
        self._margin = jit(lambda parameters, points: self._margins(self._inputs(parameters, points.T)))
        self._contains = jit(lambda parameters, points: self._above(self._inputs(parameters, points.T)))
        self._scan = jit(self.scan, static_argnums=0)

    def margin(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        return in_batches(self._per_point(self._margin, parameters), points, 4 * self.block, float)

    def contains(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        return in_batches(self._per_point(self._contains, parameters), points, 4 * self.block, bool)

    def scanner(self, parameters: np.ndarray, sampler: Sampler, keep: int) -> Scan:
        def scan(start: int, stop: int, bar: float) -> Tally:
            with jax.enable_x64(True):
                found = self._scan(keep, parameters, np.uint64(sampler.key), sampler.grid, start, stop, bar)
            inside, margins, indices = map(np.asarray, found)
            return Tally(stop - start, int(inside), margins[margins < bar], indices[margins < bar])

        return scan

    def scan(self, keep: int, parameters: Any, key: Any, grid: Any, start: Any, stop: Any, bar: Any) -> Any:
        """Draws, counts and ranks on the device; only the count and `keep` margins come back."""

        def visit(block: Any, found: Any) -> Any:
            inside, lowest, numbers = found
            indices = start + block * self.block + jnp.arange(self.block, dtype=jnp.int64)
            columns = jax.lax.optimization_barrier(draw(key, grid, indices.astype(jnp.uint64), jnp))
            values = self._inputs(parameters, columns)
            wanted = indices < stop

            def rank() -> Any:
                margins = jnp.where(wanted, self._margins(self._inputs(parameters, columns)), jnp.inf)
                negated, order = jax.lax.top_k(-jnp.concatenate([lowest, margins]), keep)
                return -negated, jnp.concatenate([numbers, indices])[order]

            record = jnp.minimum(bar, lowest[-1])
            clear = self._above(
                values, jnp.where(record < jnp.inf, record - 1e-13 * abs(record), record)
            )  # ties
            beaten = jnp.any(wanted & ~clear) & (record > -jnp.inf)
            inside += jnp.sum(wanted & self._above(values))
            return inside, *jax.lax.cond(beaten, rank, lambda: (lowest, numbers))

        nothing = jnp.int64(0), jnp.full(keep, jnp.inf), jnp.zeros(keep, jnp.int64)
        return jax.lax.fori_loop(0, (stop - start + self.block - 1) // self.block, visit, nothing)

    @staticmethod
    def _per_point(function: Callable[..., Any], parameters: np.ndarray) -> Callable[[Any], Any]:
        return lambda points: np.broadcast_to(function(parameters, points), len(points))

    def _inputs(self, parameters: Any, columns: Any) -> dict[Any, Any]:
        program = self._program
        if self._large:
            matrices, guards = jax.vmap(self._source.function, (None, 1))(
                parameters, jnp.stack(list(columns))
            )
            return {"matrices": matrices, "guards": guards}
        if self._unrolled:
            return dict(zip([*program.parameters, *program.point], [*parameters, *columns], strict=True))
        matrix, guards = jax.vmap(self._source.function, (None, 1), -1)(parameters, jnp.stack(list(columns)))
        entries = {node: matrix[i, j] for i, row in enumerate(program.matrix) for j, node in enumerate(row)}
        return entries | dict(zip(program.guards, guards, strict=True))

    def _stacked(self, values: dict[Any, Any]) -> tuple[Any, Any]:
        matrices, guards = values["matrices"], values["guards"]
        valid = jnp.all(jnp.isfinite(matrices), axis=(1, 2)) & jnp.all(guards > 0, axis=1)
        return jnp.where(valid[:, None, None], matrices, 0.0), valid

    def _above(self, values: dict[Node, Any], shift: Any = ZERO_SHIFT) -> Any:
        if self._large:
            matrices, valid = self._stacked(values)
            return valid & _definite(matrices - shift * jnp.eye(matrices.shape[-1]))
        node = self._program.graph.input("shift", varying=True)
        return evaluate([self._program.above(node)], values | {node: shift}, jnp)[0]

    def _margins(self, values: dict[Node, Any]) -> Any:
        if self._large:
            matrices, valid = self._stacked(values)
            return jnp.where(valid, jnp.linalg.eigvalsh(matrices, symmetrize_input=False)[:, 0], -jnp.inf)
        iteration = self._program.whole_iteration
        start, *_ = evaluate([*iteration.start, *iteration.stages[-1]], values, jnp)
        (unknown,) = iteration.state

        def improve(state: Any) -> Any:
            steps, guess, done = state
            roots = [*iteration.improved, iteration.converged]
            improved, converged = evaluate(roots, values | {unknown: guess}, jnp)
            return steps + 1, jnp.where(done, guess, improved), done | converged

        def unfinished(state: Any) -> Any:
            return (state[0] < eigen.MAX_STEPS) & ~jnp.all(state[2])

        _, guess, _ = jax.lax.while_loop(unfinished, improve, (0, start, jnp.zeros_like(start, bool)))
        return evaluate([iteration.result], values | {unknown: guess}, jnp)[0]


def _definite(matrices: Any) -> Any:
    """Gaussian elimination as a loop. Two batched LAPACK calls at once can deadlock XLA's CPU threads."""

    def eliminate(k: Any, state: Any) -> Any:
        rest, definite = state
        row = rest[k]
        return rest - row[:, None] * (row / row[k]), definite & (row[k] > 0)

    start = jnp.moveaxis(matrices, 0, -1), jnp.ones(len(matrices), bool)
    return jax.lax.fori_loop(0, matrices.shape[-1], eliminate, start)[1]


def _matrix_as_input(source: MatrixFunction) -> Program:
    """Its point is the matrix's entries, and then the guards."""
    with jax.enable_x64(True):
        matrix, guards = jax.eval_shape(source.function, *source.arguments)
    return Program(
        MatrixFunction(
            lambda _, z: (z[: matrix.size].reshape(matrix.shape), z[matrix.size :]),
            0,
            matrix.size + guards.size,
        )
    )
