"""Writes a scalar graph as LLVM vector instructions, one lane to a point."""

import ctypes
import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from kras_kernels.graph.nodes import Node, depth_first
from kras_kernels.graph.unroll import LIBRARY_FUNCTIONS

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs", "min": "minimum", "max": "maximum"} | {
    name: name for name in ("sqrt", "floor", "copysign")
}


class _Waves(NamedTuple):
    """Fits on |r| ≤ π/2 of (sin r / r - 1) / r² and (cos r - 1) / r², in falling powers of r²."""

    sine: tuple[float, ...]
    cosine: tuple[float, ...]
    pi_pieces: tuple[float, ...]  # whose multiples are exact enough up to the largest angle
    rounder: float  # adding it leaves the nearest integer in the low bits


_DOUBLE_WAVES = _Waves(
    sine=(
        *(2.731428986122616e-15, -7.643969031052769e-13, 1.6058977272815506e-10, -2.5052107616384595e-08),
        *(2.755731921915843e-06, -0.00019841269841254955, 0.008333333333333316, -0.16666666666666666),
    ),
    cosine=(
        *(4.627646089543635e-14, -1.1464687487845909e-11, 2.0876630792310255e-09, -2.755731776616188e-07),
        *(2.4801587292437113e-05, -0.0013888888888860676, 0.04166666666666634, -0.5),
    ),
    pi_pieces=tuple(map(float.fromhex, ("0x1.921fb544p+1", "0x1.0b4611a6p-33", "0x1.3198a2e037073p-68"))),
    rounder=1.5 * 2.0**52,
)
_SINGLE_WAVES = _Waves(
    sine=(2.60576093e-06, -0.000198095944, 0.00833306614, -0.166666595),
    cosine=(2.31941807e-05, -0.00138559186, 0.0416639884, -0.499999323),
    pi_pieces=(3.140625, math.pi - 3.140625),
    rounder=1.5 * 2.0**23,
)
_LARGEST_ANGLE = 2.0**20  # beyond it libm takes over
# On Windows a large frame must touch its pages in turn. Inline, that needs no __chkstk from the C runtime.
_ATTRIBUTES = '"min-legal-vector-width"="512" "prefer-vector-width"="512" "probe-stack"="inline-asm"'
# LLVM's instruction selection takes more than linear time in the length of a block.
_BLOCK_LENGTH = 100


