"""What compiled code makes of arithmetic, comparisons and calls of built-in functions."""

from __future__ import annotations

import ast
import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any

from hmpmas.jit import language
from hmpmas.jit.language import Matrix, Struct, Vector, is_struct
from hmpmas.jit.writer import NotCompilable, Value, Writer, literal

_NOTHING = type(None)
# For integers and for floats.
_ARITHMETIC: dict[type, tuple[str | None, str | None]] = {
    ast.Add: ("add nsw", "fadd contract"),
    ast.Sub: ("sub nsw", "fsub contract"),
    ast.Mult: ("mul nsw", "fmul contract"),
    ast.Div: (None, "fdiv"),
}
_DIVISIONS: dict[type, str] = {ast.FloorDiv: "floor.quotient", ast.Mod: "floor.remainder"}
_COMPARISONS: dict[type, tuple[str, str]] = {
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
}


def _alike(out: Writer, left: Value, right: Value, real: bool = False) -> tuple[Value, Value]:
    kind = float if real or float in (left.kind, right.kind) else int
    return out.converted(left, kind), out.converted(right, kind)


def arithmetic(out: Writer, operator: type, left: Value, right: Value) -> Value:
    left, right = _alike(out, left, right, real=operator in (ast.Div, ast.Pow))
    if operator is ast.Pow:
        return out.emit(float, f"call double @llvm.pow.f64({left}, {right})")
    if operator in _DIVISIONS and left.kind is int:
        out.require(f"icmp ne {right}, 0", "division by zero")
        return out.emit(int, f"call i64 @{_DIVISIONS[operator]}({left}, {right})")
    instruction = _ARITHMETIC.get(operator, (None, None))[left.kind is float]
    if instruction is None:
        raise NotCompilable(f"{operator.__name__} does not apply to {left.kind}")
    return out.emit(left.kind, f"{instruction} {left}, {right.text}")


def comparison(out: Writer, operator: type, left: Value, right: Value) -> Value:
    if operator not in _COMPARISONS:
        raise NotCompilable(f"{operator.__name__} is not supported")
    left, right = _alike(out, left, right)
    whole, real = _COMPARISONS[operator]
    return out.emit(bool, f"{f'fcmp {real}' if left.kind is float else f'icmp {whole}'} {left}, {right.text}")


def negated(out: Writer, value: Value) -> Value:
    return (
        out.emit(float, f"fneg {value}")
        if value.kind is float
        else arithmetic(out, ast.Sub, literal(0), value)
    )


def _extreme(operator: type, out: Writer, first: Value, second: Value, *rest: Value) -> Value:
    """As in Python, a later value wins only if it compares better, so a NaN counts only in first place."""

    def better(best: Value, other: Value) -> Value:
        best, other = _alike(out, best, other)
        return out.emit(best.kind, f"select {comparison(out, operator, other, best)}, {other}, {best}")

    return functools.reduce(better, (second, *rest), first)


def _real(name: str, out: Writer, value: Value) -> Value:
    return out.emit(float, f"call double @llvm.{name}.f64({out.converted(value, float)})")


def _absolute(out: Writer, value: Value) -> Value:
    return (
        _real("fabs", out, value)
        if value.kind is float
        else _extreme(ast.Gt, out, value, negated(out, value))
    )


def _integer(out: Writer, value: Value) -> Value:
    if value.kind is float:
        return out.emit(int, f"call i64 @llvm.fptosi.sat.i64.f64({value})")
    return out.converted(value, int)


def _allocate(out: Writer, arena: Value, size: Value, kind: Any = Struct) -> Value:
    out.require_order(literal(0), size)
    return out.emit(kind, f"call ptr @allocate({out.converted(arena, language.Arena)}, {size})")


def _array(out: Writer, arena: Value, length: Value, kind: Any = Vector) -> Value:
    length = out.converted(length, int)
    return out.joined(kind, [_allocate(out, arena, out.emit(int, f"mul {length}, 8")), length])


def _new(out: Writer, arena: Value, cls: Any) -> Value:
    if not is_struct(cls):
        raise NotCompilable("`new` makes only structs")
    return _allocate(out, arena, literal(ctypes.sizeof(cls)), cls)


def _new_list(out: Writer, arena: Value, cls: Any, count: Value) -> Value:
    if cls is not int and not is_struct(cls):
        raise NotCompilable("a list holds only integers or structs")
    return _array(out, arena, count, list[cls])


def _ceiling(out: Writer, value: Value) -> Value:
    return _integer(out, _real("ceil", out, value) if value.kind is float else value)


def _shaped(out: Writer, values: Value, rows: Value, columns: Value) -> Value:
    rows, columns = out.converted(rows, int), out.converted(columns, int)
    out.require_order(literal(0), rows)
    out.require_order(literal(0), columns)
    out.require_order(arithmetic(out, ast.Mult, rows, columns), out.part(out.converted(values, Vector), 1))
    return out.joined(Matrix, [out.data(values), rows, columns])


