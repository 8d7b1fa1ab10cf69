"""Expressions as numbers. Arrays broadcast, and what is undefined is NaN or infinite, with no warning."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmpmas.problem.expression import (
    Constant,
    Control,
    Definition,
    Expression,
    Number,
    OfVectors,
    Operation,
    State,
    Time,
    children,
    fold,
    walk,
)
from hmpmas.problem.vectors import rearranged

# Times are taken in batches, so that no vector along them has more than this many numbers.
_AT_ONCE = 1_000_000
# An operator that gives its second operand where the first is at least 0, else its third.
CHOICE = "choice"


def _choose(test: Any, at_least_zero: Any, otherwise: Any) -> Any:
    return np.where(test >= 0, at_least_zero, otherwise)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "neg": operator.neg,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "abs": np.abs,
    # Of a run that stands still.
    "peak": operator.pos,
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "min": np.minimum,
    "max": np.maximum,
    CHOICE: _choose,
}


def _apply(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    if len(operands) == 1 or function is _choose:
        return function(*operands)
    return functools.reduce(function, operands)


def calculate(name: str, operands: Sequence[float]) -> float:
    """One operation on plain numbers."""
    with np.errstate(all="ignore"):
        return float(_apply(_FUNCTIONS[name], [np.float64(operand) for operand in operands]))


def value_of(node: Expression, operands: Sequence[Any]) -> Any:
    """One node, from its children's values at one point."""
    with np.errstate(all="ignore"):
        if isinstance(node, Operation):
            # Scalars go as in `calculate`, since NumPy may round a power of arrays otherwise.
            return np.asarray(_apply(_FUNCTIONS[node.operator], [np.asarray(x)[()] for x in operands]))
        return np.asarray(rearranged(node, operands, 0)) if isinstance(node, OfVectors) else operands[0]


class Evaluator:
    """Evaluates the same expressions at many points: `Evaluator(expressions)(t, states, controls)`.

    States and controls are given by name, as numbers or arrays. An expression that depends on no array comes
    back as a scalar. A vector has its entries along the first axis.
    """

    def __init__(self, expressions: Iterable[Expression]) -> None:
        roots = without_overflow(list(expressions))
        slots: dict[Expression, int] = {}
        self._constants: list[Any] = []
        self._variables: list[tuple[int, Time | State | Control]] = []
        self._steps: list[tuple[int, Operation | OfVectors, list[int]]] = []
        for node in walk(roots):
            if isinstance(node, Definition):
                slots[node] = slots[node.body]
                continue
            slot = slots[node] = len(self._constants)
            self._constants.append(np.float64(node.value) if isinstance(node, Constant) else None)
            if isinstance(node, Operation | OfVectors):
                self._steps.append((slot, node, [slots[x] for x in node.operands]))
            elif isinstance(node, Time | State | Control):
                self._variables.append((slot, node))
        self._results = [slots[root] for root in roots]
        self._vectors = [slot for slot, value in enumerate(self._constants) if isinstance(value, np.ndarray)]
        self.longest = max((len(getattr(node, "positions", ())) for _, node, _ in self._steps), default=0)
        self._has_vectors = bool(self._vectors) or any(
            type(node) is not Operation for _, node, _ in self._steps
        )

    def __call__(
        self, t: Any = 0.0, states: Mapping[str, Any] | None = None, controls: Mapping[str, Any] | None = None
    ) -> list[Any]:
        values = self._constants.copy()
        for slot, variable in self._variables:
            if isinstance(variable, Time):
                value = t
            else:
                value = ((states if isinstance(variable, State) else controls) or {})[variable.name]
            # Python's own numbers raise on 1/0, and turn complex on a negative base.
            values[slot] = np.float64(value) if isinstance(value, int | float) else value
        depth = (
            max((np.ndim(values[slot]) for slot, _ in self._variables), default=0) if self._has_vectors else 0
        )
        for slot in self._vectors:
            values[slot] = values[slot].reshape(-1, *[1] * depth)
        with np.errstate(all="ignore"):
            for slot, node, operands in self._steps:
                parts = [values[operand] for operand in operands]
                if type(node) is Operation:
                    values[slot] = _apply(_FUNCTIONS[node.operator], parts)
                else:
                    values[slot] = rearranged(node, parts, depth)  # type: ignore[arg-type]
        return [values[slot] for slot in self._results]


def evaluate(
    expressions: Iterable[Expression],
    t: Any = 0.0,
    states: Mapping[str, Any] | None = None,
    controls: Mapping[str, Any] | None = None,
) -> list[Any]:
    """The value of each expression at one point, or along arrays of points."""
    return Evaluator(expressions)(t, states, controls)


