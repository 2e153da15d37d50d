"""Encloses a scalar graph over boxes, with an error of second order in their size, or of third.

It assumes IEEE float64 that rounds to nearest, one NumPy operation at a time, and that NumPy's
elementary functions err by less than 16 units in the last place. XLA plays no part.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kras_kernels.graph.nodes import Node, schedule
from kras_kernels.graph.unroll import UnsupportedPrimitive

_ROUNDING = 2.0**-51  # four times the unit roundoff
_LIBRARY = 2.0**-46  # of an elementary function's value, or of a slope made from one
_GROW = 1 + 2.0**-44  # covers the rounding in computing a bound
_TINY = 1e-150  # more than any underflow loses
_UNDERFLOW = 1e-300  # the same for a derivative, which a wide box then multiplies


@dataclass(frozen=True)
class Form:
    """For each box: centre + Σ slopes[k]·ξ_k ± error, where ξ_k runs from -1 to 1 along coordinate k.

    If `quadratic_in` is not zero, there are only that many coordinates. The further ξ are their products, in
    the order of `folded`, and so lie between -1 and 1 too.
    """

    centre: np.ndarray
    slopes: np.ndarray
    error: np.ndarray
    quadratic_in: int = 0

    @staticmethod
    def constant(value: Any, error: Any = 0.0) -> "Form":
        """The same in every box, or an array with a value for each."""
        return Form(np.atleast_1d(np.float64(value)), np.zeros((1, 1)), np.atleast_1d(np.float64(error)))

    @functools.cached_property
    def swing(self) -> np.ndarray:
        return np.abs(self.slopes).sum(axis=0)

    @functools.cached_property
    def reach(self) -> np.ndarray:
        return (self.swing + self.error) * _GROW

    @property
    def low(self) -> np.ndarray:
        return np.where(self.reach == 0, self.centre, np.nextafter(self.centre - self.reach, -np.inf))

    @property
    def high(self) -> np.ndarray:
        return -(-self).low

    def __neg__(self) -> "Form":
        return Form(-self.centre, -self.slopes, self.error, self.quadratic_in)

    def __add__(self, other: "Form") -> "Form":
        centre = self.centre + other.centre
        error = self.error + other.error + _ROUNDING * (np.abs(centre) + self.swing + other.swing)
        return Form(
            centre, self.slopes + other.slopes, error * _GROW + _TINY, self.quadratic_in or other.quadratic_in
        )

    def __mul__(self, other: "Form") -> "Form":
        a, b = np.abs(self.centre), np.abs(other.centre)
        error = a * other.error + b * self.error + _ROUNDING * (a * (b + other.swing) + b * self.swing)
        slopes = self.centre * other.slopes + other.centre * self.slopes
        k = self.quadratic_in or other.quadratic_in
        if k and len(self.slopes) == len(other.slopes):
            slopes[k:] += folded(self.slopes[:k, None] * other.slopes[:k])
            (linear, higher), (_, other_higher) = self._by_order(k), other._by_order(k)
            error = (
                error + linear * other_higher + higher * other.reach + _ROUNDING * self.swing * other.swing
            )
        else:
            error = error + self.reach * other.reach
        return Form(self.centre * other.centre, slopes, error * _GROW + _TINY, k)

    def _by_order(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The most that the terms of first order add, and all others."""
        sizes = np.abs(self.slopes)
        return sizes[:k].sum(axis=0), sizes[k:].sum(axis=0) + self.error


def folded(products: np.ndarray) -> np.ndarray:
    """The factors of each ξ_i ξ_j with i ≤ j, from those along the first two axes."""
    pairs = itertools.combinations_with_replacement(range(len(products)), 2)
    return np.array([products[i, j] if i == j else products[i, j] + products[j, i] for i, j in pairs])


@dataclass(frozen=True)
class Truth:
    """Where neither holds, the box is undecided."""

    true: np.ndarray
    false: np.ndarray


def _smooth(
    value: Callable[..., Any], slope: Callable[..., Any], bend: Callable[..., Any], *, wave: bool = False
) -> Callable[[Form], Form]:
    """Taylor's formula. `bend(low, high)` bounds the second derivative, and is NaN outside the domain.

    Over a wide box the function's plain range is tighter. But for a `wave`, it is monotonic on its domain.
    """

    def enclose(x: Form) -> Form:
        centre = value(x.centre)
        steep = slope(x.centre)
        low = x.low
        high = x.high
        curvature = bend(low, high) + _UNDERFLOW
        error = np.abs(steep) * x.error + (curvature * x.reach / 2 + _UNDERFLOW) * x.reach
        error = error + _LIBRARY * (np.abs(centre) + np.abs(steep) * x.reach)
        first, last = (-1.0, 1.0) if wave else (value(low), value(high))
        spread = np.abs(last - first) / 2 + _LIBRARY * (np.abs(first) + np.abs(last))
        plain = (spread < error) & np.isfinite(curvature) & np.isfinite(x.centre + x.reach)
        slopes = np.where(plain, 0.0, steep) * x.slopes
        return Form(
            np.where(plain, (first + last) / 2, centre),
            slopes,
            np.where(plain, spread, error) * _GROW + _TINY,
            x.quadratic_in,
        )

    return enclose


