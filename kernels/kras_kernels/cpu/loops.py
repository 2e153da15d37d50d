"""The three native kernels, each as stages around the emitted graph."""

from kras_kernels import sampling
from kras_kernels.cpu.emit import RARELY
from kras_kernels.cpu.stages import TILE, Source, StagedEmitter
from kras_kernels.graph import eigen
from kras_kernels.graph.nodes import Node, schedule
from kras_kernels.graph.program import ZERO_SHIFT, Program
from kras_kernels.graph.unroll import LIBRARY_FUNCTIONS

_ROW_ARGUMENTS = "ptr noalias %points, ptr noalias %results"
_SWEEP_ARGUMENTS = "ptr noalias %settings, ptr noalias %misses, ptr noalias %missed, i64 %key"
_DOUBLES_PER_CACHE_LINE = 8
_SLOW = ("sin", "cos", "sqrt", "div", *LIBRARY_FUNCTIONS)


def contains_kernel(program: Program, width: int) -> Source:
    """Writes one byte to a point. The number of points must be a multiple of `width`."""
    code = StagedEmitter(width)
    _load_rows(code, program)
    _prepare_test(code, program, program.graph.lift(ZERO_SHIFT))
    _prefetch_rows(code, program)
    (inside,) = code.compute([program.above(ZERO_SHIFT)])
    flags = code.assign(f"zext {code.mask} {inside} to <{width} x i8>")
    address = code.assign(f"getelementptr i8, ptr %results, i64 {code.index}")
    code.write(f"store <{width} x i8> {flags}, ptr {address}, align 1")
    return code.finish(_ROW_ARGUMENTS)


def margin_kernel(program: Program, width: int) -> Source:
    """Writes one double to a point. The number of points must be a multiple of `width`."""
    code = StagedEmitter(width)
    iteration = program.iteration
    _load_rows(code, program)
    _build(code, [*program.entries, program.valid])
    _prefetch_rows(code, program)
    for rest in iteration.reductions:
        code.compute(rest)
        code.next_stage()
    guess = iteration.guess
    done = program.graph.input("done", varying=True) > 0
    code.define(guess, code.compute([iteration.start, *iteration.invariants])[0])
    code.define(done, code.constant(False))
    # Finished lanes stay as they are, so that a margin does not depend on its neighbours.
    code.iterate(
        [guess, done], [done.select(guess, iteration.improved), done | iteration.converged], eigen.MAX_STEPS
    )
    (margin,) = code.compute([iteration.result])
    address = code.assign(f"getelementptr double, ptr %results, i64 {code.index}")
    code.write(f"store {code.real} {margin}, ptr {address}, align 8")
    return code.finish(_ROW_ARGUMENTS)


def sweep_kernel(program: Program, width: int) -> Source:
    """Draws samples and returns how many lie outside. It computes no eigenvalue.

    `settings` holds the bar, then the sampler's grid. For each vector with a margin not above the bar,
    `misses` gets its first index and a bit for each such lane, and `missed` counts those pairs.
    The program's shifts are the larger of the bar and zero, which settles most vectors, and the smaller.
    """
    code = StagedEmitter(width)
    (higher, lower) = program.shifts
    _draw_rows(code, program)
    code.next_stage()
    _prepare_test(code, program, higher)
    (above_higher,) = code.compute([program.above(higher)])
    code.write(f"br i1 {code.any(code.invert(above_higher))}, label %second, label %counted, {RARELY}")

    code.start_block("second")
    (above_lower,) = code.compute([program.above(lower)])
    bar = code.load_scalar("%settings", 0)
    bar_higher = code.assign(f"fcmp ogt {code.real} {bar}, {code.constant(ZERO_SHIFT)}")
    left = code.broadcast("i64", code.assign(f"sub i64 %stop, {code.index}"))
    wanted = code.assign(f"icmp slt {code.lanes('i64', range(width))}, {left}")

    def failing(if_bar_higher: str, otherwise: str) -> str:
        above = code.assign(
            f"select {code.mask} {bar_higher}, {code.mask} {if_bar_higher}, {code.mask} {otherwise}"
        )
        return code.bits(code.assign(f"and {code.mask} {wanted}, {code.invert(above)}"))

    code.add_to_result(code.call("llvm.ctpop.i64", "i64", [failing(above_lower, above_higher)]))
    _record_misses(code, failing(above_higher, above_lower))
    code.jump_to("counted")
    return code.finish(_SWEEP_ARGUMENTS)


