"""The three native kernels: loops over points around the emitted graph."""

from dataclasses import dataclass

from kras_kernels import eigen, sampling
from kras_kernels.emit import Emitter
from kras_kernels.graph import Node
from kras_kernels.program import ZERO_SHIFT, Program, hoisted

_ROW_ARGUMENTS = "ptr noalias %points, ptr noalias %results, i64 %start, i64 %stop"
_SWEEP_ARGUMENTS = (
    "ptr noalias %settings, ptr noalias %misses, ptr noalias %missed, i64 %key, i64 %start, i64 %stop"
)


@dataclass(frozen=True)
class Source:
    text: str
    uniforms: list[Node]
    width: int


def contains_kernel(program: Program, width: int) -> Source:
    """Writes one byte to a point. The number of points must be a multiple of `width`."""
    inside = program.above(ZERO_SHIFT)
    uniforms = hoisted([inside])
    code = Emitter(width, uniforms)
    _begin_loop(code)
    _load_rows(code, program)
    flags = code.assign(f"zext {code.mask} {code.compute([inside])[0]} to <{width} x i8>")
    address = code.assign("getelementptr i8, ptr %results, i64 %index")
    code.write(f"store <{width} x i8> {flags}, ptr {address}, align 1")
    _end_loop(code, "0")
    return Source(code.module(_ROW_ARGUMENTS), uniforms, width)


def margin_kernel(program: Program, width: int) -> Source:
    """Writes one double to a point. The number of points must be a multiple of `width`."""
    iteration = program.iteration
    before = [iteration.start, *iteration.invariants]
    uniforms = hoisted([*before, iteration.improved, iteration.converged, iteration.result])
    code = Emitter(width, uniforms)
    _begin_loop(code)
    _load_rows(code, program)
    start, entry = code.compute(before)[0], code.block
    code.jump_to("improve")
    code.values[iteration.guess] = "%guess"
    code.write(
        f"%guess = phi {code.real} [{start}, %{entry}], [%guess.next, %improved]",
        f"%done = phi {code.mask} [zeroinitializer, %{entry}], [%done.next, %improved]",
        f"%steps = phi i32 [0, %{entry}], [%steps.next, %improved]",
    )
    improved, converged = code.compute([iteration.improved, iteration.converged])
    code.jump_to("improved")
    # Finished lanes stay as they are, so that a margin does not depend on its neighbours.
    code.write(
        f"%guess.next = select {code.mask} %done, {code.real} %guess, {code.real} {improved}",
        f"%done.next = or {code.mask} %done, {converged}",
        "%steps.next = add i32 %steps, 1",
    )
    allowed = code.assign(f"icmp ult i32 %steps.next, {eigen.MAX_STEPS}")
    again = code.assign(f"and i1 {allowed}, {code.any(code.invert('%done.next'))}")
    code.write(f"br i1 {again}, label %improve, label %settled")
    code.start_block("settled")
    code.values[iteration.guess] = "%guess.next"
    (margin,) = code.compute([iteration.result])
    address = code.assign("getelementptr double, ptr %results, i64 %index")
    code.write(f"store {code.real} {margin}, ptr {address}, align 8")
    _end_loop(code, "0")
    return Source(code.module(_ROW_ARGUMENTS), uniforms, width)


