"""Runs a compiled JAX function over any number of points with few compilations."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

SMALL_BATCH = 256


def in_batches(function: Callable[[Any], Any], points: np.ndarray, batch: int, dtype: type) -> np.ndarray:
    """One value for each point. Batches are padded to one of two sizes."""
    size = batch if len(points) > 8 * SMALL_BATCH else SMALL_BATCH
    results: np.ndarray = np.empty(len(points), dtype)
    with jax.enable_x64(True):
        for start in range(0, len(points), size):
            part = points[start : start + size]
            padded = part if len(part) == size else np.pad(part, ((0, size - len(part)), (0, 0)), "edge")
            results[start : start + size] = np.asarray(function(padded))[: len(part)]
    return results
