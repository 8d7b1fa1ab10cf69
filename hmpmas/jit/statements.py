"""Python functions as LLVM functions."""

from __future__ import annotations

import ast
import inspect
import textwrap
import typing
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from hmpmas.jit.builtins import arithmetic, comparison
from hmpmas.jit.expressions import Expressions, Function, location, signature, symbol
from hmpmas.jit.language import is_struct
from hmpmas.jit.runtime import PRELUDE
from hmpmas.jit.writer import NotCompilable, Value, Writer, literal, spelled

# Loops stay loops: a call of the C library's memset costs more than filling a short array.
_ATTRIBUTES = 'nounwind "no-builtins"'
_NUMBERS = (int, float, bool)


def module_text(entries: Sequence[Function], checked: bool) -> str:
    """The entries, which Python may call as `entry.SYMBOL`, and all that they call."""
    texts: dict[Function, str] = {}
    waiting = list(entries)
    while waiting:
        if (function := waiting.pop()) not in texts:
            if any(symbol(function) == symbol(other) for other in texts):
                raise NotCompilable(f"{location(function)}: two functions are called {symbol(function)}")
            translation = _Translation(function, checked)
            texts[function] = translation.text()
            waiting += translation.callees
    return "\n".join([PRELUDE, *texts.values(), *map(_entry, entries)])


def _entry(function: Function) -> str:
    """Other threads run while the function does."""
    kinds, returned = signature(function)
    passed = [*kinds.values(), *[returned] * (returned is not type(None))]
    if not all(kind in _NUMBERS or is_struct(kind) for kind in passed):
        raise NotCompilable(f"{location(function)}: only numbers and structs pass to and from Python")
    if is_struct(returned) and not is_struct(passed[0] if kinds else None):
        raise NotCompilable(
            f"{location(function)}: the first parameter must be a struct that owns the result"
        )
    parameters = ", ".join(f"{spelled(kind)} %{name}" for name, kind in kinds.items())
    kind, answer = spelled(returned), "" if returned is type(None) else "%.answer"
    return f"""define {"zeroext " * (returned is bool)}{kind} @entry.{symbol(function)}({parameters}) {{
  %.thread = call ptr @PyEval_SaveThread()
  {answer and f"{answer} ="} call {kind} @{symbol(function)}({parameters})
  call void @PyEval_RestoreThread(ptr %.thread)
  ret {kind} {answer}
}}"""


def _common(*paths: frozenset[str] | None) -> frozenset[str] | None:
    """What is set where these paths meet."""
    taken = [path for path in paths if path is not None]
    return frozenset.intersection(*taken) if taken else None


class _Loop(NamedTuple):
    # Where `continue` and `break` go.
    test: str
    end: str
    # What is set at each way out.
    exits: list[frozenset[str] | None]


