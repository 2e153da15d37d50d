"""Writes a scalar graph as CUDA C, one thread to a point."""

import ctypes
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kras_kernels import sampling
from kras_kernels.graph import eigen
from kras_kernels.graph.nodes import Node, depth_first
from kras_kernels.graph.program import ZERO_SHIFT, Program
from kras_kernels.single.sieve import Sieve
from kras_kernels.tally import BarSide

THREADS = 128  # in a block
MOST_MISSES = 1 << 14
_CONSTANT_ENTRIES = 5400  # of each precision; constant memory holds 64 kB
_FORMS = {
    **{op: f"{{}} {sign} {{}}" for op, sign in dict(add="+", sub="-", mul="*", div="/").items()},
    **{op: f"{{}} {sign} {{}}" for op, sign in dict(lt="<", le="<=", eq="==", ne="!=").items()},
    **{"and": "{} & {}", "or": "{} | {}", "not": "!{}", "neg": "-{}"},
    "select": "{} ? {} : {}",
    # Unlike fmin and fmax, these hand a NaN on.
    "min": "({0} < {1} || {0} != {0}) ? {0} : {1}",
    "max": "({0} > {1} || {0} != {0}) ? {0} : {1}",
}
_EACH_POINT = (
    "for (long long index = start + blockIdx.x * (long long)blockDim.x + threadIdx.x; index < stop; "
    "index += gridDim.x * (long long)blockDim.x) {"
)
# With one block as enough for a multiprocessor, the compiler takes more registers before it spills.
_KERNEL = f'extern "C" __global__ void __launch_bounds__({THREADS}, 1)'
_SWEEP_ARGUMENTS = "unsigned long long key, long long bar_side, unsigned long long* counts"
_SPAN = "long long start, long long stop"
_BAR_SIDES = [f"#define {side.name} {side.value}" for side in BarSide]


@dataclass(frozen=True)
class CudaSource:
    """Its one kernel is `name`.

    The host puts the values of `uniforms` into the array that `table` names, and then any settings.
    """

    name: str
    text: str
    uniforms: list[Node]
    table: str


class _Writer:
    def __init__(self, *, single: bool = False) -> None:
        self._single = single
        self._real, self._table = ("float", "single_table") if single else ("double", "table")
        self._uniforms: dict[Node, int] = {}

    def value(self, node: Node) -> str:
        if node.varying:
            return f"v{node.number}"
        if node.op == "const":
            return _literal(node.value, single=self._single)
        entry = f"{self._table}[{self._uniforms.setdefault(node, len(self._uniforms))}]"
        return f"({entry} != 0)" if node.boolean else entry

    def compute(self, roots: Sequence[Node], known: set[Node]) -> list[str]:
        """The statements. `known` gains what they declare."""
        lines = []
        for node in depth_first(roots, lambda node: node in known or not node.varying):
            args = [self.value(arg) for arg in node.args]
            function = ("fabs" if node.op == "abs" else node.op) + ("f" if self._single else "")
            form = _FORMS[node.op].format(*args) if node.op in _FORMS else f"{function}({', '.join(args)})"
            lines.append(f"const {'bool' if node.boolean else self._real} {self.value(node)} = {form};")
            known.add(node)
        return lines

    def source(self, name: str, lines: list[str], settings: int = 0) -> CudaSource:
        size = len(self._uniforms) + settings
        memory = "__constant__" if size <= _CONSTANT_ENTRIES else "__device__"
        head = [
            f"// Written by kras. The host fills `{self._table}` with what is the same at every point.",
            f"{memory} {self._real} {self._table}[{max(1, size)}];",
        ]
        if settings:
            head.append(f"#define SETTINGS {len(self._uniforms)}")
        depth = 0
        for line in lines:
            depth -= line.startswith("}")
            head.append("  " * depth + line)
            depth += line.endswith("{")
        return CudaSource(name, "\n".join(head) + "\n", list(self._uniforms), self._table)


def _literal(value: float, *, single: bool) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    value = ctypes.c_float(value).value if single else value
    if math.isfinite(value):
        return f"({value!r}{'f' if single else ''})"
    bits = "0x7ff8000000000000" if math.isnan(value) else "0x7ff0000000000000"
    return f"({'-' if value < 0 else ''}{'(float)' if single else ''}__longlong_as_double({bits}LL))"


def sweep_source(program: Program) -> CudaSource:
    """Draws, tests and counts. `counts` gains the samples outside, and those not above the bar.

    The indices of the latter go into `misses`. An index is a sample's number, or its place in the list
    `numbers` if there is one. The settings are the sampler's grid. The program's shifts are the larger of the
    bar and zero, which settles most samples, and the smaller.
    """
    code = _Writer()
    dimension = len(program.point)
    drawn = []
    for column, (lines, integer) in enumerate(_random_integers(dimension)):
        origin, fine, coarse = (f"table[SETTINGS + {row * dimension + column}]" for row in range(3))
        value = f"({origin} + k{column} * {fine}) + k{column} * {coarse}"
        name = code.value(program.point[column])
        drawn += [*lines, f"const double k{column} = {integer};", f"const double {name} = {value};"]
    lines = list(_BAR_SIDES)
    # Each test draws its sample again, so that no register is held from one to the other.
    for name, shift in zip(("above_higher", "above_lower"), program.shifts, strict=True):
        above = program.above(shift)
        lines += [
            _test_head("bool", name, ", const long long* numbers"),
            "if (numbers) number = numbers[number];",
        ]
        lines += [*drawn, *code.compute([above], set(program.point))]
        lines += [f"return {code.value(above)};", "}"]
    lines += [
        f"{_KERNEL} sweep({_SWEEP_ARGUMENTS}, long long* misses, const long long* numbers, {_SPAN}) {{",
        "unsigned int outside = 0;",
        _EACH_POINT,
        "if (above_higher(key, index, numbers)) continue;",
        "const bool below_both = bar_side == NONE || !above_lower(key, index, numbers);",
        "outside += below_both || bar_side != ABOVE_ZERO;",
        "if (bar_side == ABOVE_ZERO || (bar_side == BELOW_ZERO && below_both)) {",
        "const unsigned long long place = atomicAdd(counts + 1, 1ULL);",
        f"if (place < {MOST_MISSES}) misses[place] = index;",
        "}",
        "}",
        "if (outside) atomicAdd(counts, (unsigned long long)outside);",
        "}",
    ]
    return code.source("sweep", lines, 3 * dimension)


