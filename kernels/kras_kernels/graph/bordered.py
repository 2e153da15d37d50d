"""The smallest eigenvalue of a diagonal matrix with a border, from factorisations of the border alone.

Such is the matrix once its constant rows are turned onto their eigenvectors. They can then be eliminated
exactly for any shift, which leaves the reduced matrix. Its pivots tell on which side of the eigenvalue the
shift lies, and two solves with it tell where to put the next one. The search ends once a shift below the
eigenvalue is close to a bound from above: a shift, or a Rayleigh quotient.
"""

import itertools
import math
from typing import NamedTuple

from kras_kernels.graph import hermitian
from kras_kernels.graph.eigen import Iteration, Triangle, all_positive, dot, factorised, total
from kras_kernels.graph.nodes import Node

_TOLERANCE = 2e-15  # of the sum of the entries' magnitudes
_TILE = 3  # rows and columns whose sums stay in registers together
_CAUTION = 2.0  # the next shift lies this many estimated errors below the estimate
_SLOWEST = 20.0  # an estimated error is at most this many of the last improvements
_LEAP, _GROWTH = 16.0, 2.0  # of the steps down from a shift that was too high


class Bordered(NamedTuple):
    """The matrix [[diag(diagonal), border], [borderᵀ, corner]]. The diagonal is in rising order."""

    diagonal: list[Node]
    border: list[list[Node]]
    corner: Triangle
    eigenvector: list[Node]  # a guess at it, of unit length
    paired: bool  # whether it embeds a Hermitian matrix


def smallest_eigenvalue(matrix: Bordered, valid: Node, early: list[Node]) -> Iteration:
    """The result is -inf unless `valid`. `early` is what all the entries are made of."""
    graph = valid.graph
    border, corner = ([entry for row in part for entry in row] for part in (matrix.border, matrix.corner))
    scale = total([abs(entry) for entry in border + corner]) + (
        total([abs(d) for d in matrix.diagonal]) + 1e-290
    )
    valid = valid & (scale < math.inf)
    tolerance = scale * _TOLERANCE
    names = ("answer", "shift", "low", "high", *(f"direction {k}" for k in range(len(matrix.eigenvector))))
    state = [graph.input(name, varying=True) for name in names]
    _, shift, low, high, *direction = state

    factors = _Factors(matrix, shift)
    below = factors.definite
    answer = below.select(high, shift)
    new_low = below.select(shift, low)
    converged = ~(valid & (answer - new_low > tolerance))

    direction, _, first = factors.inverse_iteration(direction, scale)
    direction, second, third = factors.inverse_iteration(direction, scale)
    new_high = (below & (shift + third < high)).select(shift + third, answer)
    # After a shift that was too high, the steps down grow until one is low enough.
    down = _larger(third * -_LEAP, (high - shift) * _GROWTH)
    wanted = new_high - _larger(below.select(_error(first, second, third) * _CAUTION, down), tolerance * 0.5)
    new_shift = _larger(wanted, _middle(new_low, new_high, scale))

    highest = matrix.diagonal[0]  # the eigenvalues interlace
    first_shift = (highest > 0).select(0.0, highest * 2.0)
    return Iteration(
        stages=[early, border, corner, [scale, valid]],
        state=state,
        start=[highest, first_shift, scale * -2.0, highest, *matrix.eigenvector],
        improved=[answer, new_shift, new_low, new_high, *direction],
        converged=converged,
        result=valid.select(state[0], -math.inf),
    )


class _Factors:
    """L D Lᵀ of the matrix less a shift. The nodes are made in the order in which they are best computed."""

    def __init__(self, matrix: Bordered, shift: Node) -> None:
        self._border = matrix.border
        self._paired = matrix.paired
        self._pivots = [entry - shift for entry in matrix.diagonal]
        self._inverses = [1.0 / pivot for pivot in self._pivots]
        pivots, self._columns = factorised(self._reduced(matrix.corner, shift))
        self._pivots += pivots
        self._inverses += [1.0 / pivot for pivot in pivots]
        self._corner = range(len(self._border), len(self._pivots))
        self.definite = all_positive([self._pivots[0], *(self._pivots[k] for k in self._corner)], shift.graph)

    def _reduced(self, corner: Triangle, shift: Node) -> Triangle:
        rows = [[*row[:-1], row[-1] - shift] for row in corner]
        for top in range(0, len(rows), _TILE):
            for left in range(0, top + 1, _TILE):
                for border, inverse in zip(self._border, self._inverses, strict=True):
                    for i, j in itertools.product(range(top, top + _TILE), range(left, left + _TILE)):
                        if j <= i < len(rows):
                            rows[i][j] -= (border[i] * inverse) * border[j]
        return hermitian.from_even_columns(rows) if self._paired else rows

    def inverse_iteration(self, x: list[Node], scale: Node) -> tuple[list[Node], Node, Node]:
        """The next direction, and two estimates of the eigenvalue less the shift, the second the better.

        Where the shift is too high, the direction is one in which the matrix is negative.
        """
        modes = len(self._border)
        z = x[modes:]
        t = [x[m] * self._inverses[m] for m in range(modes)]
        for border, share in zip(self._border, t, strict=True):
            z = [entry - b * share for entry, b in zip(z, border, strict=True)]
        for j, column in enumerate(self._columns):
            z[j + 1 :] = [entry - factor * z[j] for entry, factor in zip(z[j + 1 :], column, strict=True)]
        t += [z[k - modes] * self._inverses[k] for k in self._corner]
        t = [
            self.definite.select(share * scale, (pivot > 0).select(0.0, 1.0) if k >= modes else 0.0)
            for k, (share, pivot) in enumerate(zip(t, self._pivots, strict=True))
        ]
        curvature = dot([share * pivot for share, pivot in zip(t, self._pivots, strict=True)], t)
        y = t[modes:]
        for j in reversed(range(len(y))):
            y[:j] = [entry - self._columns[i][j - i - 1] * y[j] for i, entry in enumerate(y[:j])]
        sums = [dot(border[::-1], y[::-1]) for border in self._border]
        y = [t[m] - sums[m] * self._inverses[m] for m in range(modes)] + y
        length = total([entry * entry for entry in y])
        shrink = 1.0 / length.apply("sqrt")
        return [entry * shrink for entry in y], scale / curvature * scale, curvature / length


def _error(first: Node, second: Node, third: Node) -> Node:
    """Of the last of three estimates, if they converge at a steady rate (Aitken)."""
    before, last = first - second, second - third
    return (before > last * (1 + 1 / _SLOWEST)).select(last * last / (before - last), last * _SLOWEST)


def _middle(low: Node, high: Node, scale: Node) -> Node:
    """The geometric one if both are negative, since they may be many decades apart."""
    return (high < 0).select(-((low / scale) * (high / scale)).apply("sqrt") * scale, (low + high) * 0.5)


def _larger(a: Node, b: Node) -> Node:
    """It is b if a is NaN."""
    return (a > b).select(a, b)
