"""The native kernels in float64, each as stages around the emitted graph."""

from kras_kernels.cpu import draws
from kras_kernels.cpu.emit import RARELY
from kras_kernels.cpu.stages import TILE, Source, StagedEmitter
from kras_kernels.graph import eigen
from kras_kernels.graph.nodes import Node, schedule
from kras_kernels.graph.program import ZERO_SHIFT, Program
from kras_kernels.graph.unroll import LIBRARY_FUNCTIONS

_ROW_ARGUMENTS = "ptr noalias %points, ptr noalias %results"
_SWEEP_ARGUMENTS = "ptr noalias %settings, ptr noalias %misses, ptr noalias %missed, ptr %numbers, i64 %key"
_DOUBLES_PER_CACHE_LINE = 8
_SLOW = ("sin", "cos", "sqrt", "div", *LIBRARY_FUNCTIONS)


def contains_kernel(program: Program, width: int) -> Source:
    """Writes one byte to a point. The number of points must be a multiple of `width`."""
    code = StagedEmitter(width)
    _load_rows(code, program)
    _prepare_test(code, program, program.graph.lift(ZERO_SHIFT))
    prefetch_rows(code, len(program.point))
    (inside,) = code.compute([program.above(ZERO_SHIFT)])
    store_flags(code, inside)
    return code.finish(_ROW_ARGUMENTS)


def margin_kernel(program: Program, width: int) -> Source:
    """Writes one double to a point. The number of points must be a multiple of `width`."""
    code = StagedEmitter(width)
    iteration = program.iteration
    _load_rows(code, program)
    first, *further, last = iteration.stages
    _build(code, first, [])
    prefetch_rows(code, len(program.point))
    for nodes in further:
        code.compute(nodes)
        code.next_stage()
    code.compute(last)
    for node, value in zip(iteration.state, code.compute(iteration.start), strict=True):
        code.define(node, value)
    done = program.graph.input("done", varying=True) > 0
    code.define(done, code.constant(False))
    (answer, *others), (new_answer, *new_others) = iteration.state, iteration.improved
    # A finished lane keeps its answer, so that a margin does not depend on its neighbours.
    code.iterate(
        {answer: done.select(answer, new_answer), done: done | iteration.converged},
        dict(zip(others, new_others, strict=True)),
        eigen.MAX_STEPS,
    )
    (margin,) = code.compute([iteration.result])
    address = code.assign(f"getelementptr double, ptr %results, i64 {code.index}")
    code.write(f"store {code.real} {margin}, ptr {address}, align 8")
    return code.finish(_ROW_ARGUMENTS)


def sweep_kernel(program: Program, width: int) -> Source:
    """Draws samples and returns how many lie outside. It computes no eigenvalue.

    With no list of `numbers`, a sample's index is its number.
    `settings` holds the bar, then the sampler's grid. For each vector with a margin not above the bar,
    `misses` gets its first index and a bit for each such lane, and `missed` counts those pairs.
    The program's shifts are the larger of the bar and zero, which settles most vectors, and the smaller.
    """
    code = StagedEmitter(width)
    (higher, lower) = program.shifts
    draws.draw_doubles(code, program.point)
    code.next_stage()
    _prepare_test(code, program, higher)
    (above_higher,) = code.compute([program.above(higher)])
    code.write(f"br i1 {code.any(code.invert(above_higher))}, label %second, label %counted, {RARELY}")

    code.start_block("second")
    (above_lower,) = code.compute([program.above(lower)])
    bar = code.load_scalar("%settings", 0)
    bar_higher = code.assign(f"fcmp ogt {code.real} {bar}, {code.constant(ZERO_SHIFT)}")
    wanted = lanes_before_stop(code)

    def failing(if_bar_higher: str, otherwise: str) -> str:
        above = code.assign(
            f"select {code.mask} {bar_higher}, {code.mask} {if_bar_higher}, {code.mask} {otherwise}"
        )
        return code.bits(code.assign(f"and {code.mask} {wanted}, {code.invert(above)}"))

    code.add_to_result(code.call("llvm.ctpop.i64", "i64", [failing(above_lower, above_higher)]))
    _record_misses(code, failing(above_higher, above_lower))
    code.jump_to("counted")
    return code.finish(_SWEEP_ARGUMENTS)


def store_flags(code: StagedEmitter, mask: str) -> None:
    """One byte to a point, in `results`."""
    flags = code.assign(f"zext {code.mask} {mask} to <{code.width} x i8>")
    address = code.assign(f"getelementptr i8, ptr %results, i64 {code.index}")
    code.write(f"store <{code.width} x i8> {flags}, ptr {address}, align 1")


def lanes_before_stop(code: StagedEmitter) -> str:
    """The last vector may reach past the end."""
    left = code.call("llvm.umin.i64", "i64", [code.assign(f"sub i64 %stop, {code.index}"), str(code.width)])
    each = code.broadcast("i32", code.assign(f"trunc i64 {left} to i32"))
    return code.assign(f"icmp slt {code.lanes('i32', range(code.width))}, {each}")


def _prepare_test(code: StagedEmitter, program: Program, shift: Node) -> None:
    matrix, condition = program.tested(shift)
    entries = [entry for row in matrix for entry in row] if program.reduction else program.entries
    _build(code, [*entries, condition], [*program.reduction.changes, condition] if program.reduction else [])


def prepare(code: StagedEmitter, roots: list[Node], early: list[Node]) -> None:
    """One stage for the operations under `roots` that take long, and one for the `early` nodes."""
    slow = [node for node in schedule(roots) if node.varying and node.op in _SLOW]
    for nodes in filter(None, (slow, early)):
        code.compute(nodes)
        code.next_stage()


def _build(code: StagedEmitter, roots: list[Node], early: list[Node]) -> None:
    prepare(code, roots, early)
    code.compute(roots)
    code.next_stage()


def _load_rows(code: StagedEmitter, program: Program) -> None:
    dimension = len(program.point)
    offset = code.assign(f"mul i64 {code.index}, {dimension}")
    address = code.assign(f"getelementptr double, ptr %points, i64 {offset}")
    kind = f"<{code.width * dimension} x double>"
    rows = code.assign(f"load {kind}, ptr {address}, align 8")
    for column, node in enumerate(program.point):
        picks = code.lanes("i32", range(column, code.width * dimension, dimension))
        code.define(node, code.assign(f"shufflevector {kind} {rows}, {kind} poison, {picks}"))


def prefetch_rows(code: StagedEmitter, dimension: int) -> None:
    """Those of the tile after the next. Only the first stage reads points, too briefly to hide the wait."""
    offset = code.assign(f"mul i64 {code.index}, {dimension}")
    ahead = 2 * TILE * code.width * dimension
    for line in range(ahead, ahead + code.width * dimension, _DOUBLES_PER_CACHE_LINE):
        code.prefetch(
            code.assign(f"getelementptr double, ptr %points, i64 {code.assign(f'add i64 {offset}, {line}')}")
        )


def _record_misses(code: StagedEmitter, lanes: str) -> None:
    # The pair is always written and kept only when it has a miss, which saves a branch.
    filled = code.assign("load i64, ptr %missed")
    for position, value in enumerate((code.index, lanes)):
        address = code.assign(f"getelementptr [2 x i64], ptr %misses, i64 {filled}, i64 {position}")
        code.write(f"store i64 {value}, ptr {address}")
    kept = code.assign(f"zext i1 {code.assign(f'icmp ne i64 {lanes}, 0')} to i64")
    code.write(f"store i64 {code.assign(f'add i64 {filled}, {kept}')}, ptr %missed")
