"""Writes a scalar graph as CUDA C, one thread to a point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from kras_kernels import sampling
from kras_kernels.graph import eigen
from kras_kernels.graph.nodes import Node, depth_first
from kras_kernels.graph.program import ZERO_SHIFT, Program

THREADS = 128  # in a block
MOST_MISSES = 1 << 14
_CONSTANT_DOUBLES = 8000  # constant memory holds 64 kB
_FORMS = {
    **{op: f"{{}} {sign} {{}}" for op, sign in dict(add="+", sub="-", mul="*", div="/").items()},
    **{op: f"{{}} {sign} {{}}" for op, sign in dict(lt="<", le="<=", eq="==", ne="!=").items()},
    **{"and": "{} & {}", "or": "{} | {}", "not": "!{}", "neg": "-{}", "abs": "fabs({})"},
    "select": "{} ? {} : {}",
    # Unlike fmin and fmax, these hand a NaN on.
    "min": "({0} < {1} || {0} != {0}) ? {0} : {1}",
    "max": "({0} > {1} || {0} != {0}) ? {0} : {1}",
}
_EACH_POINT = (
    "for (long long index = start + blockIdx.x * (long long)blockDim.x + threadIdx.x; index < stop; "
    "index += gridDim.x * (long long)blockDim.x) {"
)
_KERNEL = f'extern "C" __global__ void __launch_bounds__({THREADS})'


class BarSide(IntEnum):
    NONE = 0  # no margin is wanted
    BELOW_ZERO = 1
    ABOVE_ZERO = 2


@dataclass(frozen=True)
class CudaSource:
    """Its one kernel is `name`.

    The host puts the values of `uniforms` into the array `table`, and then any settings.
    """

    name: str
    text: str
    uniforms: list[Node]


class _Writer:
    def __init__(self) -> None:
        self._uniforms: dict[Node, int] = {}

    def value(self, node: Node) -> str:
        if node.varying:
            return f"v{node.number}"
        if node.op == "const":
            return _literal(node.value)
        entry = f"table[{self._uniforms.setdefault(node, len(self._uniforms))}]"
        return f"({entry} != 0.0)" if node.boolean else entry

    def compute(self, roots: Sequence[Node], known: set[Node]) -> list[str]:
        """The statements. `known` gains what they declare."""
        lines = []
        for node in depth_first(roots, lambda node: node in known or not node.varying):
            args = [self.value(arg) for arg in node.args]
            form = _FORMS[node.op].format(*args) if node.op in _FORMS else f"{node.op}({', '.join(args)})"
            lines.append(f"const {'bool' if node.boolean else 'double'} {self.value(node)} = {form};")
            known.add(node)
        return lines

    def source(self, name: str, lines: list[str], settings: int = 0) -> CudaSource:
        size = len(self._uniforms) + settings
        head = [
            "// Written by kras. The host fills `table` with what is the same at every point.",
            f"{'__constant__' if size <= _CONSTANT_DOUBLES else '__device__'} double table[{max(1, size)}];",
            f"#define SETTINGS {len(self._uniforms)}",
        ]
        depth = 0
        for line in lines:
            depth -= line.startswith("}")
            head.append("  " * depth + line)
            depth += line.endswith("{")
        return CudaSource(name, "\n".join(head) + "\n", list(self._uniforms))


def _literal(value: float) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if math.isfinite(value):
        return f"({value!r})"
    bits = "0x7ff8000000000000" if math.isnan(value) else "0x7ff0000000000000"
    return f"({'-' * (value < 0)}__longlong_as_double({bits}LL))"


def sweep_source(program: Program) -> CudaSource:
    """Draws, tests and counts. `counts` gains the samples outside, and those not above the bar.

    The numbers of the latter go into `misses`. The settings are the sampler's grid. The program's shifts are
    the larger of the bar and zero, which settles most samples, and the smaller.
    """
    code = _Writer()
    lines = [f"#define {side.name} {side.value}" for side in BarSide][1:]
    # Each test draws its sample again, so that no register is held from one to the other.
    for name, shift in zip(("above_higher", "above_lower"), program.shifts, strict=True):
        above = program.above(shift)
        lines += [f"__device__ __noinline__ bool {name}(unsigned long long key, long long index) {{"]
        lines += [
            *_drawn(code, program),
            *code.compute([above], set(program.point)),
            f"return {code.value(above)};",
            "}",
        ]
    lines += [
        f"{_KERNEL} sweep(unsigned long long key, long long bar_side, unsigned long long* counts, "
        "long long* misses, long long start, long long stop) {",
        "unsigned long long outside = 0;",
        _EACH_POINT,
        "if (above_higher(key, index)) continue;",
        "const bool below_both = !above_lower(key, index);",
        "outside += below_both || bar_side != ABOVE_ZERO;",
        "if (bar_side == ABOVE_ZERO || (bar_side == BELOW_ZERO && below_both)) {",
        "const unsigned long long place = atomicAdd(counts + 1, 1ULL);",
        f"if (place < {MOST_MISSES}) misses[place] = index;",
        "}",
        "}",
        "if (outside) atomicAdd(counts, outside);",
        "}",
    ]
    return code.source("sweep", lines, 3 * len(program.point))


def _drawn(code: _Writer, program: Program) -> list[str]:
    """`sampling.draw`."""
    dimension = len(program.point)
    words = sampling.words_per_point(dimension)
    lines = ["unsigned long long bits;", "double k;"]
    for column, node in enumerate(program.point):
        if column % 2 == 0:
            lines.append(
                f"bits = ((unsigned long long)index * {words} + {column // 2}) * "
                f"{sampling.INCREMENT:#x}ULL + key;"
            )
            lines += [
                f"bits = (bits ^ (bits >> {shift})) * {factor:#x}ULL;"
                for shift, factor in sampling.MIX_ROUNDS
            ]
            lines.append(f"bits ^= bits >> {sampling.FINAL_SHIFT};")
        origin, fine, coarse = (f"table[SETTINGS + {row * dimension + column}]" for row in range(3))
        lines.append(f"k = (int)(unsigned int)(bits >> {32 * (column % 2)});")
        lines.append(f"const double {code.value(node)} = ({origin} + k * {fine}) + k * {coarse};")
    return lines


def _over_rows(code: _Writer, program: Program, name: str, result: str) -> list[str]:
    size = len(program.point)
    head = f"{_KERNEL} {name}(const double* points, {result}* results, long long start, long long stop) {{"
    return [
        head,
        _EACH_POINT,
        *(
            f"const double {code.value(node)} = points[index * {size} + {k}];"
            for k, node in enumerate(program.point)
        ),
    ]


def contains_source(program: Program) -> CudaSource:
    code = _Writer()
    inside = program.above(ZERO_SHIFT)
    lines = [*_over_rows(code, program, "contains", "bool"), *code.compute([inside], set(program.point))]
    return code.source("contains", [*lines, f"results[index] = {code.value(inside)};", "}", "}"])


def margin_source(program: Program) -> CudaSource:
    code = _Writer()
    iteration = program.iteration
    guess = code.value(iteration.guess)
    known = {*program.point, iteration.guess}
    lines = [
        *_over_rows(code, program, "margin", "double"),
        *code.compute([iteration.start, *iteration.invariants], known),
        f"double {guess} = {code.value(iteration.start)};",
        f"for (int step = 0; step < {eigen.MAX_STEPS}; step++) {{",
        *code.compute([iteration.improved, iteration.converged], set(known)),
        f"{guess} = {code.value(iteration.improved)};",
        f"if ({code.value(iteration.converged)}) break;",
        "}",
        *code.compute([iteration.result], known),
    ]
    return code.source("margin", [*lines, f"results[index] = {code.value(iteration.result)};", "}", "}"])
