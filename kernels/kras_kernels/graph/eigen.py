"""Definiteness and the smallest eigenvalue of a symmetric matrix, as scalar graphs with no branches."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from kras_kernels.graph import hermitian
from kras_kernels.graph.nodes import Graph, Node

Triangle = list[list[Node]]  # row i holds the entries (i, 0) ... (i, i)

TOLERANCE = 2e-14  # of the sum of the entries' magnitudes
MAX_STEPS = 400  # repeated eigenvalues converge only linearly; simple ones need about four steps
_SHRINK = (2.0**-8, 2.0**-4)
_RESCALE_EVERY = 8  # rows of the determinant recurrence that cannot underflow


def positive_definite(matrix: Triangle) -> Node:
    """Whether it has an LDLᵀ factorisation with finite, positive pivots."""
    found = pivots(matrix)
    return (_least(found) > 0) & (total(found) < math.inf)


def pivots(matrix: Triangle) -> list[Node]:
    """The D of an LDLᵀ factorisation."""
    order = _elimination_order(matrix)
    rows = [[matrix[max(i, j)][min(i, j)] for j in order[: row + 1]] for row, i in enumerate(order)]
    return factorised(rows)[0]


def factorised(rows: Triangle) -> tuple[list[Node], list[list[Node]]]:
    """The pivots, and the columns of L below its diagonal, with the rows in the given order."""
    paired = hermitian.is_embedding(rows)
    found, columns = [], []
    while rows:
        found.append(rows[0][0])
        column = [row[0] for row in rows[1:]]
        columns.append(factors := [entry / found[-1] for entry in column])
        rows = [
            [entry - factors[i] * column[j] for j, entry in enumerate(row[1:])]
            for i, row in enumerate(rows[1:])
        ]
        if paired and rows and len(rows) % 2 == 0:
            rows = hermitian.from_even_columns(rows)
    return found, columns


def all_positive(values: Sequence[Node], graph: Graph) -> Node:
    """False if any is NaN."""
    return all_of([value > 0 for value in values], graph)


def all_of(conditions: Sequence[Node], graph: Graph) -> Node:
    """Those that are the same at every point go first, so that the host joins them."""
    return functools.reduce(Node.__and__, sorted(conditions, key=lambda node: node.varying), graph.lift(True))


def _elimination_order(rows: Triangle) -> list[int]:
    """Rows that are the same at every point go first: their work is done once, outside the loop."""
    size = len(rows)
    return sorted(range(size), key=lambda k: sum(rows[max(i, k)][min(i, k)].varying for i in range(size)))


@dataclass(frozen=True)
class Iteration:
    """`state` begins as `start`, and is replaced by `improved` until `converged`; `result` then holds.

    Of the state, `result` takes only the first node.
    """

    stages: list[list[Node]]  # what to compute in turn before the first step
    state: list[Node]
    start: list[Node]
    improved: list[Node]
    converged: Node
    result: Node


def smallest_eigenvalue(matrix: Triangle, valid: Node) -> Iteration:
    """Householder reduction, then Laguerre's iteration from below. The result is -inf unless `valid`."""
    graph = valid.graph
    magnitudes = [abs(entry) for row in matrix for entry in row]
    scale = total(magnitudes) + 1e-290
    finite = valid & (scale < math.inf)
    scaled = [[entry / scale for entry in row] for row in matrix]
    diagonal, squares, offdiagonal, reductions = _tridiagonalise(scaled)
    start = _lower_bound(diagonal, squares, offdiagonal)
    guess = graph.input("guess", varying=True)
    step, unsettled = _laguerre_step(diagonal, squares, guess)
    return Iteration(
        stages=[
            [*(entry for row in matrix for entry in row), valid],
            *reductions,
            [*diagonal, *squares, scale, finite],
        ],
        state=[guess],
        start=[start],
        improved=[guess + step],
        converged=~unsettled,
        result=finite.select(guess * scale, -math.inf),
    )


