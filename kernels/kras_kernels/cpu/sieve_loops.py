"""The native kernels in float32. Each appends the points that it cannot settle to the list `doubtful`."""

from kras_kernels.cpu import draws
from kras_kernels.cpu.emit import RARELY
from kras_kernels.cpu.loops import lanes_before_stop, prefetch_rows, prepare, store_flags
from kras_kernels.cpu.stages import Source, StagedEmitter
from kras_kernels.graph import eigen
from kras_kernels.single.sieve import Sieve
from kras_kernels.tally import BarSide

_LIST = "ptr noalias %doubtful, ptr noalias %listed_so_far"


def contains_kernel(sieve: Sieve, width: int) -> Source:
    """As that in float64. `centre` holds the box's centre once for each lane."""
    code = StagedEmitter(width, single=True)
    dimension = len(sieve.offsets)
    doubles, singles = (f"<{width * dimension} x {kind}>" for kind in ("double", "float"))
    offset = code.assign(f"mul i64 {code.index}, {dimension}")
    address = code.assign(f"getelementptr double, ptr %points, i64 {offset}")
    rows, centres = (code.assign(f"load {doubles}, ptr {at}, align 8") for at in (address, "%centre"))
    moved = code.assign(f"fptrunc {doubles} {code.assign(f'fsub {doubles} {rows}, {centres}')} to {singles}")
    for column, node in enumerate(sieve.offsets):
        picks = code.lanes("i32", range(column, width * dimension, dimension))
        code.define(node, code.assign(f"shufflevector {singles} {moved}, {singles} poison, {picks}"))
    within = eigen.all_of(
        [abs(offset) < reach for offset, reach in zip(sieve.offsets, sieve.reach, strict=True)],
        sieve.program.graph,
    )
    code.compute([within])
    code.next_stage()
    _form_matrix(code, sieve, prefetch=True)
    (inside,) = code.compute([within & sieve.inside])
    store_flags(code, inside)
    _unless_all(code, inside)
    _list_doubtful(code, code.invert(*code.compute([within & (sieve.inside | sieve.outside)])))
    return code.finish(f"ptr noalias %points, ptr noalias %results, ptr noalias %centre, {_LIST}")


def sweep_kernel(sieve: Sieve, width: int) -> Source:
    """Draws samples, and returns how many are surely outside and surely above the bar."""
    code = StagedEmitter(width, single=True)
    integers = draws.draw_singles(code, len(sieve.offsets))
    for node, reach, integer in zip(sieve.offsets, sieve.reach, integers, strict=True):
        code.define(node, code.arithmetic("mul", integer, *code.compute([reach * 2.0**-31])))
    code.next_stage()
    _form_matrix(code, sieve)
    (inside,) = code.compute([sieve.inside])
    _unless_all(code, inside)

    (outside,) = code.compute([sieve.outside])
    no_bar = code.broadcast("i1", code.assign(f"icmp eq i64 %bar_side, {BarSide.NONE}"))
    before = code.block
    below_zero = code.assign(f"icmp eq i64 %bar_side, {BarSide.BELOW_ZERO}")
    code.write(f"br i1 {below_zero}, label %against_bar, label %judged")
    code.start_block("against_bar")
    (above_bar,) = code.compute([sieve.unremarkable])
    after = code.block
    code.jump_to("judged")
    harmless = code.assign(f"phi {code.mask} [{no_bar}, %{before}], [{above_bar}, %{after}]")
    left = code.assign(f"and {code.mask} {lanes_before_stop(code)}, {code.invert(inside)}")
    counted = code.assign(f"and {code.mask} {left}, {code.assign(f'and {code.mask} {outside}, {harmless}')}")
    code.add_to_result(code.call("llvm.ctpop.i64", "i64", [code.bits(counted)]))
    _list_doubtful(code, code.assign(f"xor {code.mask} {left}, {counted}"))
    return code.finish(f"{_LIST}, i64 %bar_side, i64 %key")


def _form_matrix(code: StagedEmitter, sieve: Sieve, *, prefetch: bool = False) -> None:
    roots = [*sieve.entries, *sieve.conditions]
    prepare(code, roots, [*sieve.changes, *sieve.conditions] if sieve.changes else [])
    if prefetch:  # in the longest stage, which has time for the memory to answer
        prefetch_rows(code, len(sieve.offsets))
    code.compute(roots)
    code.next_stage()


def _unless_all(code: StagedEmitter, mask: str) -> None:
    """What follows, up to the block `settled`, runs only if a lane is false."""
    code.write(f"br i1 {code.any(code.invert(mask))}, label %second, label %settled, {RARELY}")
    code.start_block("second")


def _list_doubtful(code: StagedEmitter, mask: str) -> None:
    bits = code.bits(mask)
    before = code.block
    code.write(f"br i1 {code.assign(f'icmp eq i64 {bits}, 0')}, label %settled, label %listing")
    code.start_block("listing")
    code.write(f"%lanes = phi i64 [{bits}, %{before}], [%lanes.left, %listing]")
    below = code.assign("sub i64 %lanes, 1")
    code.write(f"%lanes.left = and i64 %lanes, {below}")
    lower_lanes = code.assign(f"xor i64 %lanes.left, {below}")
    index = code.assign(f"add i64 {code.index}, {code.call('llvm.ctpop.i64', 'i64', [lower_lanes])}")
    filled = code.assign("load i64, ptr %listed_so_far")
    code.write(f"store i64 {index}, ptr {code.assign(f'getelementptr i64, ptr %doubtful, i64 {filled}')}")
    code.write(f"store i64 {code.assign(f'add i64 {filled}, 1')}, ptr %listed_so_far")
    code.write(f"br i1 {code.assign('icmp eq i64 %lanes.left, 0')}, label %settled, label %listing")
    code.start_block("settled")
