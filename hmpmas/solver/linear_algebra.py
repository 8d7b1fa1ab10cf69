"""Small dense linear algebra, in place."""

from __future__ import annotations

from hmpmas.jit.language import TILE_COLUMNS, TILE_ROWS, Matrix, Vector, add_scaled, add_tile, compiled, dot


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
    """To the lower triangle. The rest is left in any state."""
    for i, row in enumerate(lower):
        if left[i] != 0:
            add_scaled(row, factor * left[i], right[: min(padded(i + 1), len(right))])


@compiled
def padded(columns: int) -> int:
    """Rows of whole tiles stay aligned in memory, which about doubles the speed of small products."""
    return (columns + TILE_COLUMNS - 1) // TILE_COLUMNS * TILE_COLUMNS


@compiled
def add_product(target: Matrix, left: Matrix, right: Matrix, lower: bool) -> None:
    """Add left' right, over the rows of `right`. If only the `lower` triangle counts, the rest is left in any state."""
    column = 0
    while column < target.shape[1]:
        row = column if lower else 0
        while row < len(target):
            add_tile(target, left, right, row, column)
            row += TILE_ROWS
        column += TILE_COLUMNS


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
