"""Real functions as scalar graphs, with their own derivatives, enclosed over cells.

The derivatives come from the graph of the values. So a model's custom rule for JAX plays no part in them.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from kras.proof.affine import Affine
from kras_kernels import enclosure
from kras_kernels.enclosure import Form, Truth
from kras_kernels.graph.nodes import Graph, Node, schedule
from kras_kernels.graph.unroll import unroll

_MOST_OPEN_TESTS = 4  # each doubles the sides of a cell
JUMP = 1e-7  # two branches that are this close around a corner are taken to meet there
_BUILDING = threading.RLock()  # a graph must grow in one thread at a time

# The slope of each function of one argument x, whose value is y.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "sin": lambda x, y: x.apply("cos"),
    "cos": lambda x, y: -x.apply("sin"),
    "tan": lambda x, y: 1 + y * y,
    "sqrt": lambda x, y: 0.5 / y,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: x.apply("exp"),
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "tanh": lambda x, y: (1 - y) * (1 + y),
    "sinh": lambda x, y: x.apply("cosh"),
    "cosh": lambda x, y: x.apply("sinh"),
    "asin": lambda x, y: 1 / ((1 - x) * (1 + x)).apply("sqrt"),
    "acos": lambda x, y: -1 / ((1 - x) * (1 + x)).apply("sqrt"),
    "atan": lambda x, y: 1 / (1 + x * x),
    "asinh": lambda x, y: 1 / (1 + x * x).apply("sqrt"),
}


def _derivative(node: Node, moves: list[Node]) -> Node:
    """`moves` are the derivatives of its arguments."""
    a, b, da, db = node.args[0], node.args[-1], moves[0], moves[-1]
    rules: dict[str, Callable[[], Node]] = {
        "add": lambda: da + db,
        "sub": lambda: da - db,
        "neg": lambda: -da,
        "mul": lambda: da * b + a * db,
        "div": lambda: da / b - (node / b) * db,
        "abs": lambda: (a < 0).select(-da, da),
        "min": lambda: (a < b).select(da, db),
        "max": lambda: (a < b).select(db, da),
        "select": lambda: a.select(moves[1], db),
        "pow": lambda: node * (b / a * da + a.apply("log") * db),
        "atan2": lambda: (b * da - a * db) / (a * a + b * b),
    }
    return rules[node.op]() if node.op in rules else _SLOPES[node.op](a, node) * da


def derivatives(outputs: Sequence[Node], inputs: Sequence[Node]) -> dict[tuple[int, int], Node]:
    """By output and input, those that are not zero."""
    known: dict[Node, dict[int, Node]] = {node: {k: node.graph.lift(1.0)} for k, node in enumerate(inputs)}
    for node in schedule(outputs, known):
        zero = node.graph.lift(0.0)
        along = [] if node.boolean else sorted({k for argument in node.args for k in known[argument]})
        moves = {
            k: _derivative(node, [known[argument].get(k, zero) for argument in node.args]) for k in along
        }
        known[node] = {k: move for k, move in moves.items() if move is not zero}
    return {(row, k): move for row, node in enumerate(outputs) for k, move in known[node].items()}


class Function:
    """`outputs` of the `inputs`, of which the last `moving` are those to differentiate by.

    It raises UnsupportedPrimitive for what has no sound enclosure.
    """

    def __init__(self, inputs: list[Node], moving: int, outputs: list[Node], beside: Any = ()) -> None:
        """`beside` are further values in any nesting of lists, such as the distances to the limits."""
        self.inputs = inputs
        self.moving = moving
        self.outputs = outputs
        self.beside = beside
        enclosure.require_enclosures([*outputs, *jax.tree.leaves(beside)])

    @staticmethod
    def traced(function: Callable[[Any, Any], tuple[Any, Any]], fixed: int, moving: int) -> "Function":
        """Of a JAX function of two vectors, which gives a list of outputs and what stands beside them."""
        graph = Graph()
        inputs = [graph.input(str(k), varying=k >= fixed) for k in range(fixed + moving)]
        with jax.enable_x64(True), jax.disable_jit():
            jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(np.zeros(fixed), np.zeros(moving))
            found = unroll(
                graph, jaxpr, [np.array(part, object) for part in (inputs[:fixed], inputs[fixed:])]
            )
        outputs, beside = jax.tree.unflatten(jax.tree.structure(shapes), [part.tolist() for part in found])
        return Function(inputs, moving, list(outputs), beside)

    @functools.cached_property
    def jacobian(self) -> dict[tuple[int, int], Node]:
        """By output and moving input, where it is not zero."""
        with _BUILDING:
            return derivatives(self.outputs, self.inputs[len(self.inputs) - self.moving :])

    def over(self, inputs: Affine) -> "Values":
        """`inputs` has a vector for each cell."""
        return Values(self, inputs)


@dataclass(frozen=True)
class Side:
    """The `values` in the cells `rows`, with each corner that they may cross kept on one branch."""

    rows: np.ndarray
    values: "Values"


class Values:
    """Encloses the nodes of a function as they are asked for. Across a corner that covers both branches."""

    def __init__(self, function: Function, inputs: Affine, given: dict[Node, Any] | None = None) -> None:
        self.function = function
        self._inputs = inputs
        self._known: dict[Node, Any] = dict(zip(function.inputs, inputs.forms(), strict=True)) | (given or {})

    def forms(self, nodes: Sequence[Node]) -> list[Any]:
        """A Form or a Truth for each of these nodes."""
        return enclosure.enclose(nodes, self._known)

    def vector(self, nodes: Sequence[Node]) -> Affine:
        """The same as one vector."""
        vector = Affine.of(self.forms(nodes), len(self._inputs), len(self._inputs.slopes))
        return replace(vector, quadratic_in=self._inputs.quadratic_in)

    @property
    def outputs(self) -> Affine:
        """A vector."""
        return self.vector(self.function.outputs)

    @property
    def jacobian(self) -> Affine:
        """A matrix."""
        function = self.function
        rows, columns = np.array(list(function.jacobian), int).reshape(-1, 2).T

        def placed(entries: np.ndarray) -> np.ndarray:
            matrices = np.zeros((*entries.shape[:-1], len(function.outputs), function.moving))
            matrices[..., rows, columns] = entries
            return matrices

        return self.vector(list(function.jacobian.values())).moved(placed)

    def vanish(self, nodes: Sequence[Node]) -> None:
        """Takes it as known that these are zero, as are those of which they are regular multiples."""
        for node in nodes:
            while node.op == "neg" or (node.op == "mul" and self._never_zero(node.args[0])):
                node = node.args[-1]
            self._known[node] = Form.constant(0.0)

    def _never_zero(self, node: Node) -> bool:
        return not node.varying and all(
            np.all((form.low > 0) | (form.high < 0)) for form in self.forms([node])
        )

    def positive(self, nodes: Sequence[Node]) -> np.ndarray:
        """The cells in which all of them surely are."""
        vector = self.vector(nodes)
        return np.all(vector.centre > vector.reach, axis=1)

    def continuous(self) -> np.ndarray:
        """The cells in which no output jumps."""
        found = np.ones(len(self._inputs), bool)
        for node in schedule(self.function.outputs):
            if node.op == "select":
                test, first, second = self.forms(node.args)
                gap = first + -second
                found &= test.true | test.false | (np.abs(gap.centre) + gap.reach < JUMP)
            elif node.op == "atan2":
                y, x = self.forms(node.args)
                found &= (x.low > 0) | (y.low > 0) | (y.high < 0)
        return found

    def sides(self) -> Iterator[list[Side]]:
        """For each set of cells that may cross the same corners, the smooth functions that meet there.

        With too many corners at once, one enclosure covers all branches.
        """
        nodes = schedule([*self.function.outputs, *self.function.jacobian.values()])
        tests = list(dict.fromkeys(node.args[0] for node in nodes if node.op == "select"))
        truths = self.forms(tests)
        count = len(self._inputs)
        open_tests = np.zeros((count, len(tests)), bool)
        for column, truth in zip(open_tests.T, truths, strict=True):
            column[:] = ~(truth.true | truth.false)
        open_tests[open_tests.sum(axis=1) > _MOST_OPEN_TESTS] = False
        if not open_tests.any():
            yield [Side(np.arange(count), self)]
            return
        for pattern in np.unique(open_tests, axis=0):
            rows = np.flatnonzero(np.all(open_tests == pattern, axis=1))
            chosen = list(itertools.compress(tests, pattern))
            branches = itertools.product(
                *([Truth(np.array([b]), np.array([not b])) for b in (False, True)],) * len(chosen)
            )
            yield [
                Side(rows, Values(self.function, self._inputs[rows], dict(zip(chosen, one, strict=True))))
                for one in branches
            ]
