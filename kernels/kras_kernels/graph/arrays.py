"""Runs a scalar graph on NumPy or JAX values, one array operation to a node."""

import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

from kras_kernels.graph.nodes import COMPARISONS, Node, schedule

_OPERATORS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
}
_FUNCTION_NAMES = {
    "div": "divide",
    "min": "minimum",
    "max": "maximum",
    "and": "logical_and",
    "or": "logical_or",
    "not": "logical_not",
    "select": "where",
}


def evaluate(roots: Sequence[Node], values: dict[Node, Any], xp: ModuleType) -> list[Any]:
    """The values of `roots`. `values` holds the inputs, and gains everything computed on the way."""
    for node in schedule(roots, values):
        if node.op == "const":
            values[node] = node.value
        else:
            function = _OPERATORS.get(node.op) or getattr(xp, _FUNCTION_NAMES.get(node.op, node.op))
            values[node] = function(*[values[a] for a in node.args])
    return [values[root] for root in roots]