def sift_source(sieve: Sieve) -> CudaSource:
    """The stage in float32. `counts` gains the samples that are surely outside, and the doubtful ones.

    The latter are listed while there is `room`, for `sweep`. Redone at once, each would hold up its warp.
    """
    code = _Writer(single=True)
    drawn = []
    for (lines, integer), offset, reach in zip(
        _random_integers(len(sieve.offsets)), sieve.offsets, sieve.reach, strict=True
    ):
        drawn += [*lines, f"const float {code.value(offset)} = {integer} * {code.value(reach * 2.0**-31)};"]
    known = set(sieve.offsets)
    lines = [
        *_BAR_SIDES,
        "enum Verdict { INSIDE, OUTSIDE, DOUBTFUL };",
        _test_head("Verdict", "judged"),
        *drawn,
        *code.compute([sieve.inside], known),
        f"if ({code.value(sieve.inside)}) return INSIDE;",
        *code.compute([sieve.outside], known),
        f"return {code.value(sieve.outside)} ? OUTSIDE : DOUBTFUL;",
        "}",
        _test_head("bool", "unremarkable"),
        *drawn,
        *code.compute([sieve.unremarkable], set(sieve.offsets)),
        f"return {code.value(sieve.unremarkable)};",
        "}",
        f"{_KERNEL} sift({_SWEEP_ARGUMENTS}, long long* doubtful, long long room, {_SPAN}) {{",
        "unsigned int outside = 0;",
        _EACH_POINT,
        "const Verdict verdict = judged(key, index);",
        "if (verdict == INSIDE) continue;",
        "if (verdict == OUTSIDE && (bar_side == BELOW_ZERO ? unremarkable(key, index) : bar_side == NONE)) {",
        "outside++;",
        "continue;",
        "}",
        "const long long place = atomicAdd(counts + 1, 1ULL);",
        "if (place < room) doubtful[place] = index;",
        "}",
        "if (outside) atomicAdd(counts, (unsigned long long)outside);",
        "}",
    ]
    return code.source("sift", lines)


def _test_head(result: str, name: str, more: str = "") -> str:
    return (
        f"__device__ __noinline__ {result} {name}(unsigned long long key, unsigned long long number{more}) {{"
    )


def _random_integers(dimension: int) -> Iterator[tuple[list[str], str]]:
    """As in `sampling.draw`: for each coordinate some statements, and then its integer."""
    words = sampling.words_per_point(dimension)
    for word in range(words):
        bits = f"bits{word}"
        lines = [
            f"unsigned long long {bits} = (number * {words} + {word}) * {sampling.INCREMENT:#x}ULL + key;",
            *(
                f"{bits} = ({bits} ^ ({bits} >> {by})) * {factor:#x}ULL;"
                for by, factor in sampling.MIX_ROUNDS
            ),
            f"{bits} ^= {bits} >> {sampling.FINAL_SHIFT};",
        ]
        yield lines, f"(int)(unsigned int){bits}"
        if 2 * word + 1 < dimension:
            yield [], f"(int)(unsigned int)({bits} >> 32)"


def _over_rows(code: _Writer, program: Program, name: str, result: str) -> list[str]:
    size = len(program.point)
    head = f"{_KERNEL} {name}(const double* points, {result}* results, {_SPAN}) {{"
    return [
        head,
        _EACH_POINT,
        *(
            f"const double {code.value(node)} = points[index * {size} + {k}];"
            for k, node in enumerate(program.point)
        ),
    ]


def contains_source(program: Program) -> CudaSource:
    """Writes one byte to a point."""
    code = _Writer()
    inside = program.above(ZERO_SHIFT)
    lines = [*_over_rows(code, program, "contains", "bool"), *code.compute([inside], set(program.point))]
    return code.source("contains", [*lines, f"results[index] = {code.value(inside)};", "}", "}"])


def margin_source(program: Program) -> CudaSource:
    """Writes one double to a point."""
    code = _Writer()
    iteration = program.iteration
    state = [code.value(node) for node in iteration.state]
    known = {*program.point, *iteration.state}
    lines = [
        *_over_rows(code, program, "margin", "double"),
        *code.compute([*itertools.chain(*iteration.stages), *iteration.start], known),
        *(f"double {name} = {code.value(node)};" for name, node in zip(state, iteration.start, strict=True)),
        f"for (int step = 0; step < {eigen.MAX_STEPS}; step++) {{",
        *code.compute([*iteration.improved, iteration.converged], set(known)),
        *(f"{name} = {code.value(node)};" for name, node in zip(state, iteration.improved, strict=True)),
        f"if ({code.value(iteration.converged)}) break;",
        "}",
        *code.compute([iteration.result], known),
    ]
    return code.source("margin", [*lines, f"results[index] = {code.value(iteration.result)};", "}", "}"])
