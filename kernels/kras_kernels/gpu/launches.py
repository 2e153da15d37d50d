"""Launches a kernel in pieces that each take a short time. A desktop's watchdog ends a long one."""

import time
from typing import Any

import numpy as np

from kras_kernels.gpu.cuda_text import THREADS, CudaSource

_SECONDS = 0.05  # Windows waits two seconds, and the screen stands still meanwhile
_FIRST_SIZE = 1 << 16
_GROWTH = 4
_BLOCKS_PER_PROCESSOR = 32


class Launcher:
    """One kernel on one device, which must be the current one."""

    def __init__(self, cupy: Any, device: Any, source: CudaSource) -> None:
        self._cupy = cupy
        self._device = device
        self._source = source
        self._module = cupy.RawModule(code=source.text)
        self._function = self._module.get_function(source.name)
        self._size = _FIRST_SIZE

    def run(self, values: np.ndarray, arguments: tuple, start: int, stop: int) -> None:
        """`values` fill the kernel's table."""
        self._cupy.ndarray(values.shape, values.dtype, self._module.get_global(self._source.table)).set(
            values
        )
        most_blocks = _BLOCKS_PER_PROCESSOR * self._device.attributes["MultiProcessorCount"]
        while start < stop:
            size = min(self._size, stop - start)
            began = time.perf_counter()
            blocks = min(-(-size // THREADS), most_blocks)
            self._function((blocks,), (THREADS,), (*arguments, np.int64(start), np.int64(start + size)))
            self._device.synchronize()
            fitting = int(size * _SECONDS / max(time.perf_counter() - began, 1e-9))
            if size == self._size or fitting < size:  # a short launch that was quick says little
                self._size = max(THREADS, min(fitting, _GROWTH * size))
            start += size