def _curved(
    straight: Callable[[Form], Form], terms: Callable[..., tuple[Any, Any, Any]], twist: Callable[..., Any]
) -> Callable[[Form], Form]:
    """Taylor's formula of second order, where a form is quadratic and that is tighter than `straight`.

    `terms` gives the value and two derivatives. `twist(low, high)` bounds the third.
    """

    def enclose(x: Form) -> Form:
        first = straight(x)
        if not x.quadratic_in:
            return first
        value, steep, bend = (
            Form.constant(term, _LIBRARY * np.abs(term) + _UNDERFLOW) for term in terms(x.centre)
        )
        step = Form(0 * x.centre, x.slopes, x.error, x.quadratic_in)
        rest = (twist(x.low, x.high) + _UNDERFLOW) * x.reach * x.reach * x.reach / 6 * _GROW
        second = value + (steep + Form.constant(0.5) * bend * step) * step + Form.constant(0.0, rest)
        return _select(_surely(Truth(second.error < first.error, np.zeros(1, bool))), second, first)

    return enclose


def _positive(x: np.ndarray) -> np.ndarray:
    return np.where(x > 0, x, np.nan)


def _one(low: np.ndarray, high: np.ndarray) -> float:
    return 1.0


def _cosh_of_farthest(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.cosh(np.maximum(-low, high))


def _root_of_rest(x: np.ndarray) -> np.ndarray:
    return np.sqrt(_positive((1 - x) * (1 + x)))


_reciprocal = _smooth(
    np.reciprocal, lambda x: -1 / x / x, lambda lo, hi: 2 * _positive(np.maximum(lo, -hi)) ** -3.0
)
_sin = _smooth(np.sin, np.cos, _one, wave=True)
_cos = _smooth(np.cos, lambda x: -np.sin(x), _one, wave=True)
_exp = _smooth(np.exp, np.exp, lambda lo, hi: np.exp(hi))
_log = _smooth(np.log, np.reciprocal, lambda lo, hi: _positive(lo) ** -2.0)
_atan = _smooth(np.arctan, lambda x: 1 / (1 + x * x), _one)
_sqrt = _smooth(np.sqrt, lambda x: 0.5 / np.sqrt(x), lambda lo, hi: _positive(lo) ** -1.5 / 4)

# Those that grids are made of are kept to second order too.
_reciprocal = _curved(
    _reciprocal,
    lambda x: (1 / x, -1 / x / x, 2 / x / x / x),
    lambda lo, hi: 6 * _positive(np.maximum(lo, -hi)) ** -4.0,
)
_sin = _curved(_sin, lambda x: (np.sin(x), np.cos(x), -np.sin(x)), _one)
_cos = _curved(_cos, lambda x: (np.cos(x), -np.sin(x), -np.cos(x)), _one)
_exp = _curved(_exp, lambda x: (np.exp(x),) * 3, lambda lo, hi: np.exp(hi))
_log = _curved(_log, lambda x: (np.log(x), 1 / x, -1 / x / x), lambda lo, hi: 2 * _positive(lo) ** -3.0)
_atan = _curved(
    _atan, lambda x: (np.arctan(x), 1 / (1 + x * x), -2 * x / (1 + x * x) / (1 + x * x)), lambda lo, hi: 2.0
)
_sqrt = _curved(
    _sqrt,
    lambda x: (np.sqrt(x), 0.5 / np.sqrt(x), -0.25 / np.sqrt(x) / x),
    lambda lo, hi: 0.375 * _positive(lo) ** -2.5,
)
_asin = _smooth(
    np.arcsin, lambda x: 1 / _root_of_rest(x), lambda lo, hi: _root_of_rest(np.maximum(-lo, hi)) ** -3.0
)
_ZERO = Form.constant(0.0)
_QUARTER_TURN = Form.constant(np.pi / 2, _ROUNDING)


def _less(a: Form, b: Form) -> Truth:
    return Truth(a.high < b.low, a.low >= b.high)


def _equal(a: Form, b: Form) -> Truth:
    if a is b:  # how JAX asks whether a value is NaN
        return Truth(np.isfinite(a.centre + a.reach), np.zeros(1, bool))
    return Truth((a.low >= b.high) & (a.high <= b.low), (a.high < b.low) | (a.low > b.high))


def _not(a: Truth) -> Truth:
    return Truth(a.false, a.true)


def _select(test: Truth, a: Form, b: Form) -> Form:
    """Where the test is undecided: halfway between the two, with an error that reaches both."""
    if np.all(test.true) or np.all(test.false):
        return a if np.all(test.true) else b
    apart = np.abs(a.centre - b.centre) + np.abs(a.slopes - b.slopes).sum(axis=0)
    rounding = _ROUNDING * (np.abs(a.centre) + np.abs(b.centre) + a.swing + b.swing)
    error = (np.maximum(a.error, b.error) + apart / 2 + rounding) * _GROW + _TINY

    def chosen(first: np.ndarray, second: np.ndarray, between: np.ndarray) -> np.ndarray:
        return np.where(test.true, first, np.where(test.false, second, between))

    return Form(
        chosen(a.centre, b.centre, a.centre / 2 + b.centre / 2),
        chosen(a.slopes, b.slopes, a.slopes / 2 + b.slopes / 2),
        chosen(a.error, b.error, error),
        a.quadratic_in or b.quadratic_in,
    )


def quotient(a: Form, b: Form) -> Form:
    """a / b."""
    return a * _reciprocal(b)


def clipped(x: Form, low: Form, high: Form) -> Form:
    """`x`, kept between the two."""
    return _RULES["min"](_RULES["max"](x, low), high)


def _atan2(y: Form, x: Form) -> Form:
    from_axis = -_atan(x * _reciprocal(y))
    anywhere = Form.constant(0.0, 3.1416)
    below = _select(_surely(_less(y, _ZERO)), from_axis + -_QUARTER_TURN, anywhere)
    left = _select(_surely(_less(_ZERO, y)), from_axis + _QUARTER_TURN, below)
    return _select(_surely(_less(_ZERO, x)), _atan(y * _reciprocal(x)), left)


def _surely(test: Truth) -> Truth:
    return Truth(test.true, ~test.true)


_RULES: dict[str, Callable[..., Any]] = {
    "add": Form.__add__,
    "sub": lambda a, b: a + -b,
    "mul": Form.__mul__,
    "div": quotient,
    "neg": Form.__neg__,
    "abs": lambda a: _select(_less(a, _ZERO), -a, a),
    "min": lambda a, b: _select(_less(a, b), a, b),
    "max": lambda a, b: _select(_less(a, b), b, a),
    "select": _select,
    "lt": _less,
    "le": lambda a, b: _not(_less(b, a)),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "not": _not,
    "and": lambda a, b: Truth(a.true & b.true, a.false | b.false),
    "or": lambda a, b: Truth(a.true | b.true, a.false & b.false),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda a: _sin(a) * _reciprocal(_cos(a)),
    "sqrt": _sqrt,
    "exp": _exp,
    "expm1": _smooth(np.expm1, np.exp, lambda lo, hi: np.exp(hi)),
    "log": _log,
    "log1p": _smooth(np.log1p, lambda x: 1 / (1 + x), lambda lo, hi: _positive(1 + lo) ** -2.0),
    "pow": lambda a, b: _exp(b * _log(a)),
    "tanh": _smooth(np.tanh, lambda x: np.cosh(x) ** -2.0, _one),
    "sinh": _smooth(np.sinh, np.cosh, _cosh_of_farthest),
    "cosh": lambda a: (_exp(a) + _exp(-a)) * Form.constant(0.5),
    "asin": _asin,
    "acos": lambda a: _QUARTER_TURN + -_asin(a),
    "atan": _atan,
    "atan2": _atan2,
    "asinh": _smooth(np.arcsinh, lambda x: 1 / np.hypot(1, x), _one),
}


def require_enclosures(roots: Sequence[Node]) -> None:
    """Raises UnsupportedPrimitive where one of them needs a function that has no rule here."""
    for node in schedule(roots):
        if node.op not in (*_RULES, "input", "const"):
            raise UnsupportedPrimitive(node.op)


def coordinates(low: np.ndarray, high: np.ndarray, *, quadratic: bool = False) -> list[Form]:
    """The forms of the coordinates themselves, over boxes given as rows.

    What is computed from `quadratic` ones has an error of third order. That pays for a few coordinates only.
    """
    centre = (low + high) / 2
    radius = np.maximum(high - centre, centre - low) * _GROW
    count = low.shape[1]
    axes = np.eye(count, count * (count + 3) // 2 if quadratic else count)
    return [
        Form(centre[:, k], axis[:, None] * radius[:, k], np.zeros(1), count if quadratic else 0)
        for k, axis in enumerate(axes)
    ]


def enclose(roots: Sequence[Node], values: dict[Node, Any]) -> list[Any]:
    """A Form or a Truth for each root. An enclosure that is not finite says nothing."""
    with np.errstate(all="ignore"):
        for node in schedule(roots, values):
            if node.op != "const":
                values[node] = _RULES[node.op](*(values[a] for a in node.args))
            elif node.boolean:
                values[node] = Truth(np.array([node.value]), np.array([not node.value]))
            else:
                values[node] = Form.constant(node.value)
    return [values[root] for root in roots]
