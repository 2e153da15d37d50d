"""Chooses a backend for a matrix function, and streams sweeps through it."""

import functools
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from kras_kernels.gpu.devices import has_gpu
from kras_kernels.graph.program import MatrixFunction, Program
from kras_kernels.graph.unroll import UnsupportedPrimitive
from kras_kernels.sampling import Sampler
from kras_kernels.tally import Backend, Tally

BACKENDS = ("auto", "native", "cuda", "xla", "reference")
_FIRST_CHUNK = 1 << 10
_GROWTH = 16


class Kernel:
    """Compiles on first use. One kernel serves every value of the parameters."""

    def __init__(self, source: MatrixFunction) -> None:
        self.source = source
        self._backends: dict[str, Backend] = {}

    @functools.cached_property
    def program(self) -> Program:
        """The traced graph, which all backends but `reference` share."""
        return Program(self.source)

    @functools.cached_property
    def _automatic(self) -> str:
        return "cuda" if has_gpu() else "native"

    def backend(self, name: str = "auto") -> Backend:
        """One of `BACKENDS`. Where that cannot run, the next best does, with a warning."""
        if name not in BACKENDS:
            raise ValueError(f"unknown backend '{name}'; choose one of {', '.join(BACKENDS)}")
        if name == "auto":
            name = self._automatic
        if name not in self._backends:
            self._backends[name] = self._build(name)
        return self._backends[name]

    def cuda_text(self, parameters: np.ndarray, sampler: Sampler) -> str:
        """Of a sweep's two stages, or of the second alone where float32 would not serve."""
        from kras_kernels.gpu.cuda_text import sift_source, sweep_source
        from kras_kernels.single.plans import Sieves
        from kras_kernels.single.sieve import Box

        chosen = Sieves(self.program).fastest(np.append(parameters, [0.0, 0.0]), Box.of_sampler(sampler))
        return (sift_source(chosen[0]).text if chosen else "") + sweep_source(self.program).text

    def _build(self, name: str) -> Backend:
        from kras_kernels.reference import ReferenceBackend
        from kras_kernels.xla import XlaBackend

        if name == "reference":
            return ReferenceBackend(self.source)
        try:
            program = self.program
        except UnsupportedPrimitive as error:
            if name == "xla":
                return XlaBackend(self.source, None)
            warnings.warn(f"{error}, so the slower xla backend runs this model", stacklevel=2)
            return self.backend("xla")
        if name == "xla":
            return XlaBackend(self.source, program)
        if name == "cuda":
            from kras_kernels.gpu.cuda import CudaBackend
            from kras_kernels.gpu.trial import TriedFirst

            try:
                return TriedFirst(CudaBackend(program), program, self._instead_of_cuda)
            except (ImportError, OSError, RuntimeError) as error:
                return self._instead_of_cuda(str(error))
        from kras_kernels.cpu.native import NativeBackend

        return NativeBackend(program)

    def _instead_of_cuda(self, cause: str) -> Backend:
        """On a CPU, or with a matrix that it cannot unroll, xla is far slower than native."""
        from kras_kernels.gpu.trial import warn_of_fallback
        from kras_kernels.xla import LARGEST_UNROLLED

        suits_xla = jax.default_backend() == "gpu" and self.program.size <= LARGEST_UNROLLED
        name = "xla" if suits_xla else "native"
        warn_of_fallback(cause, name)
        return self.backend(name)


def sweep(
    backend: Backend,
    parameters: np.ndarray,
    sampler: Sampler,
    samples: range,
    keep: int = 1,
    advance: Callable[[int], None] = lambda count: None,
    threads: int | None = None,
) -> Tally:
    """Counts the numbered `samples` that are inside and keeps the `keep` lowest, in constant memory."""
    scan = backend.scanner(parameters, sampler, keep)
    tally = Tally()
    position = samples.start
    lock = threading.Lock()

    def next_chunk() -> bool:
        nonlocal tally, position
        with lock:
            # Small chunks first: they set a bar that few later samples fall below.
            size = min(backend.chunk, max(_FIRST_CHUNK, _GROWTH * tally.samples))
            start = position
            stop = min(position + size, samples.stop)
            position = stop
            bar = tally.margins[-1] if len(tally.margins) == keep else np.inf
        if start >= stop:
            return False
        found = scan(start, stop, float(bar))
        with lock:
            tally = tally.merged(found, keep)
            advance(found.samples)
        return True

    def work() -> None:
        nonlocal position
        try:
            while next_chunk():
                pass
        finally:
            with lock:
                position = samples.stop  # an error or Ctrl-C stops the other threads too

    next_chunk()
    threads = threads or backend.threads
    with ThreadPoolExecutor(threads) as pool:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        work()
    for helper in helpers:
        helper.result()
    return tally
