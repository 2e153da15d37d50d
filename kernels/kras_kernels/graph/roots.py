"""Solves equations inside a graph, by a fixed number of Newton steps with no branches.

The equations are put in the order in which they depend on each other. Most then stand alone and are linear,
and only a few small blocks need to iterate. A block whose data are the same at every point costs nothing.
"""

import functools
import graphlib
import math
import operator
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from kras_kernels.graph.arrays import evaluate
from kras_kernels.graph.eigen import all_of
from kras_kernels.graph.nodes import Node, schedule
from kras_kernels.graph.rewriting import derivatives, substituted

_TOLERANCE = 1e-10  # of the size of an equation's derivatives
_LEAST_PIVOT = 1e-11
_MOST_STEPS, _PATIENCE = 30, 6  # in all, and with no further point solved


class _Block(NamedTuple):
    """Its equations and unknowns stand in the order of their pivots."""

    residuals: list[Node]
    unknowns: list[Node]
    jacobian: list[Node]  # by rows
    linear: bool
    following: list[int]  # the unknowns that first adapt to the others' starting values


class Equations:
    """`residuals` that vanish. `centre` has a number for every input, the unknowns too, near one root.

    An unknown that the equations leave open keeps its starting value. An equation too many is only tested.
    The `leading` unknowns start near their roots, and the others may start far from theirs.
    """

    def __init__(
        self,
        residuals: Sequence[Node],
        unknowns: Sequence[Node],
        centre: Mapping[Node, Any],
        leading: Container[Node] = (),
    ) -> None:
        self._unknowns = list(unknowns)
        needs = _dependence(residuals, unknowns)
        residuals = [_without_factors(residual, needs) for residual in residuals]
        jacobian = np.array([derivatives(residuals, unknown) for unknown in unknowns], object).T
        with np.errstate(all="ignore"):
            numbers = np.array(evaluate(list(jacobian.flat), dict(centre), np), float).reshape(jacobian.shape)
        numbers = _equilibrated(np.nan_to_num(numbers, posinf=0, neginf=0))
        rows, columns = _pivots(numbers)
        self._left_over = [(residuals[i], list(jacobian[i])) for i in range(len(residuals)) if i not in rows]
        with np.errstate(divide="ignore"):
            columns = columns[linear_sum_assignment(-np.log(np.abs(numbers[np.ix_(rows, columns)])))[1]]
        pattern = np.array([[needs[residuals[i]] >> int(j) & 1 for j in columns] for i in rows], bool)
        self._blocks = []
        for members in blocks_in_order(pattern.reshape(len(rows), len(rows))):
            first, second = _pivots(numbers[np.ix_(rows[members], columns[members])], least=0)
            own_rows, own_columns = rows[members][first], columns[members][second]
            own = [residuals[i] for i in own_rows], [unknowns[j] for j in own_columns]
            slopes = list(jacobian[np.ix_(own_rows, own_columns)].flat)
            tests = [node for node in schedule(own[0]) if node.boolean]
            curved = _dependence([*slopes, *tests], own[1])
            linear = not any(curved[node] for node in (*slopes, *tests))
            following = [k for k, unknown in enumerate(own[1]) if unknown not in leading]
            self._blocks.append(_Block(*own, slopes, linear, following))

    def solved(
        self, starts: Sequence[Node], pilot: dict[Node, Any], spare_steps: int
    ) -> tuple[list[Node], Node]:
        """The unknowns, and whether they are a root.

        Each block takes as many steps as the points of `pilot` need, and `spare_steps` more. `pilot` has
        arrays for the other inputs, and gains all that is computed on the way.
        """
        known = dict(zip(self._unknowns, starts, strict=True))
        graph = starts[0].graph
        conditions = []
        for block in self._blocks:
            if block.linear and len(block.unknowns) == 1:
                at_zero = known | {block.unknowns[0]: graph.lift(0.0)}
                residual, slope = substituted([*block.residuals, *block.jacobian], at_zero)
                solution = [-residual / slope]
                conditions.append(abs(solution[0]) < math.inf)
            else:
                with np.errstate(all="ignore"):
                    solution, found = _iterated(block, known, pilot, spare_steps)
                conditions.append(found)
            known.update(zip(block.unknowns, solution, strict=True))
        for residual, slopes in self._left_over:
            conditions.append(_vanishes(*substituted([residual, *slopes], known), floor=1e-3))
        return [known[unknown] for unknown in self._unknowns], all_of(conditions, graph)


def blocks_in_order(pattern: np.ndarray) -> list[np.ndarray]:
    """The groups of rows that need each other, each after those that it needs. Entry (i, j): i needs j."""
    count, labels = connected_components(pattern, connection="strong")
    needed = {k: set(labels[pattern[labels == k].any(axis=0)].tolist()) - {k} for k in range(count)}
    return [np.flatnonzero(labels == k) for k in graphlib.TopologicalSorter(needed).static_order()]


