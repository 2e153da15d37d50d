"""`sampling.draw`, in vector instructions."""

from collections.abc import Iterator, Sequence

from kras_kernels import sampling
from kras_kernels.cpu.stages import StagedEmitter
from kras_kernels.graph.nodes import Node


def draw_doubles(code: StagedEmitter, point: Sequence[Node]) -> None:
    """Defines the coordinates. The grid stands in `settings`, after one other number."""
    dimension = len(point)
    wide = code.integer
    words = sampling.words_per_point(dimension)
    first = _listed_or_consecutive(code, words)
    for column, node in enumerate(point):
        if column % 2 == 0:
            bits = code.assign(f"add {wide} {first}, splat (i64 {_signed(column // 2 * sampling.INCREMENT)})")
            for shift, factor in sampling.MIX_ROUNDS:
                bits = code.assign(f"mul {wide} {_folded(code, bits, shift)}, splat (i64 {_signed(factor)})")
            bits = _folded(code, bits, sampling.FINAL_SHIFT)
        else:
            bits = code.assign(f"lshr {wide} {bits}, splat (i64 32)")
        half = code.assign(f"trunc {wide} {bits} to <{code.width} x i32>")
        k = code.assign(f"sitofp <{code.width} x i32> {half} to {code.real}")
        origin, fine, coarse = (
            code.load_scalar("%settings", 1 + row * dimension + column) for row in range(3)
        )
        code.define(node, code.multiply_add(k, coarse, code.multiply_add(k, fine, origin)))


def draw_singles(code: StagedEmitter, dimension: int) -> Iterator[str]:
    """The random integer of each coordinate, as floats. Its last bit may be wrong.

    Few processors multiply 64-bit lanes. So the words' halves are gathered, and the two cross terms of each
    product take 32-bit lanes. The words stand in the order that keeps each shuffle within 128 bits.
    """
    width = code.width
    wide, narrow = f"<{width} x i64>", code.integer
    pairs = f"<{2 * width} x i32>"
    lanes = [4 * (k // 2) + 2 * register + k % 2 for register in range(2) for k in range(width // 2)]
    places = [lanes.index(lane) for lane in range(width)]

    def halves(bits: str) -> list[str]:
        both = code.assign(f"bitcast {wide} {bits} to {pairs}")
        picks = (code.lanes("i32", [2 * place + upper for place in places]) for upper in range(2))
        return [code.assign(f"shufflevector {pairs} {both}, {pairs} poison, {pick}") for pick in picks]

    def product(bits: str, factor: int) -> tuple[str, str]:
        """That of the low halves, and what the upper half gains."""
        low, high = halves(bits)
        by_high = code.assign(f"mul {narrow} {low}, splat (i32 {_signed(factor >> 32, 32)})")
        by_low = code.assign(f"mul {narrow} {high}, splat (i32 {_signed(factor, 32)})")
        cut = code.assign(f"and {wide} {bits}, splat (i64 {2**32 - 1})")
        whole = code.assign(f"mul {wide} {cut}, splat (i64 {factor % 2**32})")
        return whole, code.assign(f"add {narrow} {by_high}, {by_low}")

    words = sampling.words_per_point(dimension)
    first = _first_counter(code, words)
    (first_shift, first_factor), (second_shift, second_factor) = sampling.MIX_ROUNDS
    for word in range(words):
        counters = [_signed((lane * words + word) * sampling.INCREMENT) for lane in lanes]
        bits = code.assign(f"add {code.lanes('i64', counters)}, {first}")
        bits, cross = product(_folded(code, bits, first_shift), first_factor)
        raised = code.lanes("i32", [entry + lane for lane in lanes for entry in (0, width)])
        cross = code.assign(f"shufflevector {narrow} zeroinitializer, {narrow} {cross}, {raised}")
        bits = code.assign(f"add {wide} {bits}, {code.assign(f'bitcast {pairs} {cross} to {wide}')}")
        bits, cross = product(_folded(code, bits, second_shift), second_factor)
        low, high = halves(bits)
        high = code.assign(f"add {narrow} {high}, {cross}")
        moved = code.assign(f"shl {narrow} {high}, splat (i32 {32 - sampling.FINAL_SHIFT})")
        for half in (code.assign(f"xor {narrow} {low}, {moved}"), high)[: dimension - 2 * word]:
            yield code.assign(f"sitofp {narrow} {half} to {code.real}")


def _listed_or_consecutive(code: StagedEmitter, words: int) -> str:
    """The counter of each sample's first word."""
    wide = code.integer
    stride = words * sampling.INCREMENT
    strides = code.lanes("i64", [_signed(lane * stride) for lane in range(code.width)])
    consecutive = code.assign(f"add {strides}, {_first_counter(code, words)}")
    before = code.block
    code.write(f"br i1 {code.assign('icmp eq ptr %numbers, null')}, label %numbered, label %listed")
    code.start_block("listed")
    address = code.assign(f"getelementptr i64, ptr %numbers, i64 {code.index}")
    numbers = code.assign(f"load {wide}, ptr {address}, align 8")
    offsets = code.assign(f"mul {wide} {numbers}, splat (i64 {_signed(stride)})")
    listed = code.assign(f"add {wide} {offsets}, {code.broadcast('i64', '%key')}")
    code.jump_to("numbered")
    return code.assign(f"phi {wide} [{consecutive}, %{before}], [{listed}, %listed]")


def _first_counter(code: StagedEmitter, words: int) -> str:
    offset = code.assign(f"mul i64 {code.index}, {_signed(words * sampling.INCREMENT)}")
    return code.broadcast("i64", code.assign(f"add i64 {offset}, %key"))


def _folded(code: StagedEmitter, bits: str, shift: int) -> str:
    wide = f"<{code.width} x i64>"
    return code.assign(f"xor {wide} {bits}, {code.assign(f'lshr {wide} {bits}, splat (i64 {shift})')}")


def _signed(value: int, bits: int = 64) -> int:
    return (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
