"""Compiled functions against the same functions run by Python, and built-in functions against NumPy."""

from __future__ import annotations

import gc
import itertools
import math
import weakref
from enum import IntEnum

import casadi as ca
import numpy as np
import pytest

from hmpmas.jit.language import (
    Arena,
    Kernel,
    Matrix,
    Struct,
    Vector,
    add_scaled,
    add_tile,
    call_python,
    compiled,
    copy,
    dot,
    duplicate,
    fill,
    flat,
    matrix,
    new,
    new_list,
    release,
    shaped,
    struct,
    vector,
)
from hmpmas.jit.library import Library
from hmpmas.model.instructions import compile_kernels
from hmpmas.model.lowering import body_of

LAST, HALF, ALWAYS = -1, 0.5, True
INTEGERS = [-7, -6, -3, -1, 0, 1, 2, 3, 6, 7, 2**31 + 1]
FINITE = [-2.5, -1.0, -0.0, 0.0, 0.3, 1.0, 2.0, 7.5, 1e15]
REALS = [*FINITE, math.inf, -math.inf, math.nan]


class Colour(IntEnum):
    RED = 3


@struct
class Item(Struct):
    weight: float
    values: Vector


@struct
class Box(Struct):
    flag: bool
    other_flag: bool
    count: int
    real: float
    out: Vector
    values: Vector
    table: Matrix
    numbers: list[int]
    item: Item
    items: list[Item]
    kernel: Kernel


@compiled
def integer_arithmetic(box: Box, a: int, b: int) -> None:
    out = box.out
    out[0], out[1], out[2], out[3] = a + b, a - b, a * b, -a
    out[4], out[5], out[6], out[7] = abs(a), min(a, b), max(a, b, 2), float(a) + int(b) + math.ceil(a)
    out[8], out[9], out[10], out[11] = a // 2, a % 4, a // -3, a % -3
    if b != 0:
        out[12], out[13], out[14] = a // b, a % b, a / b
        a //= b
        a %= 5
        out[15] = a**2


@compiled
def real_arithmetic(box: Box, a: float, b: float) -> None:
    out = box.out
    out[0], out[1], out[2], out[3], out[4] = a + b, a - b, a * b, a / b, -a
    out[5], out[6], out[7], out[8] = abs(a), min(a, b), max(a, b), min(1, a, b)
    out[9], out[10], out[11] = a**2, abs(a) ** b, a**-1
    out[12] = math.isfinite(a)
    if a > 0:
        out[13], out[14] = math.sqrt(a), math.log(a)
    if math.isfinite(a):
        out[15], out[16] = int(a), math.ceil(a)
    out[17] = Colour.RED * HALF + math.pi if ALWAYS else math.inf


@compiled
def comparisons(box: Box, a: float, b: float) -> None:
    out = box.out
    out[0], out[1], out[2], out[3], out[4], out[5] = a < b, a <= b, a > b, a >= b, a == b, a != b
    out[6], out[7], out[8] = not a < b, -1 < a <= b < 2, a > 0 and b > 0 and a != b
    out[9], out[10] = a > 0 or b > 0 or a == b, a if a > b else 2


@compiled
def integer_comparisons(box: Box, a: int, b: int) -> None:
    out = box.out
    out[0], out[1], out[2], out[3], out[4], out[5] = a < b, a <= b, a > b, a >= b, a == b, a != b
    out[6] = a < HALF * b


@compiled
def truth_values(box: Box, a: bool, b: bool) -> None:
    out = box.out
    out[0], out[1], out[2], out[3], out[4], out[5] = a, a + b, a - b, -a, a * HALF, a / 2
    out[6], out[7], out[8], out[9], out[10] = a == b, a < b, max(a, b), abs(a), a and 2.5
    box.flag, box.count, box.real = a or b, a, b
    box.numbers = box.numbers
    out[11] = box.flag


@compiled
def tick(box: Box, digit: int) -> int:
    box.count = 10 * box.count + digit
    return digit


@compiled
def weighted(first: int, second: float = 2, *, third: int = -1) -> float:
    return first + 10 * second + 100 * third


