"""Complex numbers as pairs of real nodes, so that no backend needs to know of them."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kras_kernels.graph.nodes import Node


@dataclass(frozen=True, eq=False)
class Pair:
    """A complex number."""

    real: Node
    imag: Node

    def __add__(self, other: Pair) -> Pair:
        return Pair(self.real + other.real, self.imag + other.imag)

    def __radd__(self, zero: int) -> Pair:
        """NumPy starts a sum of objects from 0."""
        return self

    def __neg__(self) -> Pair:
        return Pair(-self.real, -self.imag)

    def __mul__(self, other: Pair) -> Pair:
        return Pair(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    def scaled(self, factor: Node | float) -> Pair:
        """Times a real factor."""
        return Pair(self.real * factor, self.imag * factor)

    def conjugate(self) -> Pair:
        """With the other sign of its imaginary part."""
        return Pair(self.real, -self.imag)

    @property
    def square_of_size(self) -> Node:
        """|z|², which needs no root."""
        return self.real * self.real + self.imag * self.imag

    def reciprocal(self) -> Pair:
        """1 / z."""
        return self.conjugate().scaled(1.0 / self.square_of_size)

    def power(self, exponent: int) -> Pair:
        """By repeated products."""
        if exponent < 0:
            return self.reciprocal().power(-exponent)
        return self * self.power(exponent - 1) if exponent else as_pair(self.real.graph.lift(1.0))


def as_pair(value: Node | Pair) -> Pair:
    """A real number or a truth value as a complex one."""
    if isinstance(value, Pair):
        return value
    return Pair(value.select(1.0, 0.0) if value.boolean else value, value.graph.lift(0.0))


def _exp(z: Pair) -> Pair:
    turn = Pair(z.imag.apply("cos"), z.imag.apply("sin"))
    return turn if z.real.equals(0) else turn.scaled(z.real.apply("exp"))


def _log(z: Pair) -> Pair:
    return Pair(z.square_of_size.apply("log") * 0.5, z.imag.apply("atan2", z.real))


def _equal(a: Pair, b: Pair) -> Node:
    return a.real.apply("eq", b.real) & a.imag.apply("eq", b.imag)


# For JAX's primitives that take or give a complex number.
RULES: dict[str, Callable[..., Any]] = {
    "complex": Pair,
    "real": operator.attrgetter("real"),
    "imag": operator.attrgetter("imag"),
    "conj": lambda z: as_pair(z).conjugate(),
    "add": operator.add,
    "add_any": operator.add,
    "sub": lambda a, b: a + -b,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": lambda a, b: a * b.reciprocal(),
    "square": lambda z: z * z,
    "abs": lambda z: z.square_of_size.apply("sqrt"),
    "sign": lambda z: z.scaled(1.0 / z.square_of_size.apply("sqrt")),
    "exp": _exp,
    "log": _log,
    "sqrt": lambda z: _exp(_log(z).scaled(0.5)),
    "eq": _equal,
    "ne": lambda a, b: ~_equal(a, b),
}
