"""The types and built-in functions of compiled code. docs/architecture.md describes the subset of Python.

Arrays are views: a slice or a row shares its memory, which belongs to an `Arena` or to NumPy.
"""

from __future__ import annotations

import ctypes
import functools
import typing
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

Vector = Annotated[NDArray[np.float64], "vector"]
Matrix = Annotated[NDArray[np.float64], "matrix"]
# The address of a C function that takes four arrays of doubles.
Kernel = Annotated[Callable[[Vector, Vector, Vector, Vector], None], "kernel"]

S = TypeVar("S", bound="Struct")
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# One buffer type serves every array, since ctypes takes long to make a type for each length.
_LARGEST_ARRAY = 2**40
_SCALARS: dict[Any, Any] = {
    float: ctypes.c_double,
    int: ctypes.c_int64,
    bool: ctypes.c_bool,
    Kernel: ctypes.c_void_p,
}


class Struct(ctypes.Structure):
    """A record that compiled code and Python share, always by reference. Its fields start at zero."""


class _Buffer(ctypes.c_char * _LARGEST_ARRAY):  # type: ignore[misc]
    """Memory behind a NumPy view. Its `owner` keeps that memory alive."""


def struct(cls: type[S]) -> type[S]:
    """Lay out a class's annotated fields."""
    words: list[tuple[str, Any]] = []
    for name, kind in field_types(cls).items():
        if kind in _SCALARS:
            words.append((name, _SCALARS[kind]))
            continue
        count = 3 if kind == Matrix else 2 if kind == Vector or typing.get_origin(kind) is list else 1
        names = [f"_{name}_{place}" for place in range(count)]
        words += [(each, ctypes.c_int64) for each in names]
        setattr(cls, name, _field(name, kind, names))
    cls._fields_ = words
    return cls


@functools.cache
def field_types(cls: Any) -> dict[str, Any]:
    return typing.get_type_hints(cls, include_extras=True)


def field_offset(cls: type[Struct], name: str) -> int:
    return getattr(cls, f"_{name}_0" if isinstance(getattr(cls, name), property) else name).offset


def _field(name: str, kind: Any, words: Sequence[str]) -> property:
    """An array or a reference, as Python sees it. What Python stores in a struct lives as long as the struct."""
    is_array, items = kind in (Vector, Matrix), typing.get_args(kind)

    def read(self: Struct) -> Any:
        address, *shape = [getattr(self, word) for word in words]
        if is_array:
            return _view(self, address, shape, np.float64)
        if not shape:
            return borrowed(kind, address, self)
        entries = _view(self, address, shape, np.int64).tolist()
        return entries if items[0] is int else [borrowed(items[0], each, self) for each in entries]

    def write(self: Struct, value: Any) -> None:
        if is_array or items:
            entries = value if is_array or items[0] is int else [ctypes.addressof(each) for each in value]
            array = np.ascontiguousarray(entries, np.float64 if is_array else np.int64)
            stored, value = (array.__array_interface__["data"][0], *array.shape), (value, array)
        else:
            stored = (ctypes.addressof(value),)
        for word, number in zip(words, stored, strict=True):
            setattr(self, word, number)
        vars(self)[f"_kept_{name}"] = value

    return property(read, write)


def _view(owner: object, address: int, shape: Sequence[int], dtype: Any) -> NDArray[Any]:
    if not address:
        return np.zeros(shape, dtype)
    buffer = _Buffer.from_address(address)
    buffer.owner = owner
    return np.ndarray(shape, dtype, buffer)


def borrowed(cls: type[S], address: int, owner: object) -> S:
    if not address:
        raise ValueError(f"this {cls.__name__} has not been set")
    view = cls.from_address(address)
    vars(view)["_owner"] = owner
    return view


@struct
class Arena(Struct):
    """Owns every block that was allocated from it, until `release`."""

    last_block: int


def compiled(function: F) -> F:
    """Mark a function that runs as machine code. Python reaches it through a `Library`."""
    function.__dict__["compiled"] = True
    return function


def _only_compiled() -> NoReturn:
    raise TypeError("this exists in compiled code only")


def new(arena: Arena, cls: type[S]) -> S:
    _only_compiled()


def new_list(arena: Arena, cls: type[T], count: int) -> list[T]:
    """Of integers, which start at 0, or of structs, which have yet to be set."""
    _only_compiled()


def vector(arena: Arena, length: int) -> Vector:
    """Zeros."""
    _only_compiled()


def release(arena: Arena) -> None:
    _only_compiled()


def shaped(values: Vector, rows: int, columns: int) -> Matrix:
    """The first rows * columns values, row by row."""
    _only_compiled()


def flat(values: Matrix) -> Vector:
    _only_compiled()


def fill(target: Vector, value: float) -> None:
    _only_compiled()


def copy(target: Vector, source: Vector) -> None:
    """Into the start of `target`."""
    _only_compiled()


def add_scaled(target: Vector, factor: float, source: Vector) -> None:
    """target += factor * source, over the length of `source`."""
    _only_compiled()


def dot(first: Vector, second: Vector) -> float:
    """Over the length of `first`."""
    _only_compiled()


def call_python(function: int) -> bool:
    """Call the object with this `id`. If it raises, this is false, and the library's caller gets the exception."""
    _only_compiled()


@compiled
def matrix(arena: Arena, rows: int, columns: int) -> Matrix:
    return shaped(vector(arena, rows * columns), rows, columns)


@compiled
def duplicate(arena: Arena, source: Vector) -> Vector:
    twin = vector(arena, len(source))
    copy(twin, source)
    return twin