@compiled
def order_of_evaluation(box: Box, a: int, b: int) -> None:
    box.out[0] = tick(box, 1) < a < tick(box, 2) + b < tick(box, 3)
    box.out[1] = a > 0 and tick(box, 4) > b
    box.out[2] = a > 0 or tick(box, 5) > b
    box.out[3] = tick(box, 6) if a > b else tick(box, 7)
    box.out[tick(box, 4)] = weighted(third=tick(box, 8), first=tick(box, 9))
    box.out[tick(box, 5)] += weighted(tick(box, 1))
    box.count += tick(box, 2)


@compiled
def halves(a: int) -> tuple[int, tuple[float, bool]]:
    return a // 2, (a / 2, a % 2 == 0)


@compiled
def fibonacci(n: int) -> int:
    if n < 2:
        return n
    return fibonacci(n - 1) + fibonacci(n - 2)


@compiled
def assignments(box: Box, a: int, b: int) -> None:
    """A docstring is passed over."""
    a, b = b, a
    whole, (exact, even) = halves(a)
    pair = halves(b)
    _, (other, _) = pair
    box.real = first = box.out[0] = exact
    box.real *= 2
    box.real /= 4
    box.real -= other
    first **= 2
    if a > b:
        sign = 1
    elif a == b:
        pass
        return
    else:
        sign = -1
    box.out[1], box.out[2], box.out[3], box.out[4], box.out[5] = whole, even, first, sign, fibonacci(b % 9)


@compiled
def first_multiple(start: int, of: int) -> int:
    while True:
        if start % of == 0:
            return start
        start += 1


@compiled
def loops(box: Box, a: int, b: int) -> None:
    out, i, stop = box.out, -99, min(b, 9)
    for i in range(min(a, 9), stop):
        stop -= 1
        out[0] = 2 * out[0] + i
    out[1] = i
    for i in reversed(range(min(a, 9), min(b, 9))):
        out[2] = 2 * out[2] + i
        i += 3
    out[3] = i
    for i in range(5):
        if i == a:
            continue
        for j in reversed(range(4)):
            if j == b:
                break
            out[4] += i * j
        if i == b:
            break
    while stop > 0:
        stop -= 1
        if stop == a:
            continue
        out[5] += stop
    while True:
        found = first_multiple(a, 5)
        break
    for _ in range(3):
        out[6] += found


@compiled
def array_loops(box: Box, a: int) -> None:
    out = box.out
    for value in box.values[a:]:
        out[0] = 2 * out[0] + value
    for value in reversed(box.values[:a]):
        out[1] = 2 * out[1] + value
    for i, number in enumerate(box.numbers):
        out[2] += i * number
    for i, row in enumerate(box.table[a:]):
        row[i] = len(row)
    for item in reversed(box.items[a:]):
        item.weight += out[3]
        out[3] += item.weight
    for i, value in enumerate(box.values[:-1]):
        box.values[i + 1] += value


@compiled
def indices(box: Box, a: int) -> None:
    out, values, table = box.out, box.values, box.table
    out[0], out[1], out[2], out[3], out[4] = values[a], values[-1], values[-a], values[-1 - a], values[LAST]
    out[5], out[6], out[7], out[8] = len(values[-a:]), len(values[:-a]), len(values[a:-1]), len(values[:])
    out[9], out[10], out[11], out[12] = table[a, 1], table[-1, -2], table[a][a], table[1:][-1][1:3][1]
    out[13], out[14], out[15] = len(table), table.shape[1], len(table[:a])
    out[16], out[17] = box.numbers[1:][-a], box.items[a].weight + box.item.weight
    table[a, -1], values[1:][a] = values[1:][a], table[a, -1]
    table[-a][0] += 1
    box.values, box.table, box.item = table[a], table[a:], box.items[-1]


def pairs(values):
    return list(itertools.product(values, repeat=2))


CASES = {
    integer_arithmetic: pairs(INTEGERS),
    real_arithmetic: pairs(map(np.float64, REALS)),
    comparisons: pairs(REALS),
    integer_comparisons: pairs(INTEGERS),
    truth_values: pairs([False, True]),
    order_of_evaluation: pairs(INTEGERS),
    assignments: pairs(INTEGERS[:-1]),
    loops: pairs(INTEGERS),
    array_loops: [(a,) for a in range(4)],
    indices: [(a,) for a in range(4)],
}


@compiled
def whole_arrays(box: Box, length: int) -> float:
    table = box.table
    fill(table[0][:length], 2)
    copy(table[1], box.values[:length])
    add_scaled(table[2], -1.5, box.values[:length])
    copy(table[3], table[3][1 : length + 1])
    return dot(box.values[:length], table[4])


