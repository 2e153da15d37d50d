"""A kernel as a sequence of short loops, the stages, over one tile of points.

One long loop body would wait on each sine, root and division in turn, and spill most of its registers. The
passes of a short loop are independent, so the processor overlaps them. What a later stage needs of an
earlier one goes through a scratch row for each vector, which stays in the cache.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

from kras_kernels.cpu.emit import Emitter
from kras_kernels.graph.nodes import Node, schedule

TILE = 16  # vectors


@dataclass(frozen=True)
class Source:
    """`kernel` takes a vector for each uniform, room for `scratch` numbers, and then its own arguments."""

    text: str
    uniforms: list[Node]
    width: int
    scratch: int
    single: bool


@dataclass
class _Home:
    """Where a value was computed. It is stored there only if a later stage asks for it."""

    value: str
    line: int
    row: str
    stage: int
    last_stage: int | None = None


class StagedEmitter(Emitter):
    """Runs from `%start` to `%stop`. Within a stage, `index` is the number of the vector's first point."""

    def __init__(self, width: int, *, single: bool = False) -> None:
        super().__init__(width, single=single)
        self._stage = 0
        self._homes: dict[Node, _Home] = {}
        self.write(f"%waiting = alloca [{TILE} x i64]", "%result = alloca i64", "store i64 0, ptr %result")
        self.jump_to("tile")
        self.write("%first = phi i64 [%start, %entry], [%first.next, %tile.end]")
        left = self.assign(f"add i64 {self.assign('sub i64 %stop, %first')}, {width - 1}")
        self._vectors = self.call(
            "llvm.umin.i64", "i64", [self.assign(f"udiv i64 {left}, {width}"), str(TILE)]
        )
        self._begin_stage()

    def next_stage(self) -> None:
        """Ends the loop over the tile, and begins another."""
        self._end_loop()
        self._begin_stage()

    def add_to_result(self, count: str) -> None:
        """Adds to the count that the kernel returns."""
        total = self.assign(f"add i64 {self.assign('load i64, ptr %result')}, {count}")
        self.write(f"store i64 {total}, ptr %result")

    def iterate(self, updates: dict[Node, Node], further: dict[Node, Node], most: int) -> None:
        """Gives each key of `updates` its value, until the last is true in every lane. It ends the stage.

        Each pass takes one step for every vector that is still waiting. A vector's last step skips the
        `further` updates.
        """
        self.write(f"store i64 {self._counter}, ptr {self._waiting(self._counter)}")
        self._end_loop()
        before = self.block
        known = dict(self._homes)
        self.jump_to("pass")
        self.write(
            f"%count = phi i64 [{self._vectors}, %{before}], [%kept.next, %pass.end]",
            f"%steps = phi i32 [1, %{before}], [%steps.next, %pass.end]",
        )
        self._begin_loop("%count")
        self.write(f"%kept = phi i64 [0, %pass], [%kept.next, %stage{self._stage}.end]")
        self._enter(vector := self.assign(f"load i64, ptr {self._waiting(self._counter)}"))
        unfinished = self.any(self.invert(self._update(updates)[-1]))
        # The vector is always written and kept only when it is unfinished, which saves a branch.
        self.write(f"store i64 {vector}, ptr {self._waiting('%kept')}")
        self.write(f"%kept.next = add i64 %kept, {self.assign(f'zext i1 {unfinished} to i64')}")
        if further:
            self.write(f"br i1 {unfinished}, label %further, label %stage{self._stage}.end")
            self.start_block("further")
            self._update(further)
        self._end_loop()
        self.jump_to("pass.end")
        self.write("%steps.next = add i32 %steps, 1")
        allowed = self.assign(f"icmp ult i32 %steps, {most}")
        left = self.assign("icmp ne i64 %kept.next, 0")
        self.write(f"br i1 {self.assign(f'and i1 {allowed}, {left}')}, label %pass, label %settled")
        self.start_block("settled")
        self._homes = known  # what a step computed belongs to the state before it
        self._begin_stage()

    def _update(self, updates: dict[Node, Node]) -> list[str]:
        """It computes in the order in which the nodes were made, as one chain at a time would mostly wait."""
        self.compute(
            [node for node in schedule(updates.values(), self._homes) if node.varying and node.op != "neg"]
        )
        values = self.compute(list(updates.values()))
        for node, value in zip(updates, values, strict=True):
            self.write(*self._store(node, value, self._row))
        return values

    def finish(self, arguments: str) -> Source:
        """The whole kernel. `arguments` are its own, in LLVM's notation."""
        self._end_loop()
        self.jump_to("tile.end")
        self.write(f"%first.next = add i64 %first, {TILE * self.width}")
        more = self.assign("icmp slt i64 %first.next, %stop")
        self.write(f"br i1 {more}, label %tile, label %exit", "exit:")
        self.write(f"ret i64 {self.assign('load i64, ptr %result')}")

        stores: dict[int, list[str]] = defaultdict(list)
        slots = self._slots()
        for node in slots:
            home = self._homes[node]
            stores[home.line] += self._store(node, home.value, home.row)
        self.lines = [line for k, own in enumerate(self.lines) for line in (*stores[k], own)]
        numbers = {str(node.number): str(k) for node, k in slots.items()}
        size = 1 + max(slots.values(), default=0)
        text = self.module(f"ptr noalias %scratch, {arguments}, i64 %start, i64 %stop")
        text = f"%row = type [{size} x {self.real}]\n" + re.sub(r"slot(\d+)", lambda n: numbers[n[1]], text)
        return Source(text, list(self.uniforms), self.width, TILE * size * self.width, self.single)

    def define(self, node: Node, value: str) -> None:
        super().define(node, value)
        self._homes[node] = _Home(value, len(self.lines), self._row, self._stage)

    def has(self, node: Node) -> bool:
        return node in self._homes

    def load(self, node: Node) -> str:
        if not node.varying:
            return super().load(node)
        self._homes[node].last_stage = self._stage
        address = self.assign(self._address(node, self._row))
        if not node.boolean:
            return self.assign(f"load {self.real}, ptr {address}")
        wide = self.assign(f"load {self.integer}, ptr {address}")
        return self.assign(f"icmp slt {self.integer} {wide}, zeroinitializer")

    def _slots(self) -> dict[Node, int]:
        """A place in the row for each value that outlives its stage. It is free again after its last use."""
        slots: dict[Node, int] = {}
        released: dict[int, list[int]] = defaultdict(list)
        free = []
        size = 0
        for node, home in self._homes.items():
            if home.last_stage is not None:
                for stage in [stage for stage in released if stage < home.stage]:
                    free += released.pop(stage)
                slots[node] = free.pop() if free else size
                size = max(size, slots[node] + 1)
                released[home.last_stage].append(slots[node])
        return slots

    def _address(self, node: Node, row: str) -> str:
        return f"getelementptr {self.real}, ptr {row}, i64 slot{node.number}"

    def _store(self, node: Node, value: str, row: str) -> list[str]:
        name = f"{row}.{node.number}"
        address = f"{name} = {self._address(node, row)}"
        if not node.boolean:
            return [address, f"store {self.real} {value}, ptr {name}"]
        widened = f"{name}.wide = sext {self.mask} {value} to {self.integer}"
        return [address, widened, f"store {self.integer} {name}.wide, ptr {name}"]

    def _waiting(self, position: str) -> str:
        return self.assign(f"getelementptr i64, ptr %waiting, i64 {position}")

    def _begin_stage(self) -> None:
        self._begin_loop(self._vectors)
        self._enter(self._counter)

    def _begin_loop(self, count: str) -> None:
        self._stage = self._stage + 1
        self._count = count
        before = self.block
        label = f"stage{self._stage}"
        self.jump_to(label)
        self._counter = self.assign(f"phi i64 [0, %{before}], [%{label}.next, %{label}.end]")

    def _enter(self, vector: str) -> None:
        self.values.clear()
        self._row = self.assign(f"getelementptr %row, ptr %scratch, i64 {vector}")
        self.index = self.assign(f"add i64 %first, {self.assign(f'mul i64 {vector}, {self.width}')}")

    def _end_loop(self) -> None:
        label = f"stage{self._stage}"
        self.jump_to(f"{label}.end")
        self.write(f"%{label}.next = add i64 {self._counter}, 1")
        more = self.assign(f"icmp ult i64 %{label}.next, {self._count}")
        self.write(f"br i1 {more}, label %{label}, label %{label}.done")
        self.start_block(f"{label}.done")
