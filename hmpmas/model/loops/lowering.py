"""A graph of vectors as the body of a kernel. All that has one length and is ready at once shares a loop."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from hmpmas.jit.writer import double
from hmpmas.model.instructions import TEMPLATES, Body
from hmpmas.model.loops.graph import Index, Node, in_order, offsets

# Working memory of up to this many numbers is on the stack, which may be small in a thread.
_ON_STACK = 2048
# Addresses and counters take the other lines.
_LINES_PER_INSTRUCTION = 3
_IN_MEMORY = ("symbol", "values", "total")


class _Store(NamedTuple):
    value: Node
    array: str
    places: Index
    adds: bool


class _Lowering:
    """No text of the user's can reach the code: it is made of numbers and templates."""

    def __init__(self, inputs: Sequence[Node], answer: Node) -> None:
        self.graph, self.answer = answer.graph, answer
        self.lines: list[str] = []
        self.names = (f"%r{number}" for number in count())
        # The code holds their addresses.
        self.tables: dict[int, Any] = {}
        self.arrays: dict[Node, str] = {}
        self.scalars: dict[Node, str] = {}
        self.block = "entry"
        self.lines.append("entry:")
        for place, symbols in enumerate(inputs):
            for symbol, first in offsets(symbols).items():
                self.arrays[symbol] = self.address(f"%array{place}", first)

    def emit(self, instruction: str) -> str:
        name = next(self.names)
        self.lines.append(f"{name} = {instruction}")
        return name

    def address(self, array: str, place: str | int) -> str:
        return self.emit(f"getelementptr double, ptr {array}, i64 {place}")

    def table(self, values: Any) -> str:
        self.tables[id(values)] = values
        return f"inttoptr (i64 {values.ctypes.data} to ptr)"

    def body(self) -> Body:
        nodes = list(in_order([self.answer]))
        taken = {node.operands[0] for node in nodes if node.operator == "take"}
        stored = [
            node
            for node in nodes[:-1]
            if node.operator == "total"
            or (node in taken and node.size > 1 and node.operator not in _IN_MEMORY)
        ]
        room = sum(node.size for node in stored)
        memory = self.emit(
            f"alloca double, i64 {room + 1}" if room <= _ON_STACK else f"call ptr @malloc(i64 {8 * room})"
        )
        firsts = np.cumsum([0, *(node.size for node in stored)])
        arrays = {node: self.address(memory, first) for node, first in zip(stored, firsts, strict=False)}
        self.arrays |= arrays | {node: self.table(node.data) for node in nodes if node.operator == "values"}
        rounds = _rounds(nodes)
        loops: defaultdict[tuple[int, int], list[_Store]] = defaultdict(list)
        for node, array in (*arrays.items(), (self.answer, "%array3")):
            for store in self.stores(node, array):
                loops[rounds[store.value], len(store.places)].append(store)
        for (_, length), stores in sorted(loops.items()):
            self.loop(length, stores)
        if room > _ON_STACK:
            self.lines.append(f"call void @free(ptr {memory})")
        return Body(
            "\n".join(self.lines), len(self.lines) // _LINES_PER_INSTRUCTION, list(self.tables.values())
        )

    def stores(self, node: Node, array: str) -> list[_Store]:
        """What fills the array of `node`. It is cleared first if they add to it, or leave gaps."""
        if node.operator != "total":
            return [_Store(node, array, self.graph.index(np.arange(node.size)), False)] if node.size else []
        places = np.concatenate([np.zeros(0, dtype=np.int64), *(index.positions for index in node.data)])
        visits = np.bincount(places, minlength=node.size)
        if (visits != 1).any():
            self.emit(f"call ptr @memset(ptr {array}, i32 0, i64 {8 * node.size})")
        return [
            _Store(operand, array, index, bool((visits[index.positions] > 1).any()))
            for operand, index in zip(node.operands, node.data, strict=True)
        ]

    def loop(self, length: int, stores: Sequence[_Store]) -> None:
        def is_computed(node: Node) -> bool:
            is_read = node.operator in _IN_MEMORY or (node.operator == "take" and node.operands[0].size > 1)
            return not is_read and node not in self.scalars

        nodes = list(in_order([store.value for store in stores], is_computed))
        for node in nodes:
            if node.size == 1 and node not in self.scalars:
                self.scalars[node] = self.entry(node, "0", {})
        if length == 1:
            for store in stores:
                self.store(store, self.scalars[store.value], "0")
            return
        step, following, label = next(self.names), next(self.names), next(self.names)[1:]
        self.lines += [f"br label %{label}", f"{label}:"]
        self.lines.append(f"{step} = phi i64 [0, %{self.block}], [{following}, %{label}]")
        entries: dict[Node, str] = {}
        for node in nodes:
            entries[node] = self.scalars[node] if node.size == 1 else self.entry(node, step, entries)
        for store in stores:
            self.store(store, entries[store.value], step)
        self.lines.append(f"{following} = add nuw nsw i64 {step}, 1")
        self.block, goes_on = f"{label}.end", self.emit(f"icmp ult i64 {following}, {length}")
        self.lines += [f"br i1 {goes_on}, label %{label}, label %{self.block}", f"{self.block}:"]

    def entry(self, node: Node, step: str, entries: dict[Node, str]) -> str:
        if node.operator == "number":
            return double(node.data)
        if node.operator in _IN_MEMORY:
            return self.emit(f"load double, ptr {self.address(self.arrays[node], step)}")
        if node.operator == "piece":
            time = self.scalars[node.operands[0]]
            return self.emit(
                f"call i64 @piece(ptr {self.table(node.data)}, i64 {len(node.data)}, double {time})"
            )
        if node.operator == "row":
            row = self.address(
                self.table(node.data), self.emit(f"mul i64 {self.scalars[node.operands[0]]}, {node.size}")
            )
            return self.emit(f"load double, ptr {self.address(row, step)}")
        if node.operator == "take" and node.operands[0].size == 1:
            return self.scalars[node.operands[0]]
        if node.operator == "take":
            return self.emit(f"load double, ptr {self.at(self.arrays[node.operands[0]], node.data, step)}")
        name, operands = next(self.names), [entries.get(each) or self.scalars[each] for each in node.operands]
        self.lines.append(TEMPLATES[node.operator].format(r=name, **dict(zip("abc", operands, strict=False))))
        return name

    def at(self, array: str, index: Index, step: str) -> str:
        if index.stride is None:
            listed = self.emit(f"getelementptr i64, ptr {self.table(index.positions)}, i64 {step}")
            return self.address(array, self.emit(f"load i64, ptr {listed}"))
        place = step if index.stride == 1 else self.emit(f"mul i64 {step}, {index.stride}")
        return self.address(self.address(array, index.positions[0]), place)

    def store(self, store: _Store, value: str, step: str) -> None:
        address = self.at(store.array, store.places, step)
        if store.adds:
            value = self.emit(f"fadd double {self.emit(f'load double, ptr {address}')}, {value}")
        self.lines.append(f"store double {value}, ptr {address}")


def _rounds(nodes: Sequence[Node]) -> dict[Node, int]:
    """For each node, how many loops must have ended, one after another, before its entries can be had."""
    rounds: dict[Node, int] = {}
    for node in nodes:
        source = node.operands[0] if node.operator == "take" else None
        waits = node.operator == "total" or (source is not None and source.operator not in _IN_MEMORY)
        rounds[node] = max((rounds[operand] for operand in node.operands), default=0) + waits
    return rounds


def body_of(inputs: Sequence[Node], answer: Node) -> Body:
    """Each input is a stack of symbols."""
    return _Lowering(inputs, answer).body()