def along(
    expressions: Iterable[Expression], t: NDArray[Any], states: Mapping[str, Any], controls: Mapping[str, Any]
) -> NDArray[np.float64]:
    """A row for each expression and a column for each time."""
    roots = list(expressions)
    evaluator, rows = Evaluator(roots), np.empty((len(roots), len(t)))
    batch = max(_AT_ONCE // max(evaluator.longest, 1), 1)
    for first in range(0, len(t), batch):
        times = slice(first, first + batch)
        given = (
            {name: x[times] if np.ndim(x) else x for name, x in own.items()} for own in (states, controls)
        )
        for row, values in zip(rows, evaluator(t[times], *given), strict=True):
            row[times] = values
    return rows


def without_overflow(roots: Sequence[Expression]) -> list[Expression]:
    """The same functions, written so that an `exp` in a denominator, a logarithm or a power cannot overflow.

    Such a sum or product is carried as mantissa * exp(shift), and the shifts cancel before `exp` is taken. Every
    shift gives the same function, so derivatives are right where the choice of shift changes, too. An expression
    with no such part comes back as it is.
    """
    if not any(type(node) is Operation and node.operator == "exp" for node in walk(roots)):
        return list(roots)
    return [form.plain for form in fold(roots, _rewrite)]


_ZERO, _HALF, _ONE = Number(0.0), Number(0.5), Number(1.0)


@dataclass(frozen=True, slots=True)
class _Form:
    """One value in two ways: `plain`, and `mantissa * exp(shift)`. With no `exp` to carry, `shift` is `_ZERO`."""

    plain: Expression
    mantissa: Expression
    shift: Expression = _ZERO
    varies: bool = True
    # Whether an `exp` went into a denominator, so that another factor's overflow may cancel against it.
    divided: bool = False


def _rewrite(node: Expression, parts: list[_Form]) -> _Form:
    operands = tuple(part.plain for part in parts)
    unchanged = operands == children(node)
    if isinstance(node, Definition):
        (body,) = parts
        return _Form(node if unchanged else body.plain, body.mantissa, body.shift, body.varies, body.divided)
    varies = any(part.varies for part in parts)
    if isinstance(node, OfVectors):
        rebuilt = node if unchanged else replace(node, operands=operands)  # type: ignore[arg-type]
        return _Form(rebuilt, rebuilt, varies=varies)
    if not isinstance(node, Operation):
        return _Form(node, node, varies=not isinstance(node, Constant))
    plain = node if unchanged else Operation(node.operator, operands)
    if node.operator == "exp" and varies:
        return _Form(plain, _ONE, operands[0])
    carried = _carry(plain, parts) if any(part.shift is not _ZERO for part in parts) else None
    return carried or _Form(plain, plain, varies=varies)


def _carry(plain: Operation, parts: list[_Form]) -> _Form | None:
    """The form of an operation on something with a shift, or None if the shift cannot pass through it."""
    first, last, divided = parts[0], parts[-1], any(part.divided for part in parts)
    match plain.operator:
        case "neg":
            return _Form(plain, _operation("neg", first.mantissa), first.shift, divided=divided)
        case "+":
            # Terms with no shift go first, so that two shifts of -inf are never compared.
            terms = [(p.mantissa, p.shift) for p in sorted(parts, key=lambda p: p.shift is not _ZERO)]
            return _Form(plain, *functools.reduce(_add_shifted, terms), divided=divided)
        case "*":
            mantissa, shift = _product(*(p.mantissa for p in parts)), _sum(*(p.shift for p in parts))
            cancels = divided and sum(part.shift is not _ZERO for part in parts) > 1
            return _joined(mantissa, shift) if cancels else _Form(plain, mantissa, shift, divided=divided)
        case "/":
            mantissa = _operation("/", first.mantissa, last.mantissa)
            if last.shift is _ZERO:
                return _Form(plain, mantissa, first.shift, divided=divided)
            return _joined(mantissa, _difference(first.shift, last.shift))
        case "^" if first.shift is not _ZERO:
            mantissa, shift = _operation("^", first.mantissa, last.plain), _product(last.plain, first.shift)
            # Such a power overflows whenever its base does.
            grows = isinstance(last.plain, Number) and last.plain.value >= 1
            return _Form(plain, mantissa, shift, divided=divided) if grows else _joined(mantissa, shift)
        case "sqrt":
            return _joined(_operation("sqrt", first.mantissa), _product(_HALF, first.shift))
        case "log":
            value = _sum(_operation("log", first.mantissa), first.shift)
            return _Form(value, value)
    return None


def _joined(mantissa: Expression, shift: Expression) -> _Form:
    return _Form(_product(mantissa, _operation("exp", shift)), mantissa, shift, divided=True)


def _add_shifted(
    left: tuple[Expression, Expression], right: tuple[Expression, Expression]
) -> tuple[Expression, Expression]:
    """The sum takes the larger shift. The term that has it is left alone, for that shift may be infinite."""
    (a, a_shift), (b, b_shift) = left, right
    if a_shift is b_shift:
        return _sum(a, b), a_shift
    lead = _difference(a_shift, b_shift)
    a_share = _operation("exp", _operation(CHOICE, lead, _ZERO, lead))
    b_share = _operation("exp", _operation(CHOICE, lead, _operation("neg", lead), _ZERO))
    return _sum(_product(a, a_share), _product(b, b_share)), _operation(CHOICE, lead, a_shift, b_shift)


def _operation(name: str, *operands: Expression) -> Operation:
    return Operation(name, operands)


def _sum(*terms: Expression) -> Expression:
    kept = [term for term in terms if term is not _ZERO] or [_ZERO]
    return kept[0] if len(kept) == 1 else _operation("+", *kept)


def _difference(left: Expression, right: Expression) -> Expression:
    return left if right is _ZERO else _sum(left, _operation("neg", right))


def _product(*factors: Expression) -> Expression:
    kept = [factor for factor in factors if factor is not _ONE] or [_ONE]
    return kept[0] if len(kept) == 1 else _operation("*", *kept)
