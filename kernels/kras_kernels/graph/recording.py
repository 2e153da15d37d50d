"""Numbers that write a graph while plain Python computes with them."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from kras_kernels.graph.nodes import Node
from kras_kernels.graph.unroll import power


def _arithmetic(function: Callable[[Any, Any], Any], *, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Recorded", other: Any) -> "Recorded":
        a, b = (self.beside(other), self) if reflected else (self, self.beside(other))
        return Recorded(function(a.value, b.value), function(a.node, b.node), self.path)

    return method


def _comparison(op: str, *, reflected: bool = False) -> Callable[..., bool]:
    def method(self: "Recorded", other: Any) -> bool:
        a, b = (self.beside(other), self) if reflected else (self, self.beside(other))
        outcome, condition = bool(getattr(operator, op)(a.value, b.value)), a.node.apply(op, b.node)
        if condition.varying:
            self.path.append(condition if outcome else ~condition)
        return outcome

    return method


def _function(name: str) -> Callable[..., Any]:
    return lambda self: Recorded(getattr(np, name)(self.value), self.node.apply(name), self.path)


class Recorded:
    """A number, and the node that it stands for. NumPy's `sqrt`, `log` and `exp` take it.

    A branch goes the way of the numbers, and `path` gains the condition under which the graph is then right.
    """

    def __init__(self, value: float, node: Node, path: list[Node]) -> None:
        self.value = np.float64(value)
        self.node = node
        self.path = path

    def beside(self, other: Any) -> "Recorded":
        """A plain number becomes a constant of the same graph."""
        return (
            other if isinstance(other, Recorded) else Recorded(other, self.node.graph.lift(other), self.path)
        )

    __add__ = __radd__ = _arithmetic(operator.add)
    __mul__ = __rmul__ = _arithmetic(operator.mul)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, reflected=True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, reflected=True)
    __lt__, __gt__ = _comparison("lt"), _comparison("lt", reflected=True)
    __le__, __ge__ = _comparison("le"), _comparison("le", reflected=True)
    __eq__, __ne__ = _comparison("eq"), _comparison("ne")  # type: ignore[assignment]
    sqrt, log, exp = map(_function, ("sqrt", "log", "exp"))

    def __pow__(self, exponent: Any) -> "Recorded":
        exponent = self.beside(exponent)
        return Recorded(self.value**exponent.value, power(self.node, exponent.node), self.path)

    def __rpow__(self, base: Any) -> "Recorded":
        return self.beside(base) ** self

    def __neg__(self) -> "Recorded":
        return self * -1.0

    def __abs__(self) -> "Recorded":
        return Recorded(abs(self.value), abs(self.node), self.path)

    def __bool__(self) -> bool:
        return self != 0