class Emitter:
    """The text of one function, `kernel`, whose first argument points to the values of `uniforms`.

    Those are the same at every point, so the host computes them. Each fills a vector, which lets an
    instruction take it straight from memory.
    """

    def __init__(self, width: int, *, single: bool = False) -> None:
        self.width = width
        self.single = single
        self.scalar, self._bits = ("float", 32) if single else ("double", 64)
        self.real, self.mask, self.integer = (
            f"<{width} x {kind}>" for kind in (self.scalar, "i1", f"i{self._bits}")
        )
        self.values: dict[Node, str] = {}
        self.block = "entry"
        self.uniforms: dict[Node, int] = {}
        self._loaded: dict[Node, str] = {}  # in this block; a later one loads again, and so spills nothing
        self.lines = ["entry:"]
        self._declarations: dict[str, str] = {}

    def module(self, arguments: str) -> str:
        """The whole text, with these further arguments."""
        head = f"define i64 @kernel(ptr noalias %uniforms, {arguments}) nounwind #0 {{"
        tail = f"attributes #0 = {{ {_ATTRIBUTES} }}"
        return "\n".join([*self._declarations.values(), head, *self.lines, "}", tail])

    def write(self, *lines: str) -> None:
        """Appends lines as they are."""
        self.lines.extend(lines)

    def assign(self, instruction: str) -> str:
        """Appends an instruction, and returns its result's name."""
        name = f"%v{len(self.lines)}"
        self.write(f"{name} = {instruction}")
        return name

    def start_block(self, label: str) -> None:
        """Begins a block, after a branch has ended the last."""
        self.write(f"{label}:")
        self.block = label
        self._loaded.clear()

    def jump_to(self, label: str) -> None:
        """Ends the block, and goes on in a new one."""
        self.write(f"br label %{label}")
        self.start_block(label)

    def constant(self, value: float) -> str:
        """The same number or truth value in every lane."""
        if isinstance(value, bool):
            return f"splat (i1 {str(value).lower()})"
        rounded = ctypes.c_float(value).value if self.single else value
        return f"splat ({self.scalar} 0x{struct.pack('>d', rounded).hex()})"

    def broadcast(self, kind: str, scalar: str) -> str:
        """A scalar of that type in every lane."""
        vector = f"<{self.width} x {kind}>"
        first = self.assign(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        return self.assign(
            f"shufflevector {vector} {first}, {vector} poison, <{self.width} x i32> zeroinitializer"
        )

    def load_scalar(self, pointer: str, slot: int) -> str:
        """One double of an array in every lane."""
        address = self.assign(f"getelementptr double, ptr {pointer}, i64 {slot}")
        return self.broadcast("double", self.assign(f"load double, ptr {address}"))

    def lanes(self, kind: str, values: Sequence[int]) -> str:
        """A constant vector of integers, with its type."""
        return f"<{len(values)} x {kind}> <{', '.join(f'{kind} {value}' for value in values)}>"

    def bits(self, mask: str) -> str:
        """An integer with a bit for each lane."""
        packed = self.assign(f"bitcast {self.mask} {mask} to i{self.width}")
        return self.assign(f"zext i{self.width} {packed} to i64")

    def any(self, mask: str) -> str:
        """Whether a lane is true."""
        return self.assign(f"icmp ne i64 {self.bits(mask)}, 0")

    def invert(self, mask: str) -> str:
        """The opposite in each lane."""
        return self.assign(f"xor {self.mask} {mask}, splat (i1 true)")

    def select(self, test: str, if_true: str, if_false: str) -> str:
        """One or the other in each lane."""
        return self.assign(f"select {self.mask} {test}, {self.real} {if_true}, {self.real} {if_false}")

    def arithmetic(self, op: str, a: str, b: str) -> str:
        """A sum, difference, product or quotient, which LLVM may fuse with another."""
        return self.assign(f"{_ARITHMETIC[op]} contract {self.real} {a}, {b}")

    def multiply_add(self, a: str, b: str, c: str) -> str:
        """a·b + c, fused where the processor can."""
        return self.intrinsic("fmuladd", a, b, c)

    def intrinsic(self, name: str, *args: str) -> str:
        """One of LLVM's own functions of real vectors."""
        return self.call(f"llvm.{name}.v{self.width}f{self._bits}", self.real, args)

    def call(self, symbol: str, kind: str, args: Sequence[str]) -> str:
        """A function whose arguments and result all have the type `kind`."""
        self._declarations[symbol] = f"declare {kind} @{symbol}({', '.join([kind] * len(args))}) nounwind"
        return self.assign(f"call {kind} @{symbol}({', '.join(f'{kind} {a}' for a in args)})")

    def prefetch(self, address: str) -> None:
        """Asks for that memory ahead of its use."""
        self._declarations["llvm.prefetch.p0"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"
        self.write(f"call void @llvm.prefetch.p0(ptr {address}, i32 0, i32 3, i32 1)")

    def compute(self, roots: Sequence[Node]) -> list[str]:
        """Writes what the roots still need, and returns the names of their values."""
        for count, node in enumerate(
            depth_first(roots, lambda node: self.has(node) or not node.varying), start=1
        ):
            # A negation is left to its user, which takes it in for nothing.
            if not self.has(node) and node.op != "neg":
                self.define(node, self._instruction(node, [self._operand(a) for a in node.args]))
            if count % _BLOCK_LENGTH == 0:
                self._end_long_block()
        return [self._operand(root) for root in roots]

    def define(self, node: Node, value: str) -> None:
        """Gives a node a value that was computed outside the graph."""
        self.values[node] = value

    def has(self, node: Node) -> bool:
        """Whether a node has been computed."""
        return node in self.values

    def load(self, node: Node) -> str:
        """Fetches a value that is in memory."""
        slot = self.uniforms.setdefault(node, len(self.uniforms))
        address = self.assign(f"getelementptr {self.real}, ptr %uniforms, i64 {slot}")
        value = self.assign(f"load {self.real}, ptr {address}")
        return self.assign(f"fcmp one {self.real} {value}, zeroinitializer") if node.boolean else value

    def _end_long_block(self) -> None:
        # A plain jump would be merged away again; LLVM cannot tell that this pointer is never null.
        label = f"next{len(self.lines)}"
        missing = self.assign("icmp eq ptr %uniforms, null")
        self.write(f"br i1 {missing}, label %{label}.never, label %{label}", f"{label}.never:", "ret i64 0")
        self.start_block(label)

    def _operand(self, node: Node) -> str:
        if node in self.values:
            return self.values[node]
        if node.op == "const":
            return self.constant(node.value)
        if node.op == "neg" and node.varying:
            return self.assign(f"fneg contract {self.real} {self._operand(node.args[0])}")
        if node not in self._loaded:
            self._loaded[node] = self.load(node)
        return self._loaded[node]

    def _instruction(self, node: Node, args: list[str]) -> str:
        op = node.op
        if op in _ARITHMETIC:
            return self.arithmetic(op, *args)
        if op in _PREDICATES:
            return self.assign(f"fcmp {_PREDICATES[op]} {self.real} {args[0]}, {args[1]}")
        if op in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[op], *args)
        if op in ("and", "or"):
            return self.assign(f"{op} {self.mask} {args[0]}, {args[1]}")
        if op in LIBRARY_FUNCTIONS:
            return self._lane_by_lane(op, args)
        if op in ("sin", "cos"):
            angle = node.args[0]
            for name, value in zip(("sin", "cos"), self._sine_and_cosine(*args), strict=True):
                self.define(angle.apply(name), value)
            return self.values[node]
        return self.invert(*args) if op == "not" else self.select(*args)

    def _lane_by_lane(self, function: str, args: Sequence[str]) -> str:
        """A loop of libm calls."""
        label = f"lanes{len(self.lines)}"
        before = self.block
        self.jump_to(label)
        lane = self.assign(f"phi i32 [0, %{before}], [%{label}.next, %{label}]")
        filled = self.assign(f"phi {self.real} [poison, %{before}], [%{label}.result, %{label}]")
        scalars = [self.assign(f"extractelement {self.real} {a}, i32 {lane}") for a in args]
        if self.single:
            wide = [self.assign(f"fpext float {scalar} to double") for scalar in scalars]
            value = self.assign(f"fptrunc double {self.call(function, 'double', wide)} to float")
        else:
            value = self.call(function, "double", scalars)
        self.write(
            f"%{label}.result = insertelement {self.real} {filled}, {self.scalar} {value}, i32 {lane}",
            f"%{label}.next = add i32 {lane}, 1",
        )
        more = self.assign(f"icmp ult i32 %{label}.next, {self.width}")
        self.write(f"br i1 {more}, label %{label}, label %{label}.done")
        self.start_block(f"{label}.done")
        return f"%{label}.result"

    def _sine_and_cosine(self, angle: str) -> list[str]:
        waves = _SINGLE_WAVES if self.single else _DOUBLE_WAVES
        shifted = self.multiply_add(angle, self.constant(1 / math.pi), self.constant(waves.rounder))
        half_turns = self.assign(f"fsub {self.real} {shifted}, {self.constant(waves.rounder)}")
        rest = angle
        for piece in waves.pi_pieces:
            rest = self.multiply_add(half_turns, self.constant(-piece), rest)
        square = self.arithmetic("mul", rest, rest)
        sine = self.multiply_add(
            self._polynomial(waves.sine, square), self.arithmetic("mul", square, rest), rest
        )
        cosine = self._polynomial((*waves.cosine, 1.0), square)
        sign = self.assign(
            f"shl {self.integer} {self._as_integer(shifted)}, splat (i{self._bits} {self._bits - 1})"
        )
        signed = [self.assign(f"xor {self.integer} {self._as_integer(v)}, {sign}") for v in (sine, cosine)]
        fast = [self.assign(f"bitcast {self.integer} {value} to {self.real}") for value in signed]
        if self.single:  # a sieve is not used where an angle may be large
            return fast

        label = f"angle{len(self.lines)}"
        usual = self.block
        size = self.intrinsic("fabs", angle)
        huge = self.assign(f"fcmp ogt {self.real} {size}, {self.constant(_LARGEST_ANGLE)}")
        self.write(f"br i1 {self.any(huge)}, label %{label}.huge, label %{label}, {RARELY}")
        self.start_block(f"{label}.huge")
        exact = [self._lane_by_lane(name, [angle]) for name in ("sin", "cos")]
        mixed = [self.select(huge, *pair) for pair in zip(exact, fast, strict=True)]
        rare = self.block
        self.jump_to(label)
        pairs = zip(fast, mixed, strict=True)
        return [self.assign(f"phi {self.real} [{a}, %{usual}], [{b}, %{rare}]") for a, b in pairs]

    def _polynomial(self, coefficients: Sequence[float], x: str) -> str:
        total = self.constant(coefficients[0])
        for coefficient in coefficients[1:]:
            total = self.multiply_add(total, x, self.constant(coefficient))
        return total

    def _as_integer(self, value: str) -> str:
        return self.assign(f"bitcast {self.real} {value} to {self.integer}")


RARELY = '!prof !{!"branch_weights", i32 1, i32 100000}'
