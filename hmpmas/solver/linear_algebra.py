"""Small dense linear algebra, in place."""

from __future__ import annotations

from hmpmas.jit.language import Matrix, Vector, add_rows, add_scaled, compiled, dot, flat

# `add_rows` takes this many columns at once.
_LANES = 8


@compiled
def factorise_lu(table: Matrix, pivots: list[int]) -> bool:
    """With row exchanges. False if the matrix is singular."""
    size = len(table)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(table[i, k]) > abs(table[best, k]):
                best = i
        pivots[k] = best
        if not abs(table[best, k]) > 0:
            return False
        if best != k:
            for j in range(size):
                table[k, j], table[best, j] = table[best, j], table[k, j]
        for i in range(k + 1, size):
            if table[i, k] != 0:
                table[i, k] /= table[k, k]
                add_scaled(table[i][k + 1 :], -table[i, k], table[k][k + 1 :])
    return True


@compiled
def solve_lu(table: Matrix, pivots: list[int], right: Vector) -> None:
    for k in range(len(table)):
        right[k], right[pivots[k]] = right[pivots[k]], right[k]
        right[k] -= dot(table[k][:k], right)
    for k in reversed(range(len(table))):
        right[k] = (right[k] - dot(table[k][k + 1 :], right[k + 1 :])) / table[k, k]


@compiled
def solve_lu_transposed(table: Matrix, pivots: list[int], right: Vector) -> None:
    for k in range(len(table)):
        right[k] /= table[k, k]
        add_scaled(right[k + 1 :], -right[k], table[k][k + 1 :])
    for k in reversed(range(len(table))):
        add_scaled(right, -right[k], table[k][:k])
    for k in reversed(range(len(table))):
        right[k], right[pivots[k]] = right[pivots[k]], right[k]


@compiled
def add_outer(lower: Matrix, factor: float, left: Vector, right: Vector) -> None:
    """To the lower triangle."""
    for i, entry in enumerate(left):
        if entry != 0:
            add_scaled(lower[i], factor * entry, right[: i + 1])


@compiled
def add_lower_product(lower: Matrix, left: Matrix, right: Matrix) -> None:
    """Add left' right, over the rows of `right`, to the lower triangle. Some entries above it change too."""
    width = len(lower)
    for i in range(width if len(right) > 0 else 0):
        add_rows(lower[i][: min(i // _LANES * _LANES + _LANES, width)], right, flat(left)[i:], width)


@compiled
def largest(values: Vector) -> float:
    """Of the magnitudes."""
    found = 0.0
    for value in values:
        found = max(found, abs(value))
    return found


@compiled
def total(values: Vector) -> float:
    found = 0.0
    for value in values:
        found += value
    return found


@compiled
def clipped(value: float, lower: float, upper: float) -> float:
    return min(max(value, lower), upper)
