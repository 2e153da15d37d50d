"""A part of a graph as plain data, to compare, to send to another process, and to use in other graphs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import numpy as np

from kras_kernels.graph.arrays import evaluate
from kras_kernels.graph.nodes import Graph, Node, schedule
from kras_kernels.graph.rewriting import rebuilt
from kras_kernels.graph.unroll import unroll


@dataclass(frozen=True)
class Formula:
    """Its values are numbered: first the inputs, and then the result of each step."""

    inputs: int
    steps: tuple[tuple[str, Any], ...]  # an operation and its arguments' numbers, or a constant
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, inputs: Sequence[Node], outputs: Sequence[Node]) -> "Formula":
        """`outputs` must depend on no other inputs."""
        numbers = {node: k for k, node in enumerate(inputs)}
        steps = []
        for node in schedule(outputs, set(inputs)):
            numbers[node] = len(numbers)
            steps.append(
                (node.op, node.value if node.op == "const" else tuple(numbers[a] for a in node.args))
            )
        return cls(len(inputs), tuple(steps), tuple(numbers[node] for node in outputs))

    @classmethod
    def traced(cls, function: Callable[[Any], Any], inputs: int) -> "Formula":
        """Of a JAX function from one vector to another."""
        graph = Graph()
        nodes = _fresh_inputs(graph, inputs)
        with jax.enable_x64(True):
            jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((inputs,), np.float64))
            (outputs,) = unroll(graph, jaxpr, [np.array(nodes, object)])
        return cls.of(nodes, list(outputs))

    def __call__(self, inputs: Sequence[Node]) -> list[Node]:
        """The outputs, in the graph of `inputs`."""
        nodes = list(inputs)
        graph = nodes[0].graph
        for op, detail in self.steps:
            nodes.append(graph.lift(detail) if op == "const" else rebuilt(op, [nodes[k] for k in detail]))
        return [nodes[k] for k in self.outputs]

    def values(self, inputs: Sequence[Any], xp: ModuleType) -> list[Any]:
        """The outputs, for numbers or arrays of NumPy's or JAX's."""
        nodes = _fresh_inputs(Graph(), self.inputs)
        return evaluate(self(nodes), dict(zip(nodes, inputs, strict=True)), xp)


def _fresh_inputs(graph: Graph, count: int) -> list[Node]:
    return [graph.input(str(k), varying=True) for k in range(count)]
