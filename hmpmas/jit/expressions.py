"""Python expressions as LLVM instructions."""

from __future__ import annotations

import ast
import builtins
import inspect
import typing
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hmpmas.jit.builtins import BUILT_IN, arithmetic, comparison, negated
from hmpmas.jit.language import Kernel, Matrix, Vector, new, new_list
from hmpmas.jit.writer import NotCompilable, Place, Value, Writer, literal, spelled

Function = Callable[..., Any]
_NOT_GLOBAL = object()
_KERNEL_ARRAYS = len(typing.get_args(typing.get_args(Kernel)[0])[0])


def symbol(function: Function) -> str:
    return f"{function.__module__}.{function.__name__}"


def location(function: Function, line: int = 1) -> str:
    """`line` counts from the function's first."""
    return f"{Path(function.__code__.co_filename).name}:{function.__code__.co_firstlineno + line - 1}"


def signature(function: Function) -> tuple[dict[str, Any], Any]:
    """The types of the parameters, by name, and of what is returned."""
    kinds = typing.get_type_hints(function, include_extras=True)
    code = function.__code__
    if list(kinds) != [*code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], "return"]:
        raise NotCompilable(f"{location(function)}: each parameter and the result need a type, and no `*`")
    return kinds, kinds.pop("return")


class Expressions:
    def __init__(self, function: Function, out: Writer) -> None:
        self._globals, self._out = vars(builtins) | function.__globals__, out
        self._locals = {*function.__code__.co_varnames, *function.__code__.co_freevars}
        self.variables: dict[str, Place] = {}
        # The variables that are set on every path to here, or None if no path leads here.
        self.assigned: frozenset[str] | None = frozenset()
        self.callees: list[Function] = []

    def value(self, node: ast.expr) -> Value:
        out = self._out
        if (constant := self.known(node)) is not _NOT_GLOBAL:
            return literal(constant)
        match node:
            case ast.Constant(value=number):
                return literal(number)
            case ast.Name(id=name) if name in self._locals and not self._is_set(name):
                raise NotCompilable(f"`{name}` may be read before it is set")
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
                return self._chain(self.value(left), operators, others)
            case ast.Tuple(elts=[_, *_] as parts):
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
                    self._index(array, stop) if stop else out.length(array),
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
        if isinstance(node, ast.Name) and node.id not in self._locals:
            return self._globals.get(node.id, _NOT_GLOBAL)
        if isinstance(node, ast.Attribute) and (owner := self.known(node.value)) is not _NOT_GLOBAL:
            return getattr(owner, node.attr)
        return _NOT_GLOBAL

    def _is_set(self, name: str) -> bool:
        return self.assigned is None or name in self.assigned

    def _index(self, array: Value, node: ast.expr) -> Value:
        """To test the sign of every index would slow each loop, so only some can count from the end."""
        out = self._out
        index = out.converted(self.value(node), int)
        if not (index.text.startswith("-") or ast.unparse(node).lstrip("(").startswith("-")):
            return index
        from_end = arithmetic(out, ast.Add, out.length(array), index)
        return out.emit(int, f"select {comparison(out, ast.Lt, index, literal(0))}, {from_end}, {index}")

    def _chain(self, left: Value, operators: Sequence[ast.cmpop], others: Sequence[ast.expr]) -> Value:
        """`a < b < c` evaluates b once, and c only if a < b."""
        out, right = self._out, self.value(others[0])
        holds = comparison(out, type(operators[0]), left, right)
        if len(operators) == 1:
            return holds
        answer, further, end = out.slot(bool), out.fresh(), out.fresh()
        out.store(answer, holds)
        out.branch(holds, further, end)
        out.begin(further)
        out.store(answer, self._chain(right, operators[1:], others[1:]))
        out.jump(end, then=end)
        return out.load(answer)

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
        if getattr(function, "compiled", False):
            return self._call_compiled(function, node)
        if function is not _NOT_GLOBAL and function not in BUILT_IN:
            raise NotCompilable(f"`{ast.unparse(node.func)}` is not marked as compiled")
        if node.keywords:
            raise NotCompilable(f"`{ast.unparse(node.func)}` takes no keywords")
        if function in (new, new_list):
            arena, cls, *count = node.args
            return BUILT_IN[function](out, self.value(arena), self.known(cls), *map(self.value, count))
        if function in BUILT_IN:
            return BUILT_IN[function](out, *map(self.value, node.args))
        kernel = out.converted(self.value(node.func), Kernel)
        if len(node.args) != _KERNEL_ARRAYS:
            raise NotCompilable(f"a kernel takes {_KERNEL_ARRAYS} vectors")
        arrays = [out.data(out.converted(self.value(argument), Vector)) for argument in node.args]
        out.require(f"icmp ne {kernel}, null", "a kernel that is not set")
        return out.emit(type(None), f"call void {kernel.text}({', '.join(map(str, arrays))})")

    def _call_compiled(self, function: Function, node: ast.Call) -> Value:
        out = self._out
        self.callees.append(function)
        kinds, returned = signature(function)
        declared = inspect.signature(function)
        given = declared.bind(
            *map(self.value, node.args), **{str(each.arg): self.value(each.value) for each in node.keywords}
        ).arguments
        arguments = [
            out.converted(given.get(name) or literal(declared.parameters[name].default), kind)
            for name, kind in kinds.items()
        ]
        return out.emit(
            returned, f"call {spelled(returned)} @{symbol(function)}({', '.join(map(str, arguments))})"
        )
