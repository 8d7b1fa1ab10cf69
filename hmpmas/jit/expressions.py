"""Python expressions as LLVM instructions."""

from __future__ import annotations

import ast
import builtins
import inspect
import typing
from collections.abc import Callable, Sequence
from typing import Any

from hmpmas.jit.builtins import BUILT_IN, arithmetic, comparison, negated
from hmpmas.jit.language import Kernel, Matrix, Vector
from hmpmas.jit.writer import NotCompilable, Place, Value, Writer, literal, spelled

Function = Callable[..., Any]
_NOT_GLOBAL = object()


def symbol(function: Function) -> str:
    return f"{function.__module__}.{function.__name__}"


def signature(function: Function) -> tuple[dict[str, Any], Any]:
    """The types of the parameters, by name, and of what is returned."""
    kinds = typing.get_type_hints(function, include_extras=True)
    return kinds, kinds.pop("return")


class Expressions:
    def __init__(self, function: Function, out: Writer) -> None:
        self._globals, self._out = vars(builtins) | function.__globals__, out
        self.variables: dict[str, Place] = {}
        self.callees: list[Function] = []

    def value(self, node: ast.expr) -> Value:
        out = self._out
        if (constant := self.known(node)) is not _NOT_GLOBAL:
            return literal(constant)
        match node:
            case ast.Constant(value=number):
                return literal(number)
            case ast.BinOp(left=left, op=operator, right=right):
                return arithmetic(out, type(operator), self.value(left), self.value(right))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return negated(out, self.value(operand))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return out.emit(bool, f"xor {out.converted(self.value(operand), bool)}, true")
            case ast.BoolOp(op=operator, values=[first, *rest]):
                others = ast.BoolOp(operator, rest) if len(rest) > 1 else rest[0]
                if isinstance(operator, ast.And):
                    return self._choice(first, others, ast.Constant(False))
                return self._choice(first, ast.Constant(True), others)
            case ast.IfExp(test=test, body=yes, orelse=no):
                return self._choice(test, yes, no)
            case ast.Compare(left=left, ops=operators, comparators=others):
                return self._chain(operators, [self.value(each) for each in (left, *others)])
            case ast.Tuple(elts=parts):
                values = [self.value(part) for part in parts]
                return out.joined(tuple[*(each.kind for each in values)], values)  # type: ignore[misc]
            case ast.Call():
                return self._call(node)
            case ast.Subscript(value=ast.Attribute(value=table, attr="shape"), slice=ast.Constant(value=1)):
                return out.part(out.converted(self.value(table), Matrix), 2)
            case ast.Subscript(value=whole, slice=ast.Slice(lower=first, upper=stop, step=None)):
                array = self.value(whole)
                return out.sliced(
                    array,
                    self._index(array, first) if first else literal(0),
                    self._index(array, stop) if stop else out.part(array, 1),
                )
            case ast.Subscript(value=whole, slice=index) if not isinstance(index, ast.Tuple):
                array = self.value(whole)
                return self.item(array, self._index(array, index))
        return out.load(self.place(node))

    def item(self, array: Value, index: Value) -> Value:
        out = self._out
        return out.row(array, index) if array.kind == Matrix else out.load(out.element(array, index))

    def place(self, node: ast.expr) -> Place:
        out = self._out
        match node:
            case ast.Name(id=name) if name in self.variables:
                return self.variables[name]
            case ast.Attribute(value=owner, attr=name):
                return out.field(self.value(owner), name)
            case ast.Subscript(value=whole, slice=ast.Tuple(elts=[row, column])):
                table = out.converted(self.value(whole), Matrix)
                values = out.row(table, self._index(table, row))
                return out.element(values, self._index(values, column))
            case ast.Subscript(value=whole, slice=index):
                array = self.value(whole)
                return out.element(array, self._index(array, index))
        raise NotCompilable(f"cannot translate `{ast.unparse(node)}`")

    def known(self, node: ast.expr) -> Any:
        """What a global name stands for, also through modules and enumerations."""
        if isinstance(node, ast.Name) and node.id not in self.variables:
            return self._globals.get(node.id, _NOT_GLOBAL)
        if isinstance(node, ast.Attribute) and (owner := self.known(node.value)) is not _NOT_GLOBAL:
            return getattr(owner, node.attr)
        return _NOT_GLOBAL

    def _index(self, array: Value, node: ast.expr) -> Value:
        """Only an index that is written with a minus counts from the end."""
        index = self._out.converted(self.value(node), int)
        from_end = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
        return arithmetic(self._out, ast.Add, self._out.part(array, 1), index) if from_end else index

    def _chain(self, operators: Sequence[ast.cmpop], values: Sequence[Value]) -> Value:
        holds = literal(True)
        for operator, left, right in zip(operators, values, values[1:], strict=False):
            holds = self._out.emit(bool, f"and {holds}, {comparison(self._out, type(operator), left, right).text}")
        return holds

    def _choice(self, test: ast.expr, yes: ast.expr, no: ast.expr) -> Value:
        out = self._out
        first, second, end = out.fresh(), out.fresh(), out.fresh()
        out.branch(self.value(test), first, second)
        out.begin(first)
        value = self.value(yes)
        chosen = out.slot(value.kind)
        out.store(chosen, value)
        out.jump(end, then=second)
        out.store(chosen, self.value(no))
        out.jump(end, then=end)
        return out.load(chosen)

    def _call(self, node: ast.Call) -> Value:
        out, function = self._out, self.known(node.func)
        if function is _NOT_GLOBAL:
            kernel = out.converted(self.value(node.func), Kernel)
            arrays = [out.data(out.converted(self.value(argument), Vector)) for argument in node.args]
            return out.emit(type(None), f"call void {kernel.text}({', '.join(map(str, arrays))})")
        if function in BUILT_IN:
            return BUILT_IN[function](out, *map(self._class_or_value, node.args))
        if not getattr(function, "compiled", False):
            raise NotCompilable(f"`{ast.unparse(node.func)}` is not marked as compiled")
        self.callees.append(function)
        given = inspect.signature(function).bind(*node.args, **{str(k.arg): k.value for k in node.keywords})
        kinds, returned = signature(function)
        arguments = [out.converted(self.value(given.arguments[name]), kind) for name, kind in kinds.items()]
        return out.emit(returned, f"call {spelled(returned)} @{symbol(function)}({', '.join(map(str, arguments))})")

    def _class_or_value(self, node: ast.expr) -> Any:
        return known if isinstance(known := self.known(node), type) else self.value(node)
