"""The scalar graph as CUDA kernels, compiled and launched by CuPy, on every GPU that this process may use."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kras_kernels.gpu import cuda_text
from kras_kernels.gpu.cuda_text import MOST_MISSES, CudaSource
from kras_kernels.gpu.devices import GpuPool, usable_gpus
from kras_kernels.gpu.launches import Launcher
from kras_kernels.graph.program import Program
from kras_kernels.sampling import Sampler
from kras_kernels.single.plans import MOST_DOUBTFUL, Allowance, FirstStage, Sieves
from kras_kernels.single.sieve import Box
from kras_kernels.tally import BarSide, Scan, Tally

_POINTS_BEFORE_SIEVE, _LEAST_SIEVED = 1 << 28, 1 << 22
Sift = tuple[CudaSource, np.ndarray, BarSide]  # a kernel in float32, its table, and the bar's side


def on_a_gpu(points: Any) -> bool:
    """Whether these are a JAX array on one GPU."""
    return isinstance(points, jax.Array) and [device.platform for device in points.devices()] == ["gpu"]


class CudaBackend:
    """Compiles each kernel at its first use on each device."""

    name = "cuda"
    takes_jax_arrays = True
    chunk = 1 << 26

    def __init__(self, program: Program) -> None:
        import cupy

        self._cupy = cupy
        self._program = program
        self._numbers = usable_gpus()
        if not self._numbers:
            raise RuntimeError("there is no GPU")
        self.threads = len(self._numbers)
        self.allowance = Allowance(_POINTS_BEFORE_SIEVE, _LEAST_SIEVED)
        self._pool = GpuPool(self._numbers)
        self._sieves = Sieves(program)
        self._launchers: dict[tuple[int, str], Launcher] = {}
        self._source = functools.cache(lambda write, graph: write(graph))
        self._table = functools.lru_cache(maxsize=64)(self._uniforms)

    def margin(self, parameters: np.ndarray, points: Any) -> Any:
        return self._over_rows(cuda_text.margin_source, np.float64, parameters, points)

    def contains(self, parameters: np.ndarray, points: Any) -> Any:
        return self._over_rows(cuda_text.contains_source, np.bool_, parameters, points)

    def scanner(
        self, parameters: np.ndarray, sampler: Sampler, keep: int, allowance: Allowance | None = None
    ) -> Scan:
        cupy = self._cupy
        source = self._source(cuda_text.sweep_source, self._program)
        bars = self._program.bars_for(parameters, sampler.grid[0])
        key = np.uint64(sampler.key)

        def prepare(record: float) -> Sift | None:
            bar = bars(record)
            chosen = self._sieves.fastest(np.append(parameters, bar.shifts), Box.of_sampler(sampler))
            if chosen is None:
                return None
            sift = self._source(cuda_text.sift_source, chosen[0])
            return sift, chosen[1].values(sift.uniforms), bar.side

        first_stage = FirstStage(prepare, allowance or self.allowance)

        def in_double(device: Any, record: float, start: int, stop: int, numbers: Any = None) -> Tally:
            """Those of the samples, or of the listed `numbers`."""
            bar = bars(record)
            counts, misses = cupy.zeros(2, np.uint64), cupy.empty(MOST_MISSES, np.int64)
            table = self._table(cuda_text.sweep_source, np.append(parameters, bar.shifts).tobytes())
            arguments = key, np.int64(bar.side), counts, misses, np.uint64(0) if numbers is None else numbers
            self._launcher(device, source).run(np.append(table, sampler.grid), arguments, start, stop)
            outside, missed = cupy.asnumpy(counts).tolist()
            misses = misses[: min(missed, MOST_MISSES)]
            indices = cupy.asnumpy(misses if numbers is None else numbers[misses])
            margins = self._program.lapack_margins(parameters, sampler.points(indices))
            if missed <= MOST_MISSES:
                return Tally(stop - start, stop - start - outside, margins, indices)
            # Too many to hand back: those that came set a lower bar for each half.
            lower = float(np.nextafter(np.sort(margins)[min(keep, MOST_MISSES) - 1], np.inf))
            lower = -np.inf if lower == -np.finfo(float).max else lower
            middle = (start + stop) // 2
            halves = [in_double(device, lower, *half, numbers) for half in ((start, middle), (middle, stop))]
            kept = Tally(0, 0, margins, indices).merged(halves[0].merged(halves[1], keep), 2 * keep)
            unique = np.sort(np.unique(kept.indices, return_index=True)[1])
            return Tally(kept.samples, kept.inside, kept.margins[unique], kept.indices[unique])

        def scan(start: int, stop: int, record: float) -> Tally:
            sift = first_stage.for_batch(stop - start, record)
            with self._device() as device:
                if sift is None:
                    return in_double(device, record, start, stop)
                room = int(MOST_DOUBTFUL * (stop - start))
                counts, doubtful = cupy.zeros(2, np.uint64), cupy.empty(room + 1, np.int64)
                arguments = key, np.int64(sift[2]), counts, doubtful, np.int64(room)
                self._launcher(device, sift[0]).run(sift[1], arguments, start, stop)
                outside, left = cupy.asnumpy(counts).tolist()
                first_stage.record(stop - start, left)
                if left > room:
                    return in_double(device, record, start, stop)
                return in_double(device, record, 0, left, doubtful).with_settled(stop - start - left, outside)

        return scan

    def _over_rows(
        self, write: Callable[[Program], CudaSource], kind: type, parameters: np.ndarray, points: Any
    ) -> Any:
        """A JAX array on a GPU stays there, and so does its result."""
        cupy = self._cupy
        rows = cupy.from_dlpack(points) if on_a_gpu(points) else None
        stays = rows is not None and rows.device.id in self._numbers
        with self._device(rows.device.id if rows is not None and stays else None) as device:
            rows = cupy.ascontiguousarray(rows if stays else cupy.asarray(np.asarray(points)), np.float64)
            results = cupy.empty(len(rows), kind)
            launcher = self._launcher(device, self._source(write, self._program))
            launcher.run(self._table(write, parameters.tobytes()), (rows, results), 0, len(rows))
            return jnp.from_dlpack(results) if stays else cupy.asnumpy(results)

    @contextlib.contextmanager
    def _device(self, wanted: int | None = None) -> Iterator[Any]:
        with self._pool.taken(wanted) as number, self._cupy.cuda.Device(number) as device:
            yield device

    def _launcher(self, device: Any, source: CudaSource) -> Launcher:
        if (device.id, source.text) not in self._launchers:
            self._launchers[device.id, source.text] = Launcher(self._cupy, device, source)
        return self._launchers[device.id, source.text]

    def _uniforms(self, write: Callable[[Program], CudaSource], numbers: bytes) -> np.ndarray:
        uniforms = self._source(write, self._program).uniforms
        return np.array(self._program.values(uniforms, np.frombuffer(numbers)), float)
