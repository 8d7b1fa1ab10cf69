"""What it takes to build and differentiate a model: in CasADi's scalars, or in loops over members."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from hmpmas.problem.expression import Positions

if TYPE_CHECKING:
    from hmpmas.model.instructions import Body

# A column of an algebra's own kind. It has Python's arithmetic, in which a column of one entry stands for any length.
Column = Any


class Algebra(Protocol):
    """`symbols` is a symbol or a stack of them."""

    def symbol(self, size: int) -> Column: ...

    def constant(self, values: Any) -> Column: ...

    def size(self, column: Column) -> int: ...

    def stack(self, parts: Iterable[Column]) -> Column: ...

    def take(self, column: Column, positions: Positions | Sequence[int]) -> Column: ...

    def total(self, column: Column, positions: Positions, size: int) -> Column: ...

    def lookup(self, time: Column, times: Any, rows: Any) -> Column:
        """As the expressions' `Lookup`."""

    def apply(self, operator: str, *operands: Column | float) -> Column:
        """An operator of the expressions with one or two operands, `choice`, or `is_zero`."""

    def gradient(self, outputs: Column, weights: Column, symbols: Column) -> Column: ...

    def along(self, output: Column, symbols: Column, direction: Column) -> Column:
        """The slope of one output."""

    def jacobian(self, outputs: Column, symbols: Column) -> tuple[list[int], list[int], Column]:
        """Where each row's entries start, their columns, and the entries."""

    def hessian(
        self, outputs: Column, weights: Column, symbols: Column
    ) -> tuple[list[int], list[int], Column]: ...

    def curvature(self, outputs: Column, weights: Column, symbols: Column) -> tuple[Column, list[bool]]:
        """The Hessian's diagonal, and whether each of its entries is always 0."""

    def dependent(self, outputs: Column, symbols: Column) -> list[bool]:
        """For each output."""

    def depends(self, outputs: Column, symbols: Column) -> bool: ...

    def reached(self, outputs: Column, symbols: Column) -> list[bool]:
        """For each entry of the symbols, whether any output depends on it."""

    def is_quadratic(self, outputs: Column, symbols: Column) -> bool: ...

    def operations(self, outputs: Column) -> int: ...

    def body(self, inputs: Sequence[Column], answer: Column) -> Body: ...
