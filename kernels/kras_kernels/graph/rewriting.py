"""New graphs from old ones: with other inputs, and derivatives."""

import operator
from collections.abc import Callable, Mapping, Sequence

from kras_kernels.graph.nodes import Node, schedule
from kras_kernels.graph.unroll import UnsupportedPrimitive

_SIMPLIFYING: dict[str, Callable[..., Node]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
}
# The derivative by each argument, from the result and the arguments.
_PARTIALS: dict[str, Callable[..., Sequence[Node | float]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "sub": lambda y, a, b: (1.0, -1.0),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1.0 / b, -y / b),
    "neg": lambda y, a: (-1.0,),
    "abs": lambda y, a: ((a < 0).select(-1.0, 1.0),),
    "sqrt": lambda y, a: (0.5 / y,),
    "sin": lambda y, a: (a.apply("cos"),),
    "cos": lambda y, a: (-a.apply("sin"),),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1.0 / a,),
    "tanh": lambda y, a: (1.0 - y * y,),
    "atan": lambda y, a: (1.0 / (1.0 + a * a),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "pow": lambda y, a, b: (b * a.apply("pow", b - 1.0), y * a.apply("log")),
}


def rebuilt(op: str, args: Sequence[Node]) -> Node:
    """The operation on these arguments, simplified."""
    return _SIMPLIFYING[op](*args) if op in _SIMPLIFYING else args[0].apply(op, *args[1:])


def substituted(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """`roots`, with each key of `replacements` replaced by its value."""
    new = dict(replacements)
    for node in schedule(roots, replacements):
        if any(a in new for a in node.args):
            new[node] = rebuilt(node.op, [new.get(a, a) for a in node.args])
    return [new.get(root, root) for root in roots]


def derivatives(roots: Sequence[Node], by: Node) -> list[Node]:
    """The derivative of each root by one input. A selection has that of the side that it takes."""
    zero = by.graph.lift(0.0)
    slopes = {by: by.graph.lift(1.0)}
    for node in schedule(roots):
        if node.boolean or not any(a in slopes for a in node.args):
            continue
        own = [slopes.get(a, zero) for a in node.args]
        if node.op == "select":
            slope = node.args[0].select(*own[1:])
        elif node.op in ("min", "max"):
            slope = (node.args[0] < node.args[1]).select(*(own if node.op == "min" else own[::-1]))
        elif node.op in _PARTIALS:
            slope = sum(map(operator.mul, own, _PARTIALS[node.op](node, *node.args)), zero)
        else:
            raise UnsupportedPrimitive(f"the derivative of {node.op}")
        if not slope.equals(0):
            slopes[node] = slope
    return [slopes.get(root, zero) for root in roots]
