"""Compiled functions that Python can call."""

from __future__ import annotations

import ctypes
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

from hmpmas.jit import cache, machine
from hmpmas.jit.expressions import Function, signature, symbol
from hmpmas.jit.language import borrowed, is_struct
from hmpmas.jit.runtime import PRELUDE

F = TypeVar("F", bound=Function)

_C_TYPES = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool, type(None): None}
# LLVM's usual effort, as in -O2.
_LEVEL = 2
_log = logging.getLogger("hmpmas")


class Library:
    """`library[function]` runs one of `entries`. A struct that it returns belongs to its first argument.

    With `sources`, the folders that define its structs, the machine code is kept in the user's cache.
    With HMPMAS_CHECK_BOUNDS set, every index is checked.
    """

    def __init__(self, entries: Sequence[Function], sources: Sequence[Path] = ()) -> None:
        checked = bool(os.environ.get("HMPMAS_CHECK_BOUNDS"))
        if sources:
            content = _cached(entries, sources, checked)
        else:
            content = machine.machine_code(_text(entries, checked), _LEVEL, optimise=True)
        self._code = machine.Code(content)
        self._functions = {entry: self._callable(entry) for entry in entries}

    def __getitem__(self, function: F) -> F:
        return cast(F, self._functions[function])

    def finaliser(self, function: Function) -> Any:
        """`function` as a struct's `__del__`. One written in Python would swallow a Ctrl-C that met it."""
        as_method = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)
        return as_method(("PyInstanceMethod_New", ctypes.pythonapi))(self[function])

    def _callable(self, function: Function) -> Callable[..., Any]:
        kinds, returned = signature(function)
        parameters = [_C_TYPES.get(kind) or ctypes.POINTER(kind) for kind in kinds.values()]
        # With PYFUNCTYPE, an exception that `call_python` met is raised on return.
        prototype = ctypes.PYFUNCTYPE(_C_TYPES.get(returned, ctypes.c_void_p), *parameters)
        call = prototype(self._code.address(f"entry.{symbol(function)}"))
        vars(call)["code"] = self._code
        if not is_struct(returned):
            return call
        return lambda *arguments: borrowed(returned, call(*arguments), arguments)


def _text(entries: Sequence[Function], checked: bool) -> str:
    from hmpmas.jit.statements import module_text

    return module_text(entries, checked)


def _held(entries: Sequence[Function]) -> Iterator[bytes]:
    """The functions and numbers that the entries read, as this process holds them.

    They may come from outside the sources, and the files may have changed since they were imported.
    """
    functions, seen = list(entries), set(entries)
    for function in functions:
        code, names = function.__code__, function.__globals__
        values, owners, numbers = [names[name] for name in code.co_names if name in names], set(), []
        for value in values:
            if isinstance(value, int | float):
                numbers.append(value)
            elif isinstance(value, FunctionType):
                if hasattr(value, "compiled") and value not in seen:
                    seen.add(value)
                    functions.append(value)
            elif isinstance(value, ModuleType | type) and value not in owners and not is_struct(value):
                owners.add(value)
                values += [getattr(value, name, None) for name in code.co_names]
        declared = symbol(function), function.__annotations__, function.__defaults__, function.__kwdefaults__
        yield code.co_code + repr((declared, code.co_consts, code.co_names, numbers)).encode()


def _cached(entries: Sequence[Function], sources: Sequence[Path], checked: bool) -> bytes:
    files = [path for folder in (Path(__file__).parent, *sources) for path in sorted(folder.rglob("*.py"))]
    settings = repr((machine.processor(), checked, PRELUDE, [*map(symbol, entries)]))
    key = cache.key_for(b"".join([settings.encode(), *_held(entries), *map(Path.read_bytes, files)]))
    if (content := cache.fetch(key)) is not None:
        return content
    _log.warning("Compiling the solver for this processor, which takes some seconds, once.")
    with cache.taking_turns():
        if (content := cache.fetch(key)) is None:
            content = machine.machine_code_apart(_text(entries, checked), _LEVEL)
            if not cache.keep(key, content):
                _log.warning(
                    "Cannot write to %s, so each run will do that again. Set HMPMAS_CACHE_DIR to a folder of yours.",
                    cache.cache_folder(),
                )
    return content
