"""The plain recipe, one LAPACK call to a point: the baseline for speed and the truth in tests."""

import jax
import numpy as np

from kras_kernels.batches import in_batches
from kras_kernels.graph.program import MatrixFunction
from kras_kernels.sampling import Sampler
from kras_kernels.tally import Scan, Tally


class ReferenceBackend:
    """A `Backend` that shares no code with the graph."""

    name = "reference"
    takes_jax_arrays = False
    chunk = 1 << 14
    threads = 1

    def __init__(self, source: MatrixFunction) -> None:
        self._margin = jax.jit(source.traceable_margins)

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