def _prepare_test(code: StagedEmitter, program: Program, shift: Node) -> None:
    if program.reduction is None:
        _build(code, [*program.entries, program.valid])
        return
    _build(code, [*program.reduction.changes, program.valid])
    code.compute([entry for row in program.reduction.reduced(shift)[0] for entry in row])
    code.next_stage()


def _build(code: StagedEmitter, roots: list[Node]) -> None:
    """One stage for the operations that take long, and one for the rest."""
    slow = [node for node in schedule(roots) if node.varying and node.op in _SLOW]
    for nodes in filter(None, (slow, roots)):
        code.compute(nodes)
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


def _prefetch_rows(code: StagedEmitter, program: Program) -> None:
    """Those of the tile after the next. Only the first stage reads points, too briefly to hide the wait."""
    dimension = len(program.point)
    offset = code.assign(f"mul i64 {code.index}, {dimension}")
    ahead = 2 * TILE * code.width * dimension
    for line in range(ahead, ahead + code.width * dimension, _DOUBLES_PER_CACHE_LINE):
        code.prefetch(
            code.assign(f"getelementptr double, ptr %points, i64 {code.assign(f'add i64 {offset}, {line}')}")
        )


def _draw_rows(code: StagedEmitter, program: Program) -> None:
    """`sampling.draw`, in vector instructions."""
    dimension = len(program.point)
    wide = code.integer
    words = sampling.words_per_point(dimension)
    offset = code.assign(f"mul i64 {code.index}, {_signed(words * sampling.INCREMENT)}")
    first = code.broadcast("i64", code.assign(f"add i64 {offset}, %key"))

    def fold(bits: str, shift: int) -> str:
        return code.assign(f"xor {wide} {bits}, {code.assign(f'lshr {wide} {bits}, splat (i64 {shift})')}")

    for column, node in enumerate(program.point):
        if column % 2 == 0:
            counters = [(lane * words + column // 2) * sampling.INCREMENT for lane in range(code.width)]
            bits = code.assign(f"add {code.lanes('i64', [_signed(c) for c in counters])}, {first}")
            for shift, factor in sampling.MIX_ROUNDS:
                bits = code.assign(f"mul {wide} {fold(bits, shift)}, splat (i64 {_signed(factor)})")
            bits = fold(bits, sampling.FINAL_SHIFT)
        else:
            bits = code.assign(f"lshr {wide} {bits}, splat (i64 32)")
        half = code.assign(f"trunc {wide} {bits} to <{code.width} x i32>")
        k = code.assign(f"sitofp <{code.width} x i32> {half} to {code.real}")
        origin, fine, coarse = (
            code.load_scalar("%settings", 1 + row * dimension + column) for row in range(3)
        )
        code.define(node, code.multiply_add(k, coarse, code.multiply_add(k, fine, origin)))


def _record_misses(code: StagedEmitter, lanes: str) -> None:
    # The pair is always written and kept only when it has a miss, which saves a branch.
    filled = code.assign("load i64, ptr %missed")
    for position, value in enumerate((code.index, lanes)):
        address = code.assign(f"getelementptr [2 x i64], ptr %misses, i64 {filled}, i64 {position}")
        code.write(f"store i64 {value}, ptr {address}")
    kept = code.assign(f"zext i1 {code.assign(f'icmp ne i64 {lanes}, 0')} to i64")
    code.write(f"store i64 {code.assign(f'add i64 {filled}, {kept}')}, ptr %missed")


def _signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63
