"""No GPU has run the tests. So each kernel must first give the CPU's answers, on the user's own GPU."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kras_kernels.gpu import cuda
from kras_kernels.graph.program import Program
from kras_kernels.sampling import Sampler
from kras_kernels.single.plans import Allowance
from kras_kernels.tally import Backend, Scan, Tally

TRIAL_POINTS = 4096
_LOWEST = 8  # samples whose margins a sweep must hand back


class TriedFirst:
    """The cuda backend until a trial fails, and `fallback` from then on."""

    def __init__(self, gpu: cuda.CudaBackend, program: Program, fallback: Callable[[str], Backend]) -> None:
        self.gpu = gpu
        self._program = program
        self._fallback = fallback
        self._tried: set[str] = set()
        self._lock = threading.Lock()
        self._use(gpu)

    def margin(self, parameters: np.ndarray, points: Any) -> Any:
        def agrees(found: Any, truth: np.ndarray, tolerance: float) -> Any:
            return np.allclose(found, truth, 1e-9, tolerance)

        return self._over_rows("margin", parameters, points, agrees)

    def contains(self, parameters: np.ndarray, points: Any) -> Any:
        def agrees(found: Any, truth: np.ndarray, tolerance: float) -> Any:
            return np.all((found == (truth >= 0)) | (np.abs(truth) < tolerance))

        return self._over_rows("contains", parameters, points, agrees)

    def scanner(self, parameters: np.ndarray, sampler: Sampler, keep: int) -> Scan:
        def passes(allowance: Allowance) -> bool:
            truth, tolerance = self._truth(parameters, sampler.points(np.arange(TRIAL_POINTS)))
            lowest = np.sort(truth)[:_LOWEST]
            bar = np.sort(truth[np.isfinite(truth)])[_LOWEST:][:1].max(initial=-np.inf)
            scan = self.gpu.scanner(parameters, sampler, _LOWEST, allowance)
            found = Tally().merged(scan(0, TRIAL_POINTS, bar), _LOWEST)
            wanted = lowest[lowest < bar - tolerance]
            return bool(
                np.sum(truth > tolerance) <= found.inside <= np.sum(truth >= -tolerance)
                and len(found.margins) >= len(wanted)
                and np.allclose(found.margins[: len(wanted)], wanted, 1e-9, tolerance)
            )

        self._try("sweep", lambda: passes(Allowance(TRIAL_POINTS + 1, 0)))
        allowance, tried = self.gpu.allowance, set[str]()
        scans = {self._backend: self._backend.scanner(parameters, sampler, keep)}

        def scan(start: int, stop: int, bar: float) -> Tally:
            # Its form depends on the box, so float32 is tried for each sweep that may come to it.
            if allowance.points <= self.threads * self.chunk and stop - start >= allowance.least_batch:
                self._try("float32", lambda: passes(Allowance(0, 0)), tried)
            backend = self._backend
            if backend not in scans:
                scans[backend] = backend.scanner(parameters, sampler, keep)
            return scans[backend](start, stop, bar)

        return scan

    def _over_rows(self, method: str, parameters: np.ndarray, points: Any, agrees: Callable[..., Any]) -> Any:
        def passes(handed_over: bool) -> bool:
            rows = _trial_points(np.asarray(points[:TRIAL_POINTS]))
            given = jax.device_put(rows, points.sharding) if handed_over else rows
            found = np.asarray(getattr(self.gpu, method)(parameters, given))
            return bool(agrees(found, *self._truth(parameters, rows)))

        if len(points):
            self._try(method, lambda: passes(handed_over=False))
            if cuda.on_a_gpu(points):
                self._try(f"{method} of device arrays", lambda: passes(handed_over=True))
        return getattr(self._backend, method)(
            parameters, points if self.takes_jax_arrays else np.asarray(points)
        )

    def _truth(self, parameters: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, float]:
        """The CPU's margins, and how far rounding may move them."""
        largest = max(self._program.largest_entry(parameters, row) for row in rows[:: len(rows) // 4])
        return self._program.lapack_margins(parameters, rows), 1e-9 * largest

    def _try(self, what: str, passes: Callable[[], bool], tried: set[str] | None = None) -> None:
        tried = self._tried if tried is None else tried
        with self._lock:
            if what in tried or self._backend is not self.gpu:
                return
            try:
                cause = "" if passes() else f"its answers differ from the CPU's, in the trial of {what}"
            except Exception as error:  # CuPy's own, of the driver, the compiler or the memory
                cause = f"{type(error).__name__}: {error}"
            tried.add(what)
            if cause:
                self._use(self._fallback(cause))

    def _use(self, backend: Backend) -> None:
        self._backend = backend
        self.name = backend.name
        self.takes_jax_arrays = backend.takes_jax_arrays
        self.chunk = backend.chunk
        self.threads = backend.threads


def _trial_points(given: np.ndarray) -> np.ndarray:
    """The user's own, made up to a full trial by others at all distances from them."""
    generator = np.random.default_rng(0)
    rows = np.resize(given, (TRIAL_POINTS, given.shape[1]))
    others = rows[len(given) :]
    distances = np.geomspace(1e-5, 0.3, len(others))[:, None] * np.maximum(1, np.abs(others))
    with np.errstate(all="ignore"):
        others += distances * generator.uniform(-1, 1, others.shape)
    return rows


def warn_of_fallback(cause: str, other: str) -> None:
    """Says why the backend `other` runs."""
    first_line = cause.partition("\n")[0]
    warnings.warn(f"the cuda backend cannot be used ({first_line}), so {other} runs instead", stacklevel=3)
