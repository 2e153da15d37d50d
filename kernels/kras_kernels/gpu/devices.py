"""Which GPUs this process may use, and who has each at the moment."""

import contextlib
import sys
import threading
from collections.abc import Iterator


def usable_gpus() -> list[int]:
    """Their numbers. It raises CuPy's own error where CuPy or its driver is missing.

    A worker of Ray's takes only those that Ray gave its task, whichever it can see.
    """
    given = _given_by_ray()
    if given is not None and not given:
        return []
    import cupy

    visible = range(cupy.cuda.runtime.getDeviceCount())
    if given is None or len(visible) <= len(given):  # Ray has hidden the others, and renumbered these
        return list(visible)
    return sorted({int(name) % len(visible) if name.isdigit() else 0 for name in given})


def has_gpu() -> bool:
    """Whether CuPy finds one to use. JAX need not see it."""
    try:
        return bool(usable_gpus())
    except (ImportError, OSError, RuntimeError):
        return False


def _given_by_ray() -> list[str] | None:
    ray = sys.modules.get("ray")
    if ray is None or not ray.is_initialized() or ray.get_runtime_context().worker.mode != ray.WORKER_MODE:
        return None
    return [str(name) for name in ray.get_gpu_ids()]


class GpuPool:
    """A device has one table for each kernel, so it serves one call at a time."""

    def __init__(self, numbers: list[int]) -> None:
        self._idle = list(numbers)
        self._freed = threading.Condition()

    @contextlib.contextmanager
    def taken(self, wanted: int | None = None) -> Iterator[int]:
        """Waits for that device, or for any."""
        with self._freed:
            self._freed.wait_for(lambda: self._idle if wanted is None else wanted in self._idle)
            number = self._idle[0] if wanted is None else wanted
            self._idle.remove(number)
        try:
            yield number
        finally:
            with self._freed:
                self._idle.append(number)
                self._freed.notify_all()
