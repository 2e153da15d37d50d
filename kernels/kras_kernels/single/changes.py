"""Rewrites a graph so that it computes each value's change from a centre.

The host computes the centre's values in float64. The kernel's rounding errors are then a share of the
changes, and not of the terms, which may be far larger and cancel.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kras_kernels.graph.nodes import Node, schedule
from kras_kernels.graph.rewriting import rebuilt


class Split(NamedTuple):
    """`value` is `centre` plus `change`. The kernel computes only those forms that are used."""

    centre: Node
    change: Node
    value: Node

    @classmethod
    def of(cls, centre: Node, change: Node) -> "Split":
        """With their sum as the value."""
        return cls(centre, change, centre + change)


def by_changes(roots: Sequence[Node], inputs: Mapping[Node, Split], vanishing: Sequence[Node]) -> list[Node]:
    """The same real functions as `roots`. The nodes that are `vanishing` must be zero at the centre."""
    zero = roots[0].graph.lift(0.0)
    splits = dict(inputs)
    at_zero = {*vanishing, *(-node for node in vanishing)}
    for node in schedule(roots, inputs):
        split = _split(node, [splits[a] for a in node.args]) if node.varying else Split(node, zero, node)
        splits[node] = Split.of(zero, split.change) if node in at_zero else split
    return [splits[root].value for root in roots]


def _split(node: Node, args: list[Split]) -> Split:
    op, a, b = node.op, args[0], args[-1]
    centres, changes, values = zip(*args, strict=True)
    centre = rebuilt(op, centres)
    if op in ("lt", "le"):
        return Split(centre, centre, ((a.centre - b.centre) + (a.change - b.change)).apply(op, 0.0))
    if node.boolean:
        return Split(centre, centre, rebuilt(op, values))
    if op == "neg" or (op in ("add", "sub") and any(part.equals(0) for part in centres)):
        return Split(centre, rebuilt(op, changes), rebuilt(op, values))
    if op in ("add", "sub"):
        return Split.of(centre, rebuilt(op, changes))
    if op == "mul":
        a, b = (b, a) if b.centre.equals(0) or not b.value.varying else (a, b)
        return Split.of(centre, a.change * b.value + a.centre * b.change)
    if op == "select":
        cases = [(case.centre - centre) + case.change for case in args[1:]]
        return Split.of(centre, a.value.select(*cases))
    value = rebuilt(op, values)
    if op == "div" and a.centre.equals(1):
        return Split(centre, -(b.change * centre) * value, value)
    if op == "sqrt":
        return Split(centre, a.change / (value + centre), value)
    if op in ("sin", "cos"):
        sine, cosine = ((a.change * 0.5).apply(name) for name in ("sin", "cos"))
        slope = a.centre.apply("cos") if op == "sin" else -a.centre.apply("sin")
        return Split.of(centre, (slope * 2.0) * (sine * cosine) - (centre * 2.0) * (sine * sine))
    return Split(centre, value - centre, value)
