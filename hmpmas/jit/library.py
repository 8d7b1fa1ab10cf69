"""Compiled functions that Python can call."""

from __future__ import annotations

import ctypes
import hashlib
import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

from hmpmas.jit import cache
from hmpmas.jit.expressions import Function, signature, symbol
from hmpmas.jit.language import Struct, borrowed
from hmpmas.jit.machine import Code, machine_code, processor

F = TypeVar("F", bound=Function)

_C_TYPES = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool, type(None): None}
_log = logging.getLogger("hmpmas")


class Library:
    """`library[function]` runs one of `entries`. A struct that it returns belongs to its first argument.

    With `sources`, the folders that hold all of its code, the machine code is kept in the user's cache.
    With HMPMAS_CHECK_BOUNDS set, every index is checked.
    """

    def __init__(self, entries: Sequence[Function], sources: Sequence[Path] = ()) -> None:
        checked = bool(os.environ.get("HMPMAS_CHECK_BOUNDS"))
        self._code = Code(_cached(entries, sources, checked) if sources else _compile(entries, checked))
        self._functions = {entry: self._callable(entry) for entry in entries}

    def __getitem__(self, function: F) -> F:
        return cast(F, self._functions[function])

    def _callable(self, function: Function) -> Callable[..., Any]:
        kinds, returned = signature(function)
        parameters = [_C_TYPES.get(kind) or ctypes.POINTER(kind) for kind in kinds.values()]
        # With PYFUNCTYPE, an exception that `call_python` met is raised on return.
        prototype = ctypes.PYFUNCTYPE(_C_TYPES.get(returned, ctypes.c_void_p), *parameters)
        call = prototype(self._code.address(f"entry.{symbol(function)}"))
        vars(call)["code"] = self._code
        if not issubclass(returned, Struct):
            return call
        return lambda *arguments: borrowed(returned, call(*arguments), arguments)


def _compile(entries: Sequence[Function], checked: bool) -> bytes:
    from hmpmas.jit.statements import module_text

    return machine_code(module_text(entries, checked), level=2, optimise=True)


def _cached(entries: Sequence[Function], sources: Sequence[Path], checked: bool) -> bytes:
    digest = hashlib.sha256(repr((processor(), checked, [*map(symbol, entries)])).encode())
    for folder in (Path(__file__).parent, *sources):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    key = f"solver-{digest.hexdigest()[:32]}"
    if (content := cache.fetch(key)) is None:
        _log.warning("Compiling the solver for this processor, which takes some seconds, once.")
        content = _compile(entries, checked)
        if not cache.keep(key, content):
            _log.warning(
                "Cannot write to %s, so each run will do that again. Set HMPMAS_CACHE_DIR to a folder of yours.",
                cache.cache_folder(),
            )
    return content