@compiled
def build(arena: Arena, count: int) -> Box:
    box = new(arena, Box)
    box.table, box.numbers, box.items = (
        matrix(arena, count, 2),
        new_list(arena, int, count),
        new_list(arena, Item, count),
    )
    box.out = vector(arena, count)
    for i in range(count):
        box.table[i, 1], box.items[i] = i, new(arena, Item)
        box.numbers[i] -= i
        box.items[i].values = duplicate(arena, box.table[i])
    box.values = flat(shaped(flat(box.table), 2, 2))
    return box


@compiled
def free(arena: Arena) -> None:
    release(arena)


@compiled
def wipe(item: Item) -> None:
    fill(item.values, 0)


@compiled
def tile(box: Box, rows: int, columns: int, row: int, column: int) -> None:
    add_tile(shaped(box.out, rows, columns), box.table, shaped(box.values, len(box.table), 12), row, column)


@compiled
def run_kernel(box: Box) -> None:
    box.kernel(box.values, box.table[0], box.table[1], box.out)


@compiled
def call_twice(box: Box, function: int) -> None:
    box.flag = call_python(function)
    box.other_flag = call_python(function)


@compiled
def truncated(value: float) -> int:
    return int(value)


@compiled
def differ(a: bool, b: bool) -> bool:
    return a != b


