"""Scalar expression graphs that simplify as they are built.

Every rewrite is an identity of real numbers, and constants fold only when the result is exact.
A graph therefore stands for the same real function as the program that it was traced from.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Container, Iterable, Sequence
from fractions import Fraction
from typing import Any

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
}
_EXACT = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
_ALWAYS_EXACT: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    "abs": abs,
    "min": min,
    "max": max,
    "not": operator.not_,
}


class Node:
    """One scalar. It is `varying` when it differs from point to point, and uniform otherwise."""

    __slots__ = ("args", "graph", "number", "op", "value", "varying")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], varying: bool, value: Any) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.varying = varying
        self.value = value
        self.number = len(graph.nodes)

    @property
    def boolean(self) -> bool:
        """Whether it is a truth value."""
        return self.op in (*COMPARISONS, "and", "or", "not") or isinstance(self.value, bool)

    def equals(self, constant: float) -> bool:
        """Whether it is that constant."""
        return self.op == "const" and self.value == constant

    def __add__(self, other: Operand) -> Node:
        return self.graph.add(self, self.graph.lift(other))

    def __sub__(self, other: Operand) -> Node:
        return self.graph.add(self, -self.graph.lift(other))

    def __rsub__(self, other: Operand) -> Node:
        return -self + other

    def __mul__(self, other: Operand) -> Node:
        return self.graph.multiply(self, self.graph.lift(other))

    def __truediv__(self, other: Operand) -> Node:
        return self * self.graph.reciprocal(self.graph.lift(other))

    def __rtruediv__(self, other: Operand) -> Node:
        return self.graph.reciprocal(self) * other

    def __neg__(self) -> Node:
        if self.op == "const":
            return self.graph.lift(-self.value)
        return self.args[0] if self.op == "neg" else self.graph.apply("neg", self)

    def __abs__(self) -> Node:
        return self.graph.apply("abs", _unsigned(self)[1])

    def __lt__(self, other: Operand) -> Node:
        return self.graph.apply("lt", self, other)

    def __gt__(self, other: Operand) -> Node:
        return self.graph.apply("lt", other, self)

    def __and__(self, other: Node) -> Node:
        return self.graph.apply("and", self, other)

    def __or__(self, other: Node) -> Node:
        return self.graph.apply("or", self, other)

    def __invert__(self) -> Node:
        return self.graph.apply("not", self)

    def select(self, if_true: Operand, if_false: Operand) -> Node:
        """One or the other, by this truth value."""
        return self.graph.apply("select", self, if_true, if_false)

    def apply(self, op: str, *others: Operand) -> Node:
        """The operation `op`, with this as its first argument."""
        return self.graph.apply(op, self, *others)

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Node | float


class Graph:
    """A set of nodes in which equal expressions are one node."""

    def __init__(self) -> None:
        self.nodes: dict[tuple, Node] = {}

    def input(self, name: str, *, varying: bool) -> Node:
        """The input of that name, which is made at its first use."""
        return self._intern("input", (), name, varying)

    def lift(self, value: Operand) -> Node:
        """A number becomes a constant, and a node stays as it is."""
        if isinstance(value, Node):
            return value
        return self._intern("const", (), value if isinstance(value, bool) else float(value) + 0.0, False)

    def apply(self, op: str, *operands: Operand) -> Node:
        """The node of an operation, or a simpler one with the same value."""
        args = tuple(map(self.lift, operands))
        simpler = self._fold(op, args)
        return self._intern(op, args, None, any(a.varying for a in args)) if simpler is None else simpler

    def add(self, a: Node, b: Node) -> Node:
        """The sum, in one form for every order and sign of its terms."""
        if a.equals(0) or b.equals(0):
            return b if a.equals(0) else a
        (minus_a, a), (minus_b, b) = sorted((_unsigned(a), _unsigned(b)), key=lambda term: term[1].number)
        if a is b:
            total = a * (2.0 if minus_a == minus_b else 0.0)
        else:
            total = self.apply("add" if minus_a == minus_b else "sub", a, b)
        return -total if minus_a else total

    def multiply(self, a: Node, b: Node) -> Node:
        """The product, in one form for every order and sign of its factors."""
        if a.equals(0) or b.equals(0):
            return self.lift(0.0)
        (minus_a, a), (minus_b, b) = _unsigned(a), _unsigned(b)
        a, b = sorted((a, b), key=lambda node: (node.varying, node.number))
        if a.equals(1) or b.equals(1):
            product = b if a.equals(1) else a
        elif not a.varying and b.varying and b.op == "mul" and not b.args[0].varying:
            product = (a * b.args[0]) * b.args[1]  # the uniform factor is computed once for all points
        else:
            product = self.apply("mul", a, b)
        return -product if minus_a != minus_b else product

    def reciprocal(self, a: Node) -> Node:
        """Quotients are products with this, so that one division serves all with the same divisor."""
        minus, a = _unsigned(a)
        inverse = self.apply("div", 1.0, a)
        return -inverse if minus else inverse

    def _fold(self, op: str, args: tuple[Node, ...]) -> Node | None:
        if op == "select":
            test, if_true, if_false = args
            if test.op == "const" or if_true is if_false:
                return if_true if test.value else if_false
            if if_true.boolean:
                return (test & if_true) | (~test & if_false)
        if op in COMPARISONS and args[0].op == "const" and args[1].op == "select":
            test, *cases = args[1].args
            if all(case.op == "const" for case in cases):  # a truth value that was made a number
                return test.select(*(self.apply(op, args[0], case) for case in cases))
        for a, extreme in (args, args[::-1]) if op == "eq" else ():
            # So JAX asks which side of a maximum holds. An enclosure could never decide an equality.
            if extreme.op in ("min", "max") and a in extreme.args:
                other = extreme.args[extreme.args[0] is a]
                return self.apply("le", a, other) if extreme.op == "min" else self.apply("le", other, a)
        if op in ("sin", "cos") and args[0].op == "neg":  # one polynomial then serves both signs
            return -self.apply(op, -args[0]) if op == "sin" else self.apply(op, -args[0])
        if op in ("and", "or"):
            for a, b in (args, args[::-1]):
                if a.op == "const":
                    return b if a.value == (op == "and") else a
        if any(a.op != "const" or a.value != a.value for a in args):
            return None
        values = [a.value for a in args]
        if op in _ALWAYS_EXACT:
            return self.lift(_ALWAYS_EXACT[op](*values))
        if op in _EXACT and all(map(math.isfinite, values)) and (op != "div" or values[1]):
            rounded = _EXACT[op](*values)
            if rounded == _EXACT[op](*map(Fraction, values)):
                return self.lift(rounded)
        return None

    def _intern(self, op: str, args: tuple[Node, ...], value: Any, varying: bool) -> Node:
        key = (op, repr(value), *(a.number for a in args))
        if key not in self.nodes:
            self.nodes[key] = Node(self, op, args, varying, value)
        return self.nodes[key]


def _unsigned(node: Node) -> tuple[bool, Node]:
    if node.op == "neg" or (node.op == "const" and node.value < 0):
        return True, -node
    return False, node


def schedule(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """The nodes that `roots` need beyond the `known` ones, each after its arguments."""
    needed: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in needed and node not in known:
            needed.add(node)
            stack.extend(node.args)
    return sorted(needed, key=lambda node: node.number)


def depth_first(roots: Sequence[Node], known: Callable[[Node], bool]) -> list[Node]:
    """As `schedule`, but each node comes just before its first use, so that few are alive at once."""
    order = []
    seen = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen and not known(node):
            seen.add(node)
            stack += [(node, True), *((a, False) for a in sorted(node.args, key=lambda a: -a.number))]
    return order
