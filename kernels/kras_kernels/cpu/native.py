"""The scalar graph as vector machine code, on every core."""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from kras_kernels.cores import usable_cores
from kras_kernels.cpu import loops, machine
from kras_kernels.cpu.stages import Source
from kras_kernels.graph.program import Program
from kras_kernels.sampling import Sampler
from kras_kernels.tally import Scan, Tally

_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_int64
_ROWS_PER_TASK = 1 << 16
_ALIGNMENT = 64  # bytes, of the widest vector
_LARGEST_SMALL = 8  # rows of the matrix


class _Compiled:
    def __init__(self, program: Program, source: Source, *argument_types: type) -> None:
        self._program, self._source = program, source
        self._function = machine.compile_kernel(
            source.text, _POINTER, _POINTER, *argument_types, _COUNT, _COUNT
        )
        self._uniforms = functools.lru_cache(maxsize=64)(self._table)

    def bound(self, numbers: np.ndarray) -> Callable[..., int]:
        """The kernel with these parameters, and with room of its own, so for one thread."""
        uniforms = self._uniforms(numbers.tobytes())
        scratch = _aligned(self._source.scratch)
        return lambda *arguments: self._function(uniforms.ctypes.data, scratch.ctypes.data, *arguments)

    def _table(self, numbers: bytes) -> np.ndarray:
        values = np.array(self._program.values(self._source.uniforms, np.frombuffer(numbers)), float)
        table = _aligned(len(values) * self._source.width)
        table[:] = np.repeat(values, self._source.width)
        return table


def _aligned(size: int) -> np.ndarray:
    room = np.empty(size + _ALIGNMENT // 8)
    return room[-room.ctypes.data % _ALIGNMENT // 8 :][:size]


class NativeBackend:
    name = "native"
    takes_jax_arrays = False

    def __init__(self, program: Program, register_width: int | None = None) -> None:
        self._program = program
        self._width = register_width or machine.register_width()
        self._small = program.size <= _LARGEST_SMALL
        self.threads = usable_cores()
        self.chunk = 1 << 21 if self._small else 1 << 20

    def margin(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._over_rows(self._margin, float, parameters, points)

    def contains(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._over_rows(self._contains, bool, parameters, points)

    def scanner(self, parameters: np.ndarray, sampler: Sampler, keep: int) -> Scan:
        kernel = self._sweep
        width = self._width
        program = self._program
        # Few samples beat the record, and a large matrix's margin kernel takes seconds to compile.
        margin = (
            functools.partial(self._over_rows, self._margin, float) if self._small else program.lapack_margins
        )
        shifts_for = program.shifts_for(parameters, sampler.grid[0])

        def scan(start: int, stop: int, bar: float) -> Tally:
            lowered, shifts = shifts_for(bar)
            settings = np.append(lowered, sampler.grid)
            run = kernel.bound(np.append(parameters, shifts))
            misses = np.empty(((stop - start) // width + 2, 2), np.int64)
            missed = np.zeros(1, np.int64)
            pointers = [array.ctypes.data for array in (settings, misses, missed)]
            inside = stop - start - run(*pointers, sampler.key, start, stop)
            if bar == -np.inf or not missed[0]:
                return Tally(stop - start, inside)
            firsts, lanes = misses[: missed[0]].T
            vector, lane = np.nonzero(lanes[:, None] >> np.arange(width) & 1)
            indices = firsts[vector] + lane
            return Tally(stop - start, inside, margin(parameters, sampler.points(indices)), indices)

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

    def _compile(self, write: Callable[[Program, int], Source], *types: type) -> _Compiled:
        return _Compiled(self._program, write(self._program, self._width), *types)

    def _over_rows(
        self, kernel: _Compiled, kind: type, parameters: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        points = np.ascontiguousarray(points)
        width = self._width
        results: np.ndarray = np.empty(len(points), kind)
        whole = len(points) - len(points) % width
        starts = iter(range(0, whole, _ROWS_PER_TASK))
        run = kernel.bound(parameters)

        def work(run: Callable[..., int]) -> None:
            for start in starts:
                run(points.ctypes.data, results.ctypes.data, start, min(start + _ROWS_PER_TASK, whole))

        with ThreadPoolExecutor(self.threads) as pool:
            for _ in range(min(self.threads - 1, whole // _ROWS_PER_TASK)):
                pool.submit(work, kernel.bound(parameters))
            work(run)
        if whole < len(points):
            padded = points[np.minimum(np.arange(whole, whole + width), len(points) - 1)]
            tail: np.ndarray = np.empty(width, kind)
            run(padded.ctypes.data, tail.ctypes.data, 0, width)
            results[whole:] = tail[: len(points) - whole]
        return results