def sweep_kernel(program: Program, width: int) -> Source:
    """Draws samples and counts those inside. It computes no eigenvalue.

    `settings` holds the bar, then the sampler's grid. For each vector with a margin not above the bar,
    `misses` gets its first index and a bit for each such lane, and `missed` counts those pairs.
    One factorisation at the larger of the bar and zero settles most vectors.
    """
    shift = program.graph.input("shift", varying=True)
    entries = [entry for row in program.matrix for entry in row]
    above = program.above(shift)
    uniforms = hoisted([above, *entries, program.valid])
    code = Emitter(width, uniforms)
    bar, zero = code.load_uniform("%settings", 0), code.constant(ZERO_SHIFT)
    bar_higher = code.assign(f"fcmp ogt {code.real} {bar}, {zero}")
    higher, lower = code.select(bar_higher, bar, zero), code.select(bar_higher, zero, bar)
    _begin_loop(code)
    code.write("%count = phi i64 [0, %entry], [%count.next, %latch]")
    _draw_rows(code, program)
    code.compute([*entries, program.valid])
    shared = dict(code.values)
    code.values[shift] = higher
    (above_higher,) = code.compute([above])
    left = code.broadcast("i64", code.assign("sub i64 %stop, %index"))
    wanted = code.assign(f"icmp slt {code.lanes('i64', range(width))}, {left}")
    easy = code.block
    code.write(f"br i1 {code.any(code.invert(above_higher))}, label %second, label %tally")

    code.start_block("second")
    code.values = shared | {shift: lower}
    (above_lower,) = code.compute([above])
    inside, cleared = (
        code.assign(f"select {code.mask} {bar_higher}, {code.mask} {a}, {code.mask} {b}")
        for a, b in ((above_lower, above_higher), (above_higher, above_lower))
    )
    _record_misses(code, code.bits(code.assign(f"and {code.mask} {wanted}, {code.invert(cleared)}")))
    hard = code.block

    code.jump_to("tally")
    inside = code.assign(f"phi {code.mask} [splat (i1 true), %{easy}], [{inside}, %{hard}]")
    counted = code.bits(code.assign(f"and {code.mask} {inside}, {wanted}"))
    code.write(f"%count.next = add i64 %count, {code.call('llvm.ctpop.i64', 'i64', [counted])}")
    _end_loop(code, "%count.next")
    return Source(code.module(_SWEEP_ARGUMENTS), uniforms, width)


def _begin_loop(code: Emitter) -> None:
    code.jump_to("loop")
    code.write("%index = phi i64 [%start, %entry], [%index.next, %latch]")


def _end_loop(code: Emitter, result: str) -> None:
    code.jump_to("latch")
    code.write(f"%index.next = add i64 %index, {code.width}")
    more = code.assign("icmp slt i64 %index.next, %stop")
    code.write(f"br i1 {more}, label %loop, label %exit", "exit:", f"ret i64 {result}")


def _load_rows(code: Emitter, program: Program) -> None:
    dimension = len(program.point)
    offset = code.assign(f"mul i64 %index, {dimension}")
    address = code.assign(f"getelementptr double, ptr %points, i64 {offset}")
    kind = f"<{code.width * dimension} x double>"
    rows = code.assign(f"load {kind}, ptr {address}, align 8")
    for column, node in enumerate(program.point):
        picks = code.lanes("i32", range(column, code.width * dimension, dimension))
        code.values[node] = code.assign(f"shufflevector {kind} {rows}, {kind} poison, {picks}")


def _draw_rows(code: Emitter, program: Program) -> None:
    """`sampling.draw`, in vector instructions."""
    dimension, wide = len(program.point), code.integer
    words = sampling.words_per_point(dimension)
    offset = code.assign(f"mul i64 %index, {_signed(words * sampling.INCREMENT)}")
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
            code.load_uniform("%settings", 1 + row * dimension + column) for row in range(3)
        )
        code.values[node] = code.multiply_add(k, coarse, code.multiply_add(k, fine, origin))


def _record_misses(code: Emitter, lanes: str) -> None:
    # The pair is always written and kept only when it has a miss, which saves a branch.
    filled = code.assign("load i64, ptr %missed")
    for position, value in enumerate(("%index", lanes)):
        address = code.assign(f"getelementptr [2 x i64], ptr %misses, i64 {filled}, i64 {position}")
        code.write(f"store i64 {value}, ptr {address}")
    kept = code.assign(f"zext i1 {code.assign(f'icmp ne i64 {lanes}, 0')} to i64")
    code.write(f"store i64 {code.assign(f'add i64 {filled}, {kept}')}, ptr %missed")


def _signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63
