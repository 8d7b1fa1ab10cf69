"""The types and built-in functions of compiled code. docs/architecture.md describes the subset of Python.

Arrays are views: a slice or a row shares its memory, which belongs to an `Arena` or to NumPy.

What compiles means what it does in Python, except that:
- Floats are NumPy's, so nothing raises, and `a * b + c` may be rounded once. `**` always gives a float.
- Integers have 64 bits and must not overflow. `int` and `ceil` saturate, and give 0 for NaN.
- An index counts from the end only if it is a constant or is written with a leading minus.
- These are faults, which only HMPMAS_CHECK_BOUNDS catches: any other index or slice outside its array, an integer
  divisor of 0, a struct that is not set, and a target of `copy` or `add_scaled` that starts inside its source.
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

# A tile of sums fills the vector registers of most processors.
TILE_ROWS, TILE_COLUMNS = 6, 8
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
        if not is_array(kind) and not is_struct(kind):
            raise TypeError(f"{cls.__name__}.{name}: a field cannot hold {kind}")
        count = 3 if kind == Matrix else 2 if kind == Vector or typing.get_origin(kind) is list else 1
        names = [f"_{name}_{place}" for place in range(count)]
        words += [(each, ctypes.c_int64) for each in names]
        setattr(cls, name, _field(name, kind, names))
    cls._fields_ = words
    return cls


def is_struct(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Struct)


def is_array(kind: Any) -> bool:
    """A vector, a matrix, or a list of integers or of structs."""
    if typing.get_origin(kind) is list:
        (item,) = typing.get_args(kind)
        return item is int or is_struct(item)
    return kind in (Vector, Matrix)


@functools.cache
def field_types(cls: Any) -> dict[str, Any]:
    return typing.get_type_hints(cls, include_extras=True)


def field_offset(cls: type[Struct], name: str) -> int:
    return getattr(cls, f"_{name}_0" if isinstance(getattr(cls, name), property) else name).offset


def _field(name: str, kind: Any, words: Sequence[str]) -> property:
    """An array or a reference, as Python sees it. What Python stores in a struct lives as long as the struct."""
    of_floats, items, kept = kind in (Vector, Matrix), typing.get_args(kind), f"_kept_{name}"

    def read(self: Struct) -> Any:
        address, *shape = [getattr(self, word) for word in words]
        # What is read outlives a later write to the field.
        owner = self, vars(self).get(kept)
        if of_floats:
            return _view(owner, address, shape, np.float64)
        if not shape:
            return borrowed(kind, address, owner)
        entries = _view(self, address, shape, np.int64).tolist()
        return entries if items[0] is int else [borrowed(items[0], each, owner) for each in entries]

    def write(self: Struct, value: Any) -> None:
        if items:
            entries = value if of_floats or items[0] is int else [_address(items[0], each) for each in value]
            array = np.ascontiguousarray(entries, np.float64 if of_floats else np.int64)
            if array.ndim != len(words) - 1:
                raise TypeError(f"{name} cannot hold an array of shape {array.shape}")
            stored, value = (array.__array_interface__["data"][0], *array.shape), (value, array)
        else:
            stored = (_address(kind, value),)
        for word, number in zip(words, stored, strict=True):
            setattr(self, word, number)
        vars(self)[kept] = value
        # A borrowed struct is a passing view, so the value is also left with the struct that it came from.
        holder = self
        while "_owner" in vars(holder):
            holder = vars(holder)["_owner"][0]
        if holder is not self:
            vars(holder)[f"{kept}_{ctypes.addressof(self)}"] = value

    return property(read, write)


def _address(kind: type[Struct], value: Any) -> int:
    if not isinstance(value, kind):
        raise TypeError(f"found {type(value).__name__}, expected {kind.__name__}")
    return ctypes.addressof(value)


def _view(owner: object, address: int, shape: Sequence[int], dtype: Any) -> NDArray[Any]:
    if not address:
        return np.zeros(shape, dtype)
    buffer = _Buffer.from_address(address)
    buffer.owner = owner
    return np.ndarray(shape, dtype, buffer)


def borrowed(cls: type[S], address: int, owner: Sequence[object]) -> S:
    """`owner` is the struct that leads to this one, then whatever else must stay alive."""
    if not address:
        raise ValueError(f"this {cls.__name__} has not been set")
    view = cls.from_address(address)
    vars(view)["_owner"] = owner
    return view


@struct
class Arena(Struct):
    """Owns every block that was allocated from it, until `release`."""

    last_block: int
    # The address and the size of what is left of the block that small requests share.
    spare: int
    spare_bytes: int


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


def add_rows(target: Vector, rows: Matrix, factors: Vector, stride: int) -> None:
    """target += factors[k * stride] * rows[k], for each row, over the length of `target`."""
    _only_compiled()


def add_chosen_rows(target: Vector, rows: Matrix, factors: Vector, chosen: list[int]) -> None:
    """target += factors[k] * rows[chosen[k]], for each choice, over the length of `target`."""
    _only_compiled()


def add_tile(target: Matrix, left: Matrix, right: Matrix, row: int, column: int) -> None:
    """target += left' right, over the rows of `right`, in the tile that starts here, as far as `target` reaches."""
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
