"""The scalar graph as CUDA kernels, compiled and launched by CuPy, on every GPU of the machine."""

import contextlib
import functools
import queue
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kras_kernels.gpu import cuda_text
from kras_kernels.gpu.cuda_text import MOST_MISSES, THREADS, BarSide, CudaSource
from kras_kernels.graph.program import Program
from kras_kernels.sampling import Sampler
from kras_kernels.tally import Backend, Scan, Tally

_BLOCKS_PER_PROCESSOR = 32
_TRIAL_SAMPLES = 4096


class CudaBackend:
    name = "cuda"
    takes_jax_arrays = True
    chunk = 1 << 28

    def __init__(self, program: Program) -> None:
        import cupy

        self._cupy = cupy
        self._program = program
        self.threads = cupy.cuda.runtime.getDeviceCount()
        if not self.threads:
            raise RuntimeError("there is no GPU")
        # A device has one table for each kernel, so it serves one call at a time.
        self._idle: queue.Queue[int] = queue.Queue()
        for number in range(self.threads):
            self._idle.put(number)
        self._modules: dict[tuple[int, str], Any] = {}
        self._table = functools.lru_cache(maxsize=64)(self._uniforms)

    @functools.cached_property
    def _sweep(self) -> CudaSource:
        return cuda_text.sweep_source(self._program)

    @functools.cached_property
    def _margin(self) -> CudaSource:
        return cuda_text.margin_source(self._program)

    @functools.cached_property
    def _contains(self) -> CudaSource:
        return cuda_text.contains_source(self._program)

    def margin(self, parameters: np.ndarray, points: Any) -> Any:
        return self._over_rows(self._margin, np.float64, parameters, points)

    def contains(self, parameters: np.ndarray, points: Any) -> Any:
        return self._over_rows(self._contains, np.bool_, parameters, points)

    def scanner(self, parameters: np.ndarray, sampler: Sampler, keep: int) -> Scan:
        cupy = self._cupy
        source = self._sweep
        shifts_for = self._program.shifts_for(parameters, sampler.grid[0])

        def scan(start: int, stop: int, bar: float) -> Tally:
            lowered, shifts = shifts_for(bar)
            side = (
                BarSide.NONE
                if bar == -np.inf
                else BarSide.ABOVE_ZERO
                if lowered > shifts[1]
                else BarSide.BELOW_ZERO
            )
            with self._device() as device:
                counts = cupy.zeros(2, np.uint64)
                misses = cupy.empty(MOST_MISSES, np.int64)
                arguments = np.uint64(sampler.key), np.int64(side), counts, misses
                self._launch(
                    device, source, np.append(parameters, shifts), sampler.grid, arguments, range(start, stop)
                )
                outside, missed = cupy.asnumpy(counts).tolist()
                indices = cupy.asnumpy(misses[: min(missed, MOST_MISSES)])
            found = Tally(
                stop - start,
                stop - start - outside,
                self._program.lapack_margins(parameters, sampler.points(indices)),
                indices,
            )
            if missed <= MOST_MISSES:
                return found
            # Too many to hand back: those that came set a lower bar for each half.
            lower = float(np.nextafter(np.sort(found.margins)[min(keep, MOST_MISSES) - 1], np.inf))
            middle = (start + stop) // 2
            kept = Tally(0, 0, found.margins, indices).merged(
                scan(start, middle, lower).merged(scan(middle, stop, lower), keep), 2 * keep
            )
            unique = np.sort(np.unique(kept.indices, return_index=True)[1])
            return Tally(kept.samples, kept.inside, kept.margins[unique], kept.indices[unique])

        return scan

    def _over_rows(self, source: CudaSource, kind: type, parameters: np.ndarray, points: Any) -> Any:
        """A JAX array on a GPU stays there, and so does its result."""
        cupy = self._cupy
        on_gpu = isinstance(points, jax.Array) and [device.platform for device in points.devices()] == ["gpu"]
        rows = cupy.from_dlpack(points) if on_gpu else None
        with self._device(None if rows is None else rows.device.id) as device:
            rows = cupy.ascontiguousarray(
                cupy.asarray(np.asarray(points)) if rows is None else rows, np.float64
            )
            results = cupy.empty(len(rows), kind)
            if len(rows):
                self._launch(device, source, parameters, np.empty(0), (rows, results), range(len(rows)))
            return jnp.from_dlpack(results) if on_gpu else cupy.asnumpy(results)

    @contextlib.contextmanager
    def _device(self, wanted: int | None = None) -> Iterator[Any]:
        while (number := self._idle.get()) != wanted and wanted is not None:
            self._idle.put(number)
        try:
            with self._cupy.cuda.Device(number) as device:
                yield device
        finally:
            self._idle.put(number)

    def _uniforms(self, name: str, numbers: bytes) -> np.ndarray:
        source = getattr(self, f"_{name}")
        return np.array(self._program.values(source.uniforms, np.frombuffer(numbers)), float)

    def _launch(
        self,
        device: Any,
        source: CudaSource,
        numbers: np.ndarray,
        settings: np.ndarray,
        arguments: tuple,
        points: range,
    ) -> None:
        cupy = self._cupy
        if (device.id, source.name) not in self._modules:
            self._modules[device.id, source.name] = cupy.RawModule(code=source.text)
        module = self._modules[device.id, source.name]
        values = np.append(self._table(source.name, numbers.tobytes()), settings)
        cupy.ndarray(values.shape, np.float64, module.get_global("table")).set(values)
        blocks = min(
            -(-len(points) // THREADS), _BLOCKS_PER_PROCESSOR * device.attributes["MultiProcessorCount"]
        )
        module.get_function(source.name)(
            (blocks,), (THREADS,), (*arguments, np.int64(points.start), np.int64(points.stop))
        )
        device.synchronize()


class TriedFirst:
    """Uses the GPU only if its first few thousand answers are those of the CPU."""

    def __init__(self, gpu: CudaBackend, program: Program, fallback: Callable[[], Backend]) -> None:
        self._program = program
        self._fallback = fallback
        self._untried = {"margin", "contains", "scanner"}
        self._use(gpu)

    def _use(self, backend: Backend) -> None:
        self._backend = backend
        self.name = backend.name
        self.takes_jax_arrays = backend.takes_jax_arrays
        self.chunk = backend.chunk
        self.threads = backend.threads

    def _try(
        self,
        what: str,
        parameters: np.ndarray,
        points: Callable[[], np.ndarray],
        agrees: Callable[[np.ndarray, np.ndarray, float], Any],
    ) -> None:
        if what not in self._untried:
            return
        self._untried.remove(what)
        rows = points()
        try:
            tolerance = 1e-9 * max(
                (self._program.largest_entry(parameters, row) for row in rows[:4]), default=0.0
            )
            cause = (
                ""
                if agrees(rows, self._program.lapack_margins(parameters, rows), tolerance)
                else "its answers differ from the CPU's"
            )
        except Exception as error:  # CuPy's own, of the driver, the compiler or the memory
            cause = f"{type(error).__name__}: {error}"
        if cause:
            warn_of_fallback(cause)
            self._untried.clear()
            self._use(self._fallback())

    def margin(self, parameters: np.ndarray, points: Any) -> Any:
        def agrees(rows: np.ndarray, truth: np.ndarray, tolerance: float) -> Any:
            return np.allclose(self._backend.margin(parameters, rows), truth, 1e-9, tolerance)

        self._try("margin", parameters, lambda: np.asarray(points[:_TRIAL_SAMPLES]), agrees)
        return self._backend.margin(parameters, points if self.takes_jax_arrays else np.asarray(points))

    def contains(self, parameters: np.ndarray, points: Any) -> Any:
        def agrees(rows: np.ndarray, truth: np.ndarray, tolerance: float) -> Any:
            return np.all(
                (self._backend.contains(parameters, rows) == (truth >= 0)) | (np.abs(truth) < tolerance)
            )

        self._try("contains", parameters, lambda: np.asarray(points[:_TRIAL_SAMPLES]), agrees)
        return self._backend.contains(parameters, points if self.takes_jax_arrays else np.asarray(points))

    def scanner(self, parameters: np.ndarray, sampler: Sampler, keep: int) -> Scan:
        def agrees(rows: np.ndarray, truth: np.ndarray, tolerance: float) -> Any:
            inside = self._backend.scanner(parameters, sampler, 1)(0, len(rows), -np.inf).inside
            return np.sum(truth > tolerance) <= inside <= np.sum(truth >= -tolerance)

        self._try("scanner", parameters, lambda: sampler.points(np.arange(_TRIAL_SAMPLES)), agrees)
        return self._backend.scanner(parameters, sampler, keep)


def warn_of_fallback(cause: str) -> None:
    warnings.warn(
        f"the cuda backend cannot be used ({cause.splitlines()[0]}), so xla runs instead", stacklevel=3
    )
