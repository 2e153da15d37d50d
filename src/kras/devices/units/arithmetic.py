"""Functions for block diagrams, which run on JAX values and on NumPy arrays alike.

NumPy's arrays may be complex: a tiny imaginary part then carries a derivative. So tests use the real part.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Signal = Any
Pair = tuple[Signal, Signal]


def _module(*values: Signal) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def _either(name: str) -> Callable[[Signal], Signal]:
    return lambda value: getattr(_module(value), name)(value)


sqrt, exp, log, sin, cos = map(_either, ("sqrt", "exp", "log", "sin", "cos"))


def if_below(signal: Signal, threshold: Signal, below: Signal, otherwise: Signal) -> Signal:
    return _module(signal, threshold, below, otherwise).where(signal.real < threshold.real, below, otherwise)


def clip(signal: Signal, low: Signal | None, high: Signal | None) -> Signal:
    if low is not None:
        signal = if_below(signal, low, low, signal)
    return signal if high is None else if_below(high, signal, high, signal)


def magnitude(real: Signal, imaginary: Signal) -> Signal:
    return sqrt(real * real + imaginary * imaginary)


def turned(angle: Signal, pair: Pair) -> Pair:
    cosine, sine = cos(angle), sin(angle)
    return cosine * pair[0] - sine * pair[1], sine * pair[0] + cosine * pair[1]
