"""Uniform samples from a counter-based generator.

Sample i depends on the seed and on i alone, so threads, chunks and backends all draw the same points.
The generator is SplitMix64 (Steele, Lea and Flood, 2014); each 64-bit word gives two coordinates.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

INCREMENT = 0x9E3779B97F4A7C15
MIX_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
FINAL_SHIFT = 31


@dataclass(frozen=True)
class Sampler:
    """Coordinate = origin + k·fine + k·coarse, for a random signed 32-bit k.

    Both steps have 21 significant bits. Their products are then exact, and the result is the same
    with and without fused multiply-add.
    """

    key: int
    grid: np.ndarray  # rows: origin, fine, coarse

    @classmethod
    def over(cls, low: np.ndarray, high: np.ndarray, seed: int) -> "Sampler":
        """For the box between two corners."""
        step = (high - low) * 2.0**-32
        coarse = _leading_bits(step)
        key = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
        return cls(key, np.stack([(low + high + step) / 2, _leading_bits(step - coarse), coarse]))

    def points(self, indices: np.ndarray) -> np.ndarray:
        """The samples with those numbers, as rows."""
        return np.stack(draw(np.uint64(self.key), self.grid, indices.astype(np.uint64), np), axis=-1)


def words_per_point(dimension: int) -> int:
    """How many random 64-bit words a sample takes."""
    return (dimension + 1) // 2


def draw(key: Any, grid: Any, indices: Any, xp: ModuleType) -> list[Any]:
    """One array for each coordinate of the samples numbered `indices`."""
    dimension = grid.shape[1]
    words = words_per_point(dimension)
    columns: list[Any] = []
    for word in range(words):
        bits = (indices * np.uint64(words) + np.uint64(word)) * np.uint64(INCREMENT) + key
        for shift, factor in MIX_ROUNDS:
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        bits = bits ^ (bits >> np.uint64(FINAL_SHIFT))
        for half in (bits, bits >> np.uint64(32))[: dimension - len(columns)]:
            k = half.astype(xp.uint32).astype(xp.int32).astype(xp.float64)
            origin, fine, coarse = (grid[row, len(columns)] for row in range(3))
            columns.append((origin + k * fine) + k * coarse)
    return columns


def _leading_bits(values: np.ndarray) -> np.ndarray:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.trunc(mantissa * 2.0**21), exponent - 21)