def _iterated(
    block: _Block, known: dict[Node, Node], pilot: dict[Node, Any], spare_steps: int
) -> tuple[list[Node], Node]:
    size = len(block.unknowns)
    x = [known[unknown] for unknown in block.unknowns]
    bracket = [x[0].graph.lift(math.inf)] * 2  # the last points with a negative and a positive residual

    def at(nodes: list[Node], x: list[Node]) -> list[Node]:
        return substituted(nodes, known | dict(zip(block.unknowns, x, strict=True)))

    def jacobian(x: list[Node]) -> list[list[Node]]:
        entries = at(block.jacobian, x)
        return [entries[i * size : (i + 1) * size] for i in range(size)]

    if 0 < len(block.following) < size:  # where they disagree, a full step can lead to another root
        rows = [[row[k] for k in block.following] for row in jacobian(x)]
        for k, step in zip(block.following, _least_squares(rows, at(block.residuals, x)), strict=True):
            x[k] -= step
    residuals = at(block.residuals, x)
    history: list[tuple[list[Node], Node]] = []
    best, most_found = 0, -1.0
    while len(history) < _MOST_STEPS:
        rows = jacobian(x)
        moved = list(map(operator.sub, x, _solution(rows, residuals)))
        if size == 1:
            moved[0], bracket = _safeguarded(x[0], residuals[0], moved[0], bracket)
        x, residuals = moved, at(block.residuals, moved)
        found = all_of([_vanishes(r, *row) for r, row in zip(residuals, rows, strict=True)], x[0].graph)
        history.append((x, found))
        share = float(np.mean(evaluate([found], pilot, np)[0]))
        if share > most_found:
            best, most_found = len(history) - 1, share
        if len(history) > best + (spare_steps if most_found == 1 else _PATIENCE):
            break
    return history[min(best + spare_steps, len(history) - 1)]


def _safeguarded(x: Node, residual: Node, moved: Node, bracket: list[Node]) -> tuple[Node, list[Node]]:
    """Newton's steps may cycle between a curve's straight lines. So one that leaves the bracket bisects."""
    below, above = (residual < 0).select(x, bracket[0]), (residual > 0).select(x, bracket[1])
    bracketed = abs(below - above) < math.inf
    within = ((moved - below) * (moved - above) < 0) | (abs(moved - x) < _TOLERANCE)
    return (bracketed & ~within).select((below + above) * 0.5, moved), [below, above]


def _solution(rows: list[list[Node]], right: list[Node]) -> list[Node]:
    """By Gaussian elimination in the given order. A poor pivot shows in the next residual."""
    if not rows:
        return []
    factors = [row[0] / rows[0][0] for row in rows[1:]]
    rest = _solution(
        [
            [entry - factor * top for entry, top in zip(row[1:], rows[0][1:], strict=True)]
            for row, factor in zip(rows[1:], factors, strict=True)
        ],
        [entry - factor * right[0] for entry, factor in zip(right[1:], factors, strict=True)],
    )
    return [
        functools.reduce(operator.sub, map(operator.mul, rows[0][1:], rest), right[0]) / rows[0][0],
        *rest,
    ]


def _least_squares(rows: list[list[Node]], right: list[Node]) -> list[Node]:
    """With each row scaled to a like size."""
    matrix = np.array(rows, object)
    weighted = matrix.T / (np.sum(matrix * matrix, axis=1) + 1e-30)
    return _solution((weighted @ matrix).tolist(), (weighted @ np.array(right, object)).tolist())


def _vanishes(residual: Node, *slopes: Node, floor: float = 0.0) -> Node:
    return abs(residual) < sum(map(abs, slopes), residual.graph.lift(floor)) * _TOLERANCE


def _dependence(roots: Sequence[Node], unknowns: Sequence[Node]) -> dict[Node, int]:
    """For each node, a bit for each unknown that it is computed from."""
    bits = {unknown: 1 << k for k, unknown in enumerate(unknowns)}
    for node in schedule(roots, bits):
        bits[node] = functools.reduce(operator.or_, (bits[a] for a in node.args), 0)
    return bits


def _without_factors(residual: Node, needs: dict[Node, int]) -> Node:
    """A factor with no unknown in it, such as one over a time constant, moves no root."""
    while residual.op in ("mul", "neg") and len(inner := [a for a in residual.args if needs[a]]) == 1:
        residual = inner[0]
    return residual


def _equilibrated(matrix: np.ndarray) -> np.ndarray:
    matrix = matrix / (np.abs(matrix).max(axis=1, keepdims=True) + 1e-300)
    return matrix / (np.abs(matrix).max(axis=0, keepdims=True) + 1e-300)


def _pivots(matrix: np.ndarray, least: float = _LEAST_PIVOT) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of complete pivoting, up to the matrix's rank."""
    found = []
    while (sizes := np.abs(matrix)).max(initial=0) > least:
        # The first that is nearly as good, so that like devices get one order, and share a kernel.
        i, j = np.argwhere(sizes > 0.5 * sizes.max())[0]
        found.append((i, j))
        matrix = matrix - np.outer(matrix[:, j] / matrix[i, j], matrix[i])
        matrix[i], matrix[:, j] = 0, 0
    rows, columns = np.array(found, int).reshape(-1, 2).T
    return rows, columns
