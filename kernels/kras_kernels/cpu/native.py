"""The scalar graph as vector machine code, on every core."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from kras_kernels.cores import usable_cores
from kras_kernels.cpu import loops, machine, sieve_loops
from kras_kernels.cpu.stages import Source
from kras_kernels.graph.program import ZERO_SHIFT, Program
from kras_kernels.sampling import Sampler
from kras_kernels.single.plans import Allowance, FirstStage, Sieves
from kras_kernels.single.sieve import Box, Sieve
from kras_kernels.tally import BarSide, Scan, Tally

_ROWS_PER_TASK = 1 << 16
_ALIGNMENT = 64  # bytes, of the widest vector
_LARGEST_SMALL = 8  # rows of the matrix
_POINTS_BEFORE_SIEVE, _LEAST_SIEVED = 1 << 24, 1 << 21
# A large matrix's margin kernel takes as long to compile as LAPACK takes for this many points.
_POINTS_BEFORE_MARGIN, _POINTS_BEFORE_REDUCED_MARGIN, _CALL_COST = 1 << 16, 1 << 14, 1 << 8


class _Compiled:
    """A kernel in machine code."""

    def __init__(self, source: Source) -> None:
        self.uniforms = source.uniforms
        self._source = source
        self._kind = np.float32 if source.single else np.float64
        self._function = machine.compile_kernel(source.text)

    def bound(self, values: Any) -> Callable[..., int]:
        """With these values of its uniforms. Threads may share it."""
        table = self._aligned(len(values) * self._source.width)
        table[:] = np.repeat(values, self._source.width)
        return lambda *arguments: self._function(table, self._aligned(self._source.scratch), *arguments)

    def _aligned(self, size: int) -> np.ndarray:
        room: np.ndarray = np.empty(size + _ALIGNMENT, self._kind)
        return room[-room.ctypes.data % _ALIGNMENT // room.itemsize :][:size]


class NativeBackend:
    """Compiles each kernel at its first use."""

    name = "native"
    takes_jax_arrays = False
    chunk = 1 << 21

    def __init__(self, program: Program, register_width: int | None = None) -> None:
        self._program = program
        self._width = register_width or machine.register_width()
        self._small = program.size <= _LARGEST_SMALL
        self.threads = usable_cores()
        self.allowance = Allowance(_POINTS_BEFORE_SIEVE, _LEAST_SIEVED)
        self.margin_allowance = Allowance(
            _POINTS_BEFORE_REDUCED_MARGIN if program.reduces_margin else _POINTS_BEFORE_MARGIN, 0
        )
        self._sieves = Sieves(program)
        self._compiled = functools.cache(self._compile)
        self._bound = functools.lru_cache(maxsize=64)(self._bind)

    def margin(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        if not self._small and not self.margin_allowance.covers(max(len(points), _CALL_COST)):
            return self._program.lapack_margins(parameters, points)
        return self._over_rows(loops.margin_kernel, float, parameters, points)

    def contains(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        if self.allowance.covers(len(points)):
            return self.contains_within(Box.around(points), parameters, points)[0]
        return self._over_rows(loops.contains_kernel, bool, parameters, points)

    def contains_within(self, box: Box, parameters: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, int]:
        """With float32 first for the points in `box`. It also returns how many that settled."""
        in_double = functools.partial(self._over_rows, loops.contains_kernel, bool, parameters)
        sift = self._sift(sieve_loops.contains_kernel, np.append(parameters, [ZERO_SHIFT] * 2), box)
        if sift is None:
            return in_double(points), 0
        points = np.ascontiguousarray(points)
        results = np.empty(len(points), bool)
        centres = np.tile(box.centre, 2 * self._width)
        whole = len(points) - len(points) % (2 * self._width)
        lists = [np.arange(whole, len(points))]

        def task(start: int, stop: int) -> None:
            doubtful, count = np.empty(stop - start, np.int64), np.zeros(1, np.int64)
            sift(points, results, centres, doubtful, count, start, stop)
            lists.append(doubtful[: count[0]].copy())

        self._share_out(task, whole)
        doubtful = np.concatenate(lists)
        results[doubtful] = in_double(points[doubtful])
        return results, len(points) - len(doubtful)

    def scanner(self, parameters: np.ndarray, sampler: Sampler, keep: int) -> Scan:
        program = self._program
        margin = self.margin if self._small else program.lapack_margins  # few samples beat the record
        bars = program.bars_for(parameters, sampler.grid[0])
        self._compiled(loops.sweep_kernel, program)

        def prepare(record: float) -> Callable[..., int] | None:
            bar = bars(record)
            sift = self._sift(
                sieve_loops.sweep_kernel, np.append(parameters, bar.shifts), Box.of_sampler(sampler)
            )
            return sift and (lambda found, count, *span: sift(found, count, bar.side, sampler.key, *span))

        first_stage = FirstStage(prepare, self.allowance)

        def in_double(record: float, start: int, stop: int, numbers: np.ndarray | None = None) -> Tally:
            """Those of the samples, or of the listed `numbers`. The list must reach a vector past `stop`."""
            bar = bars(record)
            run = self._bound(loops.sweep_kernel, np.append(parameters, bar.shifts).tobytes())
            misses, missed = np.empty(((stop - start) // self._width + 2, 2), np.int64), np.zeros(1, np.int64)
            settings, listed = np.append(bar.lowered, sampler.grid), 0 if numbers is None else numbers
            inside = stop - start - run(settings, misses, missed, listed, sampler.key, start, stop)
            if bar.side is BarSide.NONE or not missed[0]:
                return Tally(stop - start, inside)
            firsts, lanes = misses[: missed[0]].T
            vector, lane = np.nonzero(lanes[:, None] >> np.arange(self._width) & 1)
            indices = firsts[vector] + lane if numbers is None else numbers[firsts[vector] + lane]
            return Tally(stop - start, inside, margin(parameters, sampler.points(indices)), indices)

        def scan(start: int, stop: int, record: float) -> Tally:
            sift = first_stage.for_batch(stop - start, record)
            if sift is None:
                return in_double(record, start, stop)
            doubtful, count = np.empty(stop - start + self._width, np.int64), np.zeros(1, np.int64)
            outside = sift(doubtful, count, start, stop)
            first_stage.record(stop - start, left := int(count[0]))
            rest = in_double(record, 0, left, doubtful) if left else Tally()
            return rest.with_settled(stop - start - left, outside)

        return scan

    def _compile(self, write: Callable[[Any, int], Source], graph: Program | Sieve) -> _Compiled:
        return _Compiled(write(graph, self._width * (2 if isinstance(graph, Sieve) else 1)))

    def _bind(self, write: Callable[[Program, int], Source], numbers: bytes) -> Callable[..., int]:
        kernel = self._compiled(write, self._program)
        return kernel.bound(np.array(self._program.values(kernel.uniforms, np.frombuffer(numbers)), float))

    def _sift(
        self, write: Callable[[Sieve, int], Source], numbers: np.ndarray, box: Box
    ) -> Callable[..., int] | None:
        if (chosen := self._sieves.fastest(numbers, box)) is None:
            return None
        sieve, setting = chosen
        kernel = self._compiled(write, sieve)
        return kernel.bound(setting.values(kernel.uniforms))

    def _over_rows(
        self, write: Callable[[Program, int], Source], kind: type, parameters: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        points = np.ascontiguousarray(points)
        width = self._width
        results: np.ndarray = np.empty(len(points), kind)
        whole = len(points) - len(points) % width
        run = self._bound(write, parameters.tobytes())
        self._share_out(functools.partial(run, points, results), whole)
        if whole < len(points):
            tail: np.ndarray = np.empty(width, kind)
            run(points[np.minimum(np.arange(whole, whole + width), len(points) - 1)], tail, 0, width)
            results[whole:] = tail[: len(points) - whole]
        return results

    def _share_out(self, task: Callable[[int, int], object], rows: int) -> None:
        starts = iter(range(0, rows, _ROWS_PER_TASK))

        def work() -> None:
            for start in starts:
                task(start, min(start + _ROWS_PER_TASK, rows))

        with ThreadPoolExecutor(self.threads) as pool:
            helpers = [pool.submit(work) for _ in range(min(self.threads - 1, rows // _ROWS_PER_TASK))]
            work()
        for helper in helpers:
            helper.result()
