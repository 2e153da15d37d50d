"""Functions for block diagrams, which run on JAX values and on NumPy arrays alike.

NumPy's arrays may be complex: a tiny imaginary part then carries a derivative. So tests use the real part.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Signal = Any
Pair = tuple[Signal, Signal]
Chooser = Callable[[Signal, Signal, Signal, Signal], Signal]


def _module(*values: Signal) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def _either(name: str) -> Callable[[Signal], Signal]:
    return lambda value: getattr(_module(value), name)(value)


sqrt, exp, log, sin, cos = map(_either, ("sqrt", "exp", "log", "sin", "cos"))


def where_below(signal: Signal, threshold: Signal, below: Signal, otherwise: Signal) -> Signal:
    """The choice alone, for the blocks that keep track of their own corners. A model uses `if_below`."""
    return _module(signal, threshold, below, otherwise).where(signal.real < threshold.real, below, otherwise)


_chooser: ContextVar[Chooser] = ContextVar("chooser", default=where_below)


@contextlib.contextmanager
def choosing(chooser: Chooser) -> Iterator[None]:
    """Within it, `chooser` stands in for `if_below`, and so sees every corner of a model."""
    token = _chooser.set(chooser)
    try:
        yield
    finally:
        _chooser.reset(token)


def if_below(signal: Signal, threshold: Signal, below: Signal, otherwise: Signal) -> Signal:
    """A corner of a model. Exactly on it, both branches are checked."""
    return _chooser.get()(signal, threshold, below, otherwise)


def clip(signal: Signal, low: Signal | None, high: Signal | None) -> Signal:
    """The signal, kept between these."""
    if low is not None:
        signal = if_below(signal, low, low, signal)
    return signal if high is None else if_below(high, signal, high, signal)


def magnitude(real: Signal, imaginary: Signal) -> Signal:
    """Of a phasor."""
    return sqrt(real * real + imaginary * imaginary)


def turned(angle: Signal, pair: Pair) -> Pair:
    """The phasor, turned forward by the angle."""
    cosine, sine = cos(angle), sin(angle)
    return cosine * pair[0] - sine * pair[1], sine * pair[0] + cosine * pair[1]