def _flat(out: Writer, table: Value) -> Value:
    size = arithmetic(out, ast.Mult, out.part(out.converted(table, Matrix), 1), out.part(table, 2))
    return out.joined(Vector, [out.data(table), size])


def _loop(out: Writer, name: str, longer: Value, shorter: Value, factor: Value | None = None) -> Value:
    length = out.part(out.converted(shorter, Vector), 1)
    out.require_order(length, out.part(out.converted(longer, Vector), 1))
    arguments = [
        out.data(longer),
        *([out.converted(factor, float)] if factor else []),
        out.data(shorter),
        length,
    ]
    call = f"@{name}({', '.join(map(str, arguments))})"
    if name == "dot.product":
        return out.emit(float, f"call double {call}")
    out.require(f"call i1 @reads.first({arguments[0]}, {arguments[-2]}, {length})", "overlapping arrays")
    return out.emit(_NOTHING, f"call void {call}")


def _add_rows(out: Writer, target: Value, rows: Value, factors: Value, choice: Value) -> Value:
    """`choice` is the stride of the factors, or the list of rows."""
    target, rows, factors = (
        out.converted(target, Vector),
        out.converted(rows, Matrix),
        out.converted(factors, Vector),
    )
    if choice.kind is int:
        name, stride, chosen, count = "add.rows", choice, Value(Struct, "null"), out.part(rows, 1)
    else:
        name, stride, count = "add.chosen.rows", literal(1), out.part(out.converted(choice, list[int]), 1)
        chosen = out.data(choice)
    out.require_order(out.part(target, 1), out.part(rows, 2))
    last = arithmetic(out, ast.Mult, arithmetic(out, ast.Sub, count, literal(1)), stride)
    out.require_order(arithmetic(out, ast.Add, last, literal(1)), out.part(factors, 1))
    arguments = [out.data(target), out.part(target, 1), out.data(rows), out.part(rows, 2), out.data(factors)]
    return out.emit(
        _NOTHING, f"call void @{name}({', '.join(map(str, [*arguments, stride, chosen, count]))})"
    )


def _add_tile(out: Writer, target: Value, left: Value, right: Value, row: Value, column: Value) -> Value:
    target, left, right = (out.converted(table, Matrix) for table in (target, left, right))
    height, width, count = out.part(target, 1), out.part(target, 2), out.part(right, 1)
    for first, stop, factor in ((row, height, left), (column, width, right)):
        out.require_order(literal(0), out.converted(first, int))
        out.require_order(arithmetic(out, ast.Add, first, literal(1)), stop)
        out.require_order(stop, out.part(factor, 2))
    out.require_order(count, out.part(left, 1))
    corner = arithmetic(out, ast.Add, arithmetic(out, ast.Mult, row, width), column)
    arguments = []
    for table, offset in ((target, corner), (left, row), (right, column)):
        arguments += [
            out.emit(Struct, f"getelementptr double, {out.data(table)}, {offset}"),
            out.part(table, 2),
        ]
    arguments += [arithmetic(out, ast.Sub, height, row), arithmetic(out, ast.Sub, width, column), count]
    return out.emit(_NOTHING, f"call void @add.tile({', '.join(map(str, arguments))})")


BUILT_IN: dict[Any, Callable[..., Value]] = {
    min: functools.partial(_extreme, ast.Lt),
    max: functools.partial(_extreme, ast.Gt),
    abs: _absolute,
    int: _integer,
    float: lambda out, value: out.converted(value, float),
    len: Writer.length,
    math.sqrt: functools.partial(_real, "sqrt"),
    math.log: functools.partial(_real, "log"),
    math.ceil: _ceiling,
    math.isfinite: lambda out, value: comparison(out, ast.Lt, _absolute(out, value), literal(math.inf)),
    language.new: _new,
    language.new_list: _new_list,
    language.vector: lambda out, arena, length: _array(out, arena, length),
    language.release: lambda out, arena: out.emit(
        _NOTHING, f"call void @release.all({out.converted(arena, language.Arena)})"
    ),
    language.shaped: _shaped,
    language.flat: _flat,
    language.fill: lambda out, target, value: _loop(out, "fill.values", target, target, value),
    language.copy: lambda out, target, source: _loop(out, "copy.values", target, source),
    language.add_scaled: lambda out, target, factor, source: _loop(out, "add.scaled", target, source, factor),
    language.add_rows: _add_rows,
    language.add_chosen_rows: _add_rows,
    language.add_tile: _add_tile,
    language.dot: lambda out, first, second: _loop(out, "dot.product", second, first),
    language.call_python: lambda out, function: out.emit(
        bool, f"call i1 @call.python({out.converted(function, int)})"
    ),
}