@pytest.fixture(scope="module", params=["", "checked"])
def library(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HMPMAS_CHECK_BOUNDS", request.param)
        return Library(
            [*CASES, whole_arrays, build, free, wipe, tile, run_kernel, call_twice, truncated, differ]
        )


def filled_box():
    rng, box = np.random.default_rng(0), Box()
    box.out, box.values, box.table = np.zeros(20), rng.normal(size=6), rng.normal(size=(4, 5))
    box.numbers, box.item = [3, -1, 4, 2**40, 5], Item(weight=9)
    box.items = [Item(weight=weight) for weight in rng.normal(size=4)]
    return box


def contents(box):
    weights = [item.weight for item in (box.item, *box.items)]
    return [box.flag, box.other_flag, box.count, box.numbers], [
        box.real,
        *box.out,
        *box.values,
        *box.table.flat,
        *weights,
    ]


@pytest.mark.parametrize("function", CASES, ids=lambda function: function.__name__)
def test_compiled_code_does_what_python_does(library, function):
    for arguments in CASES[function]:
        ours, pythons = filled_box(), filled_box()
        library[function](ours, *arguments)
        with np.errstate(all="ignore"):
            function(pythons, *arguments)
        (exact, reals), (expected_exact, expected_reals) = contents(ours), contents(pythons)
        assert exact == expected_exact, arguments
        np.testing.assert_allclose(reals, expected_reals, rtol=1e-15, err_msg=str(arguments))


@pytest.mark.parametrize("length", range(11))
def test_whole_array_functions_equal_numpy(library, length):
    rng, box = np.random.default_rng(length), Box()
    values, table = rng.normal(size=12), rng.normal(size=(5, 12))
    box.values, box.table = values.copy(), table.copy()
    assert library[whole_arrays](box, length) == pytest.approx(values[:length] @ table[4, :length], abs=1e-14)
    table[0, :length], table[1, :length], table[3, :length] = 2, values[:length], table[3, 1 : length + 1]
    table[2, :length] -= 1.5 * values[:length]
    np.testing.assert_allclose(box.table, table, atol=1e-15, rtol=0)


@pytest.mark.parametrize("count", [0, 1, 5])
@pytest.mark.parametrize(("rows", "columns", "row", "column"), [(1, 1, 0, 0), (9, 12, 1, 2), (9, 11, 6, 8)])
def test_a_tile_of_a_product_equals_numpy_and_changes_nothing_else(
    library, count, rows, columns, row, column
):
    rng, box = np.random.default_rng(0), Box()
    expected, left, right = rng.normal(size=120), rng.normal(size=(count, 10)), rng.normal(size=(count, 12))
    box.out, box.table, box.values = expected.copy(), left, right.ravel()
    library[tile](box, rows, columns, row, column)
    part = np.s_[row : row + 6, column : column + 8]
    expected[: rows * columns].reshape(rows, columns)[part] += (left.T @ right)[:rows, :columns][part]
    np.testing.assert_allclose(box.out, expected, atol=1e-14, rtol=0)


def test_numbers_pass_both_ways_and_int_saturates(library):
    assert [library[differ](a, b) for a, b in pairs([False, True])] == [False, True, True, False]
    found = [library[truncated](x) for x in (-(2.0**62), math.inf, -1e300, math.nan)]
    assert found == [-(2**62), 2**63 - 1, -(2**63), 0]


def test_a_kernel_gets_its_four_arrays(library):
    a, b, c = (ca.SX.sym(name, 5) for name in "abc")
    box = filled_box()
    _code, (box.kernel,) = compile_kernels([body_of(ca.Function("f", [a, b, c], [a - b / c]))])
    library[run_kernel](box)
    np.testing.assert_array_equal(box.out[:5], box.values[:5] - box.table[0] / box.table[1])


def test_python_is_called_until_it_raises(library):
    box, calls = Box(), []

    def listen():
        calls.append(1)
        if len(calls) > 2:
            raise LookupError("enough")

    library[call_twice](box, id(listen))
    assert (len(calls), box.flag, box.other_flag) == (2, True, True)
    with pytest.raises(LookupError, match="enough"):
        library[call_twice](box, id(listen))
    assert (len(calls), box.flag, box.other_flag) == (3, False, False)


def test_fields_start_at_zero_and_round_trip():
    box = Box()
    assert (box.flag, box.count, box.real, box.numbers, box.items) == (False, 0, 0, [], [])
    assert (box.values.shape, box.table.shape) == ((0,), (0, 0))
    with pytest.raises(ValueError, match="not been set"):
        _ = box.item
    box.flag, box.count, box.real, box.numbers = True, -(2**63), 0.1, [2**63 - 1, -1]
    box.values, box.table = np.arange(6)[::2], np.arange(6.0).reshape(2, 3).T
    assert (box.flag, box.other_flag, box.count, box.real) == (True, False, -(2**63), 0.1)
    assert (box.numbers, box.values.tolist()) == ([2**63 - 1, -1], [0, 2, 4])
    assert box.table.tolist() == [[0, 3], [1, 4], [2, 5]]


@pytest.mark.parametrize(
    ("field", "value"), [("values", np.eye(2)), ("table", [1.0]), ("item", Box()), ("items", [Box()])]
)
def test_a_field_refuses_another_type(field, value):
    with pytest.raises(TypeError):
        setattr(Box(), field, value)


@pytest.mark.parametrize("kind", [str, tuple[int, int], list[float]])
def test_a_struct_refuses_a_field_that_it_cannot_lay_out(kind):
    with pytest.raises(TypeError, match="cannot hold"):
        struct(type("Odd", (Struct,), {"__annotations__": {"field": kind}}))


@pytest.mark.parametrize(
    "view", [lambda box: box.table[1:], lambda box: box.items[2].values, lambda box: box.items[0]]
)
def test_a_view_keeps_its_arena_alive(library, view):
    released = []

    class Memory(Arena):
        def __del__(self):
            library[free](self)
            released.append(self.last_block)

    box = library[build](Memory(), 3)
    assert (box.table.tolist(), box.values.tolist()) == ([[0, 0], [0, 1], [0, 2]], [0, 0, 0, 1])
    assert (box.numbers, box.out.tolist(), box.count) == ([0, -1, -2], [0, 0, 0], 0)
    box.table[2, 1] = 7
    assert [item.values.tolist() for item in box.items] == [[0, 0], [0, 1], [0, 2]]
    kept = view(box)
    del box
    gc.collect()
    assert not released
    del kept
    assert released == [0]


def test_a_finaliser_runs_compiled_code_when_a_struct_is_dropped(library):
    dying = type("Dying", (Item,), {"__del__": library.finaliser(wipe)})
    item, values = dying(), np.ones(3)
    item.values = values
    assert values.all()
    del item
    assert not values.any()


def test_an_array_lives_while_a_struct_or_a_view_points_to_it():
    box, first, second = filled_box(), np.ones(3), np.ones(3)
    alive = [weakref.ref(first), weakref.ref(second)]
    box.values, box.items[1].values = first, second
    view, box.values = box.values, np.zeros(3)
    del first, second
    assert all(each() is not None for each in alive)
    del box, view
    assert all(each() is None for each in alive)