def _tridiagonalise(rows: Triangle) -> tuple[list[Node], list[Node], list[Node], list[list[Node]]]:
    """The diagonal, the squared off-diagonal, the off-diagonal's magnitudes, and the entries at each step."""
    diagonal = []
    squares = []
    offdiagonal = []
    reductions = []
    while len(rows) > 1:
        reductions.append([entry for row in rows for entry in row])
        diagonal.append(rows[0][0])
        column = [row[0] for row in rows[1:]]
        rows = [row[1:] for row in rows[1:]]
        squares.append(dot(column, column))
        offdiagonal.append(squares[-1].apply("sqrt") if len(column) > 1 else abs(column[0]))
        if len(column) > 1:
            rows = _reflect(rows, column, squares[-1], offdiagonal[-1])
    return [*diagonal, rows[0][0]], squares, offdiagonal, reductions


def _reflect(rows: Triangle, column: list[Node], square: Node, norm: Node) -> Triangle:
    size = len(rows)
    signed = norm.apply("copysign", column[0])
    v = [column[0] + signed, *column[1:]]
    beta = (square > 1e-200).select(1.0 / (square + signed * column[0]), 0.0)
    p = [dot([rows[max(i, j)][min(i, j)] for j in range(size)], v) for i in range(size)]
    half = dot(p, v) * (beta * 0.5)
    w = [(p_i - half * v_i) * beta for p_i, v_i in zip(p, v, strict=True)]
    return [[rows[i][j] - v[i] * w[j] - w[i] * v[j] for j in range(i + 1)] for i in range(size)]


def _lower_bound(diagonal: list[Node], squares: list[Node], offdiagonal: list[Node]) -> Node:
    """Gershgorin's bound, moved towards zero while Sturm's test allows it.

    Margins are small beside the matrix, and a Sturm test costs far less than the steps that it saves.
    """
    zero = diagonal[0].graph.lift(0.0)
    edges = [zero, *offdiagonal, zero]
    discs = [entry - edges[i] - edges[i + 1] for i, entry in enumerate(diagonal)]
    bound = _least(discs) - TOLERANCE
    if len(diagonal) > _RESCALE_EVERY * 2:
        return bound
    for factor in _SHRINK:
        trial = bound * factor
        minors = [zero + 1.0, diagonal[0] - trial]
        for entry, square in zip(diagonal[1:], squares, strict=True):
            minors.append((entry - trial) * minors[-1] - square * minors[-2])
        bound = ((bound < 0) & (_least(minors[1:]) > 0)).select(trial, bound)
    return bound


def _laguerre_step(diagonal: list[Node], squares: list[Node], x: Node) -> tuple[Node, Node]:
    """A step that cannot pass the smallest eigenvalue, and whether another one is needed after it."""
    size = len(diagonal)
    one, zero = x.graph.lift(1.0), x.graph.lift(0.0)
    # The leading minor p(x), with -p' and p''/2: all three are positive below the spectrum.
    before = (one, zero, zero)
    now = (diagonal[0] - x, one, zero)
    minors = [now[0]]
    for row, (entry, square) in enumerate(zip(diagonal[1:], squares, strict=True), start=1):
        gap = entry - x
        lower = (zero, *now[:2])
        before, now = now, tuple(gap * now[k] + (lower[k] - square * before[k]) for k in range(3))  # type: ignore[assignment]
        minors.append(now[0])
        if row % _RESCALE_EVERY == 0:
            before, now = (tuple(term / now[1] for term in terms) for terms in (before, now))  # type: ignore[assignment]
    p, slope, bend = now
    spread = slope * slope - (p * 2.0) * bend  # p² Σ 1/(λ - x)²
    radicand = spread * float(size * (size - 1)) - (slope * slope) * float(size - 1)
    step = (p * float(size)) / (slope + abs(radicand).apply("sqrt"))
    below = _least([*minors, slope]) > 0
    # The eigenvalue lies between x + step and x + p·slope/spread.
    return below.select(step, 0.0), below & (p * slope > (step + TOLERANCE) * spread)


def _least(values: Sequence[Node]) -> Node:
    """One instruction to a value. It may pass over a NaN that is not last, so callers must notice those."""
    ordered = sorted(values, key=lambda value: value.varying)  # uniform ones are compared once, on the host
    return functools.reduce(lambda a, b: (a < b).select(a, b), ordered)


def dot(a: Sequence[Node], b: Sequence[Node]) -> Node:
    """As one chain of fused multiply-adds."""
    return functools.reduce(Node.__add__, map(Node.__mul__, a, b))


def total(terms: Sequence[Node]) -> Node:
    """In pairs, so that few sums wait on each other."""
    middle = len(terms) // 2
    return total(terms[:middle]) + total(terms[middle:]) if middle else terms[0]
