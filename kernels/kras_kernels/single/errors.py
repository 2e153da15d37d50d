"""Bounds the rounding errors of a graph in float32, over a whole box, by interval arithmetic.

Each operation may round once, or be fused with the next. A comparison must be decided by more than its
error, which the kernel tests; so a selection takes the same side as in exact arithmetic.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from kras_kernels.graph.nodes import Node, schedule

ROUNDING = 1.001 * 2.0**-24  # the excess covers this module's own rounding, and terms of second order
FUNCTION_ERROR = 6 * ROUNDING  # of sines, logarithms and so on
LARGEST_ANGLE = 200.0
_UNDERFLOW = 2.0**-125  # a GPU flushes smaller numbers to zero
_LARGEST = 1e30


class Bound(NamedTuple):
    """The exact value lies between `low` and `high`, and the computed one within `error` of it."""

    low: float
    high: float
    error: float

    @property
    def size(self) -> float:
        """The most that the computed value's magnitude can be."""
        return max(-self.low, self.high) + self.error


UNBOUNDED = Bound(-math.inf, math.inf, math.inf)


def bounds(roots: Sequence[Node], inputs: Mapping[Node, Bound], uniforms: Mapping[Node, Any]) -> list[Bound]:
    """`uniforms` has the value of every node that does not vary. An operation with no rule is unbounded."""
    found = dict(inputs)
    for node in schedule(roots, uniforms):
        if node not in found and not node.boolean:
            for a in node.args:
                if a not in found and not a.boolean:
                    found[a] = _constant(uniforms[a])
            found[node] = _bound(node, found, uniforms)
    return [found[root] if root.varying else _constant(uniforms[root]) for root in roots]


def _constant(value: float) -> Bound:
    return _rounded(float(value), float(value), 0.0)


def _rounded(low: float, high: float, error: float, share: float = ROUNDING) -> Bound:
    size = max(-low, high) + error
    return Bound(low, high, error + share * size + _UNDERFLOW) if size < _LARGEST else UNBOUNDED


def _bound(node: Node, found: dict[Node, Bound], uniforms: Mapping[Node, Any]) -> Bound:
    if node.op == "select":
        test, *cases = node.args
        sides = [found[case] for case in (cases if test.varying else [cases[not uniforms[test]]])]
        lows, highs, errors = zip(*sides, strict=True)
        return Bound(min(lows), max(highs), max(errors))
    args = [found[a] for a in node.args]
    if node.op not in _RULES or UNBOUNDED in args:
        return UNBOUNDED
    if node.op == "mul" and node.args[0] is node.args[1]:
        args = [_abs(args[0])] * 2
    return _RULES[node.op](*args)


def _add(a: Bound, b: Bound) -> Bound:
    return _rounded(a.low + b.low, a.high + b.high, a.error + b.error)


def _negate(a: Bound) -> Bound:
    return Bound(-a.high, -a.low, a.error)


def _abs(a: Bound) -> Bound:
    return Bound(max(a.low, -a.high, 0.0), max(-a.low, a.high), a.error)


def _multiply(a: Bound, b: Bound) -> Bound:
    ends = a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high
    return _rounded(min(ends), max(ends), a.size * b.error + b.size * a.error)


def _divide(a: Bound, b: Bound) -> Bound:
    least = _abs(b).low - b.error
    if least <= 0:
        return UNBOUNDED
    return _multiply(a, Bound(1 / b.high, 1 / b.low, b.error / least**2))


def _rising(
    function: Callable[[float], float],
    slope: Callable[[float, float], float],
    domain: tuple[float, float] = (-math.inf, math.inf),
) -> Callable[[Bound], Bound]:
    """`slope` gives the steepest between two arguments."""

    def rule(a: Bound) -> Bound:
        low, high = a.low - a.error, a.high + a.error
        if not (domain[0] < low and high < domain[1]):
            return UNBOUNDED
        return _rounded(function(a.low), function(a.high), slope(low, high) * a.error, FUNCTION_ERROR)

    return rule


def _wave(a: Bound, peak: float) -> Bound:
    """A cosine with its maximum at `peak`."""
    if a.size > LARGEST_ANGLE:
        return UNBOUNDED
    ends = math.cos(a.low - peak), math.cos(a.high - peak)

    def passes(angle: float) -> bool:
        return (angle - a.low) % math.tau <= a.high - a.low

    low, high = -1.0 if passes(peak + math.pi) else min(ends), 1.0 if passes(peak) else max(ends)
    # Near zero a sine keeps its relative accuracy.
    return Bound(low, high, a.error + FUNCTION_ERROR * (min(1.0, a.size) if peak else 1.0) + _UNDERFLOW)


_RULES: dict[str, Callable[..., Bound]] = {
    "add": _add,
    "sub": lambda a, b: _add(a, _negate(b)),
    "neg": _negate,
    "abs": _abs,
    "mul": _multiply,
    "div": _divide,
    "min": lambda a, b: Bound(min(a.low, b.low), min(a.high, b.high), max(a.error, b.error)),
    "max": lambda a, b: Bound(max(a.low, b.low), max(a.high, b.high), max(a.error, b.error)),
    "sin": lambda a: _wave(a, math.pi / 2),
    "cos": lambda a: _wave(a, 0.0),
    "sqrt": _rising(math.sqrt, lambda low, high: 0.5 / math.sqrt(low), (0.0, math.inf)),
    "log": _rising(math.log, lambda low, high: 1 / low, (0.0, math.inf)),
    "exp": _rising(math.exp, lambda low, high: math.exp(high), (-math.inf, 60.0)),
    "tanh": _rising(math.tanh, lambda low, high: 1.0),
    "atan": _rising(math.atan, lambda low, high: 1.0),
}