class _Translation:
    def __init__(self, function: Function, checked: bool) -> None:
        self._function, self._out = function, Writer(symbol(function), checked)
        self._expressions = Expressions(function, self._out)
        self.callees = self._expressions.callees
        self._kinds, self._returned = signature(function)
        self._loops: list[_Loop] = []

    def text(self) -> str:
        out, function = self._out, self._function
        definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
        assert isinstance(definition, ast.FunctionDef)
        parameters = [Value(kind, f"%.{name}") for name, kind in self._kinds.items()]
        for name, parameter in zip(self._kinds, parameters, strict=True):
            self._assign(ast.Name(name), parameter)
        try:
            self._block(definition.body)
            if self._returned is not type(None) and self._expressions.assigned is not None:
                raise NotCompilable(f"{function.__name__} may reach its end with nothing to return")
        except (NotCompilable, TypeError, ValueError, AttributeError) as error:
            raise NotCompilable(f"{out.where}: {error}") from error
        head = f"define internal {spelled(self._returned)} @{symbol(function)}({', '.join(map(str, parameters))})"
        end = "ret void" if self._returned is type(None) else "unreachable"
        return "\n".join([*out.globals, f"{head} {_ATTRIBUTES} {{", *out.slots, *out.lines, end, "}"])

    def _block(self, statements: Iterable[ast.stmt]) -> None:
        for statement in statements:
            self._out.where = location(self._function, statement.lineno)
            self._statement(statement)

    def _statement(self, node: ast.stmt) -> None:
        out, expressions, value = self._out, self._expressions, self._expressions.value
        match node:
            case ast.Expr(value=ast.Constant()) | ast.Pass():
                pass
            case ast.Expr(value=call):
                value(call)
            case ast.Assign(targets=targets, value=right):
                result = value(right)
                for target in targets:
                    self._assign(target, result)
            case ast.AugAssign(target=target, op=operator, value=right):
                place = expressions.place(target)
                before = value(target) if isinstance(target, ast.Name) else out.load(place)
                out.store(place, arithmetic(out, type(operator), before, value(right)))
            case ast.Return(value=answer):
                result = value(answer) if answer else Value(type(None), "")
                out.lines.append(f"ret {out.converted(result, self._returned)}")
                out.begin(out.fresh())
                expressions.assigned = None
            case ast.If(test=test, body=body, orelse=otherwise):
                yes, no, end = out.fresh(), out.fresh(), out.fresh()
                out.branch(value(test), yes, no)
                out.begin(yes)
                at_test = expressions.assigned
                self._block(body)
                out.jump(end, then=no)
                after_body, expressions.assigned = expressions.assigned, at_test
                self._block(otherwise)
                expressions.assigned = _common(after_body, expressions.assigned)
                out.jump(end, then=end)
            case ast.While(test=test, body=body, orelse=[]):
                endless = isinstance(test, ast.Constant) and test.value is True
                self._loop(lambda: value(test), lambda: self._block(body), endless)
            case ast.For(orelse=[]):
                self._for(node)
            case ast.Continue():
                out.jump(self._loops[-1].test)
                expressions.assigned = None
            case ast.Break():
                out.jump(self._loops[-1].end)
                self._loops[-1].exits.append(expressions.assigned)
                expressions.assigned = None
            case _:
                raise NotCompilable(f"{type(node).__name__} is not supported")

    def _assign(self, target: ast.expr, value: Value) -> None:
        """A variable keeps the type of the first value that it is given."""
        out, expressions, variables = self._out, self._expressions, self._expressions.variables
        if isinstance(target, ast.Tuple):
            if typing.get_origin(value.kind) is not tuple or len(typing.get_args(value.kind)) != len(
                target.elts
            ):
                raise NotCompilable(f"found {value.kind}, expected a tuple of {len(target.elts)}")
            for place, (part, kind) in enumerate(zip(target.elts, typing.get_args(value.kind), strict=True)):
                self._assign(part, out.part(value, place, kind))
            return
        if isinstance(target, ast.Name):
            if target.id == "_":
                return
            if target.id not in variables:
                variables[target.id] = out.slot(value.kind)
            if expressions.assigned is not None:
                expressions.assigned |= {target.id}
        out.store(expressions.place(target), value)

    def _loop(self, goes_on: Callable[[], Value], body: Callable[[], None], endless: bool = False) -> None:
        out, expressions = self._out, self._expressions
        test, inside, end = out.fresh(), out.fresh(), out.fresh()
        out.jump(test, then=test)
        out.branch(goes_on(), inside, end)
        out.begin(inside)
        self._loops.append(_Loop(test, end, [] if endless else [expressions.assigned]))
        body()
        expressions.assigned = _common(*self._loops.pop().exits)
        out.jump(test, then=end)

    def _for(self, node: ast.For) -> None:
        """Over `range(stop)`, `range(first, stop)` or an array, perhaps `reversed` or with `enumerate`."""
        out, expressions, source = self._out, self._expressions, node.iter
        wrapper = None
        if isinstance(source, ast.Call) and expressions.known(source.func) in (reversed, enumerate):
            if len(source.args) != 1 or source.keywords:
                raise NotCompilable("`reversed` and `enumerate` take one argument")
            wrapper, source = expressions.known(source.func), source.args[0]
        array = None
        if isinstance(source, ast.Call) and expressions.known(source.func) is range:
            limits = [out.converted(expressions.value(limit), int) for limit in source.args]
            if len(limits) > 2 or source.keywords or wrapper is enumerate:
                raise NotCompilable("a range takes no step, and no `enumerate`")
            first, stop = [literal(0), *limits][-2:]
        else:
            array = expressions.value(source)
            first, stop = literal(0), out.length(array)
        backward, counter = wrapper is reversed, out.slot(int)
        out.store(counter, stop if backward else first)

        def goes_on() -> Value:
            return comparison(
                out, ast.Gt if backward else ast.Lt, out.load(counter), first if backward else stop
            )

        def body() -> None:
            before = out.load(counter)
            after = arithmetic(out, ast.Sub if backward else ast.Add, before, literal(1))
            out.store(counter, after)
            index = after if backward else before
            item = expressions.item(array, index) if array else index
            if wrapper is enumerate:
                item = out.joined(tuple[int, item.kind], [index, item])  # type: ignore[name-defined]
            self._assign(node.target, item)
            self._block(node.body)

        self._loop(goes_on, body)
