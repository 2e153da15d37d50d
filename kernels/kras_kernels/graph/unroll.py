"""Unrolls a jaxpr into scalar nodes. Arrays become object arrays, so their zeros and ones fold away."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from kras_kernels.graph import pairs
from kras_kernels.graph.nodes import Graph, Node, depth_first


class UnsupportedPrimitive(NotImplementedError):
    """The function uses a JAX primitive that has no scalar form."""

    def __init__(self, name: str) -> None:
        super().__init__(f"the JAX primitive '{name}' has no scalar form")
        self.name = name


LIBRARY_FUNCTIONS = (
    *("exp", "expm1", "log", "log1p", "pow", "tan", "tanh", "sinh", "cosh"),
    *("asin", "acos", "atan", "atan2", "asinh"),
)


def _named(op: str) -> Callable[..., Node]:
    return lambda first, *rest: first.apply(op, *rest)


def _integer_power(base: Node, exponent: int) -> Node:
    if exponent < 0:
        return _integer_power(1.0 / base, -exponent)
    if exponent < 2:
        return base if exponent else base.graph.lift(1.0)
    root = _integer_power(base, exponent // 2)
    return root * root * (base if exponent % 2 else 1.0)


def power(base: Node, exponent: Node) -> Node:
    """By products, where the exponent is a whole constant."""
    if exponent.op == "const" and exponent.value.is_integer():
        return _integer_power(base, int(exponent.value))
    return base.apply("pow", exponent)


def _is_finite(node: Node) -> Node:
    """Short of overflow, sums, products and sines of finite terms are finite. So it tests just the terms."""

    def is_term(node: Node) -> bool:
        return not node.varying or node.op not in ("add", "sub", "mul", "neg", "sin", "cos")

    terms = {a for inner in depth_first([node], is_term) for a in inner.args if is_term(a)} or {node}
    uniform_first = sorted(terms, key=lambda term: (term.varying, term.number))
    return abs(functools.reduce(operator.add, uniform_first)) < math.inf


def _select(which: Node, *cases: Any) -> Any:
    if isinstance(cases[0], pairs.Pair):
        return pairs.Pair(_select(which, *(z.real for z in cases)), _select(which, *(z.imag for z in cases)))
    if which.boolean:
        return which.select(cases[1], cases[0])
    chosen = cases[0]
    for index, case in enumerate(cases[1:], start=1):
        chosen = which.apply("eq", index).select(case, chosen)
    return chosen


_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op: _named(op) for op in (*LIBRARY_FUNCTIONS, "sin", "cos", "sqrt", "floor", "min", "max")},
    **{op: _named(op) for op in ("lt", "le", "eq", "ne", "and", "or", "not")},
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "pow": power,
    "select_n": _select,
    "gt": operator.gt,
    "ge": lambda a, b: b.apply("le", a),
    "square": lambda a: a * a,
    "one_minus_square": lambda a: (1.0 - a) * (1.0 + a),
    "ceil": lambda a: -(-a).apply("floor"),
    "exp2": lambda a: a.graph.lift(2.0).apply("pow", a),
    "log2": lambda a: a.apply("log") / a.graph.lift(2.0).apply("log"),
    "cbrt": lambda a: (a < 0).select(-1.0, 1.0) * (abs(a).apply("log") / 3.0).apply("exp"),
    "atanh": lambda a: (a.apply("log1p") - (-a).apply("log1p")) * 0.5,
    "acosh": lambda a: (a + ((a - 1.0) * (a + 1.0)).apply("sqrt")).apply("log"),
    "rsqrt": lambda a: 1.0 / a.apply("sqrt"),
    "logistic": lambda a: 1.0 / (1.0 + (-a).apply("exp")),
    "sign": lambda a: (a > 0).select(1.0, (a < 0).select(-1.0, a)),
    "clamp": lambda low, a, high: a.apply("max", low).apply("min", high),
    "is_finite": _is_finite,
}
_REDUCTIONS = {
    "reduce_sum": ("add", 0.0),
    "reduce_prod": ("mul", 1.0),
    "reduce_max": ("max", -math.inf),
    "reduce_min": ("min", math.inf),
    "reduce_and": ("and", True),
    "reduce_or": ("or", False),
}
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
# Primitives that only move entries about, and how many of their first operands are data.
_MOVES = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 2, "rev": 1, "tile": 1}


def _broadcast(a: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _dot(a: np.ndarray, b: np.ndarray, dimension_numbers: Any, **_: Any) -> Any:
    (sum_a, sum_b), (batch_a, batch_b) = dimension_numbers
    axes_a = list(range(a.ndim))
    axes_b = list(range(a.ndim, a.ndim + b.ndim))
    for i, j in zip((*sum_a, *batch_a), (*sum_b, *batch_b), strict=True):
        axes_b[j] = i
    free = [axis for axis in axes_a + axes_b if axis not in (*sum_a, *batch_a)]
    return np.einsum(a, axes_a, b, axes_b, [*batch_a, *free])


_ARRAY_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "dot_general": _dot,
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(
        new_sizes
    ),
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "integer_pow": lambda a, y: _each(lambda node: _integer_power(node, y), a),
    "cumsum": lambda a, axis, reverse: (
        np.flip(np.cumsum(np.flip(a, axis), axis), axis) if reverse else np.cumsum(a, axis)
    ),
    "copy": lambda a: a,
    "stop_gradient": lambda a: a,
}


def unroll(graph: Graph, jaxpr: ClosedJaxpr | Jaxpr, inputs: Sequence[Any]) -> list[np.ndarray]:
    """The outputs of `jaxpr` as object arrays of nodes."""
    body, constants = (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else (jaxpr, [])
    values = {
        variable: _lift(graph, value)
        for variable, value in zip([*body.constvars, *body.invars], [*constants, *inputs], strict=True)
    }

    def read(atom: Any) -> np.ndarray:
        return _lift(graph, atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in body.eqns:
        result = _apply(graph, equation, [read(atom) for atom in equation.invars])
        results = result if equation.primitive.multiple_results else [result]
        for variable, value in zip(equation.outvars, results, strict=True):
            values[variable] = _lift(graph, value)
    return [read(atom) for atom in body.outvars]


def _apply(graph: Graph, equation: JaxprEqn, args: list[np.ndarray]) -> Any:
    name = equation.primitive.name
    params = equation.params
    types = [atom.aval.dtype for atom in (*equation.invars, *equation.outvars)]  # type: ignore[attr-defined]
    if name in _CALLS:
        return unroll(graph, params.get("jaxpr") or params["call_jaxpr"], args)
    is_complex = any(dtype.kind == "c" for dtype in types)
    if is_complex and (rule := _complex_rule(equation, types)):
        return rule(*args)
    if name in _ARRAY_RULES:
        return _ARRAY_RULES[name](*args, **params)
    if name in _ELEMENTWISE and (name == "select_n" or not is_complex) and _is_real_arithmetic(name, types):
        return _each(_ELEMENTWISE[name], *args)
    if name in _REDUCTIONS and not is_complex:
        op, neutral = _REDUCTIONS[name]
        rows = np.moveaxis(args[0], params["axes"], range(len(params["axes"])))
        shape = rows.shape[len(params["axes"]) :]
        rows = rows.reshape(math.prod(rows.shape[: len(params["axes"])]), *shape)
        combine = functools.partial(_each, _ELEMENTWISE[op])
        return functools.reduce(combine, rows, np.full(shape, graph.lift(neutral)))
    if name == "convert_element_type" and (types[0].kind != "f" or types[1].kind == "f"):
        if types[1].kind == "b":
            return _each(lambda a: a if a.boolean else a.apply("ne", 0.0), args[0])
        return _each(lambda a: a.select(1.0, 0.0) if a.boolean else a, args[0])
    if name == "cond":
        branches = [unroll(graph, branch, args[1:]) for branch in params["branches"]]
        return [_each(_select, args[0], *cases) for cases in zip(*branches, strict=True)]
    if name in _MOVES:
        return _move(equation, args, range(_MOVES[name]), types)
    if name == "scatter":
        return _move(equation, args, (0, 2), types)
    if name == "scatter-add" and params["unique_indices"]:
        return args[0] + _move(equation, args, (2,), types, onto=_lift(graph, types[0].type(0)).item())
    if all(dtype.kind not in "fc" for dtype in types):  # index arithmetic
        return _bind(equation, [_constant(name, a, dtype) for a, dtype in zip(args, types, strict=False)])
    raise UnsupportedPrimitive(name)


def _complex_rule(equation: JaxprEqn, types: list[np.dtype]) -> Callable[..., Any] | None:
    name = equation.primitive.name
    params = equation.params
    if name in pairs.RULES:
        return functools.partial(_each, pairs.RULES[name])
    if name == "integer_pow":
        return functools.partial(_each, lambda z: z.power(params["y"]))
    if name == "convert_element_type":
        return functools.partial(_each, pairs.as_pair if types[1].kind == "c" else pairs.RULES["real"])
    if name == "reduce_sum":
        return lambda a: np.sum(a, axis=tuple(params["axes"]))
    if name == "dot_general":
        return lambda *factors: _dot(*(_each(pairs.as_pair, a) for a in factors), **params)
    return None


def _is_real_arithmetic(name: str, types: list[np.dtype]) -> bool:
    if name in ("and", "or", "not"):
        return types[0].kind == "b"
    return name == "select_n" or (types[0].kind != "b" and (name != "div" or types[0].kind == "f"))


def _move(
    equation: JaxprEqn,
    args: list[np.ndarray],
    data: Sequence[int],
    types: list[np.dtype],
    onto: Node | None = None,
) -> Any:
    """Lets JAX move the entries' serial numbers, then looks the nodes up. `onto` fills the first operand."""
    name = equation.primitive.name
    nodes = [onto]
    operands = []
    for position, a in enumerate(args):
        if position in data:
            operands.append(np.arange(len(nodes), len(nodes) + a.size, dtype=float).reshape(a.shape))
            nodes.extend(a.flat)
        else:
            filled = onto is not None and position == 0
            operands.append(np.zeros(a.shape) if filled else _constant(name, a, types[position]))
    serial = np.asarray(_bind(equation, operands))
    if not np.all(serial >= (onto is None)):
        raise UnsupportedPrimitive(f"{name} out of bounds")
    return np.array(nodes, dtype=object)[serial.astype(int)]


def _bind(equation: JaxprEqn, operands: list[np.ndarray]) -> Any:
    with jax.ensure_compile_time_eval():
        return equation.primitive.bind(*operands, **equation.params)


def _constant(name: str, a: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if any(node.op != "const" for node in a.flat):
        raise UnsupportedPrimitive(name)
    return np.array([node.value for node in a.flat]).astype(dtype).reshape(a.shape)


def _each(function: Callable[..., Any], *args: Any) -> Any:
    return np.frompyfunc(function, len(args), 1)(*args)


def _lift(graph: Graph, value: Any) -> np.ndarray:
    def lift(entry: Any) -> Any:
        if isinstance(entry, complex):
            return pairs.Pair(graph.lift(entry.real), graph.lift(entry.imag))
        return entry if isinstance(entry, pairs.Pair) else graph.lift(entry)

    return np.asarray(_each(lift, np.asarray(value).astype(object)), dtype=object)
