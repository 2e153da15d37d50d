"""The plain recipe, one LAPACK call to a point: the baseline for speed and the truth in tests."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kras_kernels.batches import in_batches
from kras_kernels.program import MatrixFunction
from kras_kernels.sampling import Sampler
from kras_kernels.tally import Scan, Tally


class ReferenceBackend:
    name = "reference"
    chunk = 1 << 14
    threads = 1

    def __init__(self, source: MatrixFunction) -> None:
        def margin(parameters: Any, point: Any) -> Any:
            matrix, guards = source.function(parameters, point)
            valid = jnp.all(jnp.isfinite(matrix)) & jnp.all(guards > 0)
            return jnp.where(valid, jnp.linalg.eigvalsh(jnp.where(valid, matrix, 0.0))[0], -jnp.inf)

        self._margin = jax.jit(jax.vmap(margin, in_axes=(None, 0)))

    def margin(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        return in_batches(lambda part: self._margin(parameters, part), points, self.chunk, float)

    def contains(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.margin(parameters, points) >= 0

    def scanner(self, parameters: np.ndarray, sampler: Sampler, keep: int) -> Scan:
        def scan(start: int, stop: int, bar: float) -> Tally:
            indices = np.arange(start, stop)
            margins = self.margin(parameters, sampler.points(indices))
            return Tally(
                stop - start, int(np.sum(margins >= 0)), margins[margins < bar], indices[margins < bar]
            )

        return scan
