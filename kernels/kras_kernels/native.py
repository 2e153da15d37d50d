"""The scalar graph as vector machine code, on every core."""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from kras_kernels import loops, machine
from kras_kernels.program import Program
from kras_kernels.sampling import Sampler
from kras_kernels.tally import Scan, Tally

_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_int64
_ROWS_PER_TASK = 1 << 16
_LARGEST_SMALL = 8  # rows of the matrix


class _Compiled:
    def __init__(self, program: Program, source: loops.Source, *argument_types: type) -> None:
        self.width = source.width
        self.run = machine.compile_kernel(source.text, _POINTER, *argument_types)
        self._uniforms = functools.lru_cache(maxsize=64)(
            lambda raw: np.append(program.values(source.uniforms, np.frombuffer(raw)), 0.0)
        )

    def uniforms(self, parameters: np.ndarray) -> np.ndarray:
        return self._uniforms(parameters.tobytes())


class NativeBackend:
    name = "native"

    def __init__(self, program: Program, register_width: int | None = None) -> None:
        self._program = program
        self._register_width = register_width or machine.register_width()
        self.threads = machine.usable_cores()
        self.chunk = 1 << 21 if len(program.matrix) <= _LARGEST_SMALL else 1 << 18

    def margin(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._over_rows(self._margin, parameters, points, np.empty(len(points)))

    def contains(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._over_rows(self._contains, parameters, points, np.empty(len(points), bool))

    def scanner(self, parameters: np.ndarray, sampler: Sampler, keep: int) -> Scan:
        kernel, uniforms = self._sweep, self._sweep.uniforms(parameters)
        self._margin.uniforms(parameters)  # compiled here, before any thread needs it
        entries = self._program.values(
            [e for row in self._program.matrix for e in row], parameters, sampler.grid[0]
        )
        # Without this, every sample on a plateau would tie with the record and need its eigenvalue.
        rounding = 1e-13 * np.max(np.abs(entries), initial=0.0, where=np.isfinite(entries))

        def scan(start: int, stop: int, bar: float) -> Tally:
            settings = np.append(0.0 if bar == -np.inf else bar - rounding, sampler.grid)
            misses = np.empty(((stop - start) // kernel.width + 2, 2), np.int64)
            missed = np.zeros(1, np.int64)
            pointers = [array.ctypes.data for array in (uniforms, settings, misses, missed)]
            inside = kernel.run(*pointers, sampler.key, start, stop)
            if bar == -np.inf or not missed[0]:
                return Tally(stop - start, inside)
            firsts, lanes = misses[: missed[0]].T
            vector, lane = np.nonzero(lanes[:, None] >> np.arange(kernel.width) & 1)
            indices = firsts[vector] + lane
            return Tally(stop - start, inside, self.margin(parameters, sampler.points(indices)), indices)

        return scan

    @functools.cached_property
    def _margin(self) -> _Compiled:
        return self._compile(loops.margin_kernel, _POINTER, _POINTER)

    @functools.cached_property
    def _contains(self) -> _Compiled:
        return self._compile(loops.contains_kernel, _POINTER, _POINTER)

    @functools.cached_property
    def _sweep(self) -> _Compiled:
        return self._compile(loops.sweep_kernel, _POINTER, _POINTER, _POINTER, ctypes.c_uint64)

    def _compile(self, write: Callable[[Program, int], loops.Source], *types: type) -> _Compiled:
        # Work on several registers at once hides the latency of divisions, until it spills too much.
        size = len(self._program.matrix)
        interleave = 4 if size <= 4 else 2 if size <= _LARGEST_SMALL else 1
        source = write(self._program, self._register_width * interleave)
        return _Compiled(self._program, source, *types, _COUNT, _COUNT)

    def _over_rows(
        self, kernel: _Compiled, parameters: np.ndarray, points: np.ndarray, results: np.ndarray
    ) -> np.ndarray:
        uniforms, points = kernel.uniforms(parameters), np.ascontiguousarray(points)
        whole = len(points) - len(points) % kernel.width
        pointers = [array.ctypes.data for array in (uniforms, points, results)]
        starts = iter(range(0, whole, _ROWS_PER_TASK))

        def work() -> None:
            for start in starts:
                kernel.run(*pointers, start, min(start + _ROWS_PER_TASK, whole))

        with ThreadPoolExecutor(self.threads) as pool:
            for _ in range(min(self.threads - 1, whole // _ROWS_PER_TASK)):
                pool.submit(work)
            work()
        if whole < len(points):
            padded = points[np.minimum(np.arange(whole, whole + kernel.width), len(points) - 1)]
            tail = np.empty(kernel.width, results.dtype)
            kernel.run(pointers[0], padded.ctypes.data, tail.ctypes.data, 0, kernel.width)
            results[whole:] = tail[: len(points) - whole]
        return results
