"""One function of LLVM's language as it is being written: typed values, memory and arrays."""

from __future__ import annotations

import itertools
import struct
import typing
from typing import Any, NamedTuple

from hmpmas.jit.language import Matrix, Struct, Vector, field_offset, field_types, is_array, is_struct
from hmpmas.jit.runtime import ELEMENT, FIELD, MATRIX, VECTOR

_PLAIN = {float: "double", int: "i64", bool: "i1", type(None): "void", Vector: VECTOR, Matrix: MATRIX}


class NotCompilable(Exception):
    """The source leaves the subset of Python that can be compiled."""


class Value(NamedTuple):
    # An annotation, such as `float` or `list[Leg]`.
    kind: Any
    text: str

    def __str__(self) -> str:
        return f"{spelled(self.kind)} {self.text}"


class Place(NamedTuple):
    """Where a value is stored, and the note that tells LLVM what else may be there."""

    kind: Any
    address: str
    note: str = ""


def spelled(kind: Any) -> str:
    if typing.get_origin(kind) is tuple:
        return "{" + ", ".join(map(spelled, typing.get_args(kind))) + "}"
    return VECTOR if typing.get_origin(kind) is list else _PLAIN.get(kind, "ptr")


def double(number: float) -> str:
    return f"0x{struct.pack('>d', number).hex().upper()}"


def literal(constant: object) -> Value:
    if isinstance(constant, bool):
        return Value(bool, str(constant).lower())
    if isinstance(constant, int):
        if not -(2**63) <= constant < 2**63:
            raise NotCompilable(f"{constant} does not fit in 64 bits")
        return Value(int, str(int(constant)))
    if isinstance(constant, float):
        return Value(float, double(constant))
    raise NotCompilable(f"{constant!r} is not a number")


class Writer:
    def __init__(self, name: str, checked: bool) -> None:
        self._name, self._checked = name, checked
        self.globals: list[str] = []
        self.slots: list[str] = []
        self.lines: list[str] = []
        # The line of source that is being translated, for messages.
        self.where = ""
        self._count = 0

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def emit(self, kind: Any, instruction: str) -> Value:
        if kind is type(None):
            self.lines.append(instruction)
            return Value(kind, "")
        name = f"%{self.fresh()}"
        self.lines.append(f"{name} = {instruction}")
        return Value(kind, name)

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")

    def jump(self, label: str, then: str | None = None) -> None:
        self.lines.append(f"br label %{label}")
        self.begin(then or self.fresh())

    def branch(self, condition: Value, yes: str, no: str) -> None:
        self.lines.append(f"br {self.converted(condition, bool)}, label %{yes}, label %{no}")

    def converted(self, value: Value, kind: Any) -> Value:
        """Only what loses nothing: a truth value to a number, and an integer to a float."""
        if value.kind == kind:
            return value
        casts = {(int, float): "sitofp", (bool, float): "uitofp", (bool, int): "zext"}
        if (value.kind, kind) not in casts:
            raise NotCompilable(f"found {value.kind}, expected {kind}")
        return self.emit(kind, f"{casts[value.kind, kind]} {value} to {spelled(kind)}")

    def slot(self, kind: Any) -> Place:
        if kind is type(None):
            raise NotCompilable("this has no value")
        place = Place(kind, f"%{self.fresh()}")
        self.slots.append(f"{place.address} = alloca {spelled(kind)}")
        return place

    def load(self, place: Place) -> Value:
        return self.emit(place.kind, f"load {spelled(place.kind)}, ptr {place.address}{place.note}")

    def store(self, place: Place, value: Value) -> None:
        value = self.converted(value, place.kind)
        if place.kind is bool and place.note:
            # Python reads the whole byte.
            self.lines.append(
                f"store i8 {self.emit(int, f'zext {value} to i8').text}, ptr {place.address}{place.note}"
            )
        else:
            self.lines.append(f"store {value}, ptr {place.address}{place.note}")

    def part(self, whole: Value, place: int, kind: Any = int) -> Value:
        return self.emit(kind, f"extractvalue {whole}, {place}")

    def length(self, array: Value) -> Value:
        if not is_array(array.kind):
            raise NotCompilable(f"found {array.kind}, expected an array")
        return self.part(array, 1)

    def data(self, array: Value) -> Value:
        return self.part(array, 0, Struct)

    def joined(self, kind: Any, parts: list[Value]) -> Value:
        whole = Value(kind, "poison")
        for place, part in enumerate(parts):
            whole = self.emit(kind, f"insertvalue {whole}, {part}, {place}")
        return whole

    def field(self, owner: Value, name: str) -> Place:
        if not is_struct(owner.kind):
            raise NotCompilable(f"{owner.kind} has no fields")
        if name not in field_types(owner.kind):
            raise NotCompilable(f"{owner.kind.__name__} has no field {name}")
        self.require(f"icmp ne {owner}, null", "a struct that is not set")
        address = self.emit(
            Struct, f"getelementptr inbounds i8, {owner}, i64 {field_offset(owner.kind, name)}"
        )
        return Place(field_types(owner.kind)[name], address.text, f", {FIELD}")

    def element(self, array: Value, index: Value) -> Place:
        """Of a vector or a list."""
        self.require_order(literal(0), index, self.emit(int, f"sub {self.length(array)}, 1"))
        address = self._moved(array, index).text
        if array.kind == Vector:
            return Place(float, address, f", {ELEMENT}")
        if typing.get_origin(array.kind) is not list:
            raise NotCompilable(f"{array.kind} has no elements")
        return Place(typing.get_args(array.kind)[0], address, f", {FIELD}")

    def row(self, table: Value, index: Value) -> Value:
        self.require_order(literal(0), index, self.emit(int, f"sub {self.part(table, 1)}, 1"))
        width = self.part(table, 2)
        return self.joined(
            Vector, [self._moved(table, self.emit(int, f"mul nsw {width}, {index.text}")), width]
        )

    def sliced(self, array: Value, first: Value, stop: Value) -> Value:
        self.require_order(literal(0), first, stop, self.length(array))
        rest = [self.emit(int, f"sub nsw {stop}, {first.text}")]
        if array.kind == Matrix:
            rest.append(self.part(array, 2))
            first = self.emit(int, f"mul nsw {first}, {rest[1].text}")
        return self.joined(array.kind, [self._moved(array, first), *rest])

    def _moved(self, array: Value, count: Value) -> Value:
        return self.emit(Struct, f"getelementptr double, {self.data(array)}, {self.converted(count, int)}")

    def require_order(self, *numbers: Value) -> None:
        """They never decrease."""
        for smaller, larger in itertools.pairwise(numbers):
            self.require(f"icmp sle {smaller}, {larger.text}", "out of bounds")

    def require(self, test: str, fault: str) -> None:
        """In checked code, end the process with the line's number unless the instruction `test` gives true."""
        if self._checked:
            message, name = f"{fault} at {self.where}\0".encode(), f"@{self._name}.{self.fresh()}"
            escaped = "".join(f"\\{byte:02X}" for byte in message)
            self.globals.append(f'{name} = private unnamed_addr constant [{len(message)} x i8] c"{escaped}"')
            self.lines.append(f"call void @require({self.emit(bool, test)}, ptr {name})")
