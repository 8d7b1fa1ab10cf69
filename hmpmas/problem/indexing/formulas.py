"""A formula with subscripts and sums as a `Tensor`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from hmpmas.problem.breaks import test_of
from hmpmas.problem.evaluate import CHOICE
from hmpmas.problem.expression import Expression, Number, Parameter, Radius, Stack, Values
from hmpmas.problem.indexing.groups import Slot
from hmpmas.problem.indexing.members import shifted
from hmpmas.problem.indexing.tensors import Factor, Indices, Tensor
from hmpmas.problem.ledger import Ledger
from hmpmas.problem.mistakes import Mistake, listing, quote, suggestion
from hmpmas.problem.syntax import COMPARISONS, REDUCTIONS, Formula, Opening, Reference, Size

_ONE = Tensor(Number(1.0))


def whole(ledger: Ledger, name: str, node: Expression) -> Tensor:
    """All members of a name, under indices that no user can type. A scalar stands for each of them."""
    shape = ledger.groups.shape(name)
    indices = tuple(f"{group}#{shape[:place].count(group)}" for place, group in enumerate(shape))
    if node not in ledger.tensors.lengths:
        node = ledger.tensors.take(node, np.arange(ledger.tensors.count(indices)))
    return Tensor(node, indices, ledger.places.get(node))


def tensor_of(
    ledger: Ledger, formula: Formula, named: Mapping[str, Expression], bound: Indices, is_instant: bool
) -> Tensor:
    """`named` lacks the names that are indices. `bound` are those of the left side. Raises `Mistake`."""
    return _Reader(ledger, formula, named, bound, is_instant).read()


class _Reader:
    """The stack holds products that are not yet multiplied out, since a sum may do that in a better order."""

    def __init__(
        self,
        ledger: Ledger,
        formula: Formula,
        named: Mapping[str, Expression],
        bound: Indices,
        is_instant: bool,
    ) -> None:
        self.ledger, self.groups, self.tensors = ledger, ledger.groups, ledger.tensors
        self.formula, self.named, self.is_instant = formula, named, is_instant
        # The indices of the left side, and then those of each sum that is open.
        self.bound = [bound]
        self.stack: list[list[Factor]] = []

    def read(self) -> Tensor:
        for step in self.formula.steps:
            if isinstance(step, Opening):
                self.open(step)
            elif isinstance(step, tuple):
                operands, self.stack = self.stack[-step[1] :], self.stack[: -step[1]]
                self.stack.append(self.operate(step[0], operands))
            else:
                self.stack.append([Factor(self.leaf(step))])
        return self.multiplied(self.stack[0])

    def multiplied(self, factors: Sequence[Factor]) -> Tensor:
        return self.tensors.product(factors, _ONE)

    def is_bound(self, index: str) -> bool:
        return any(index in own for own in self.bound)

    def open(self, opening: Opening) -> None:
        words = [shifted(subscript)[0] for subscript in opening.subscripts]
        words += [name for name in opening.names if name not in self.named]
        self.bound.append(
            tuple(x for x in dict.fromkeys(words) if x in self.groups.indices and not self.is_bound(x))
        )

    def leaf(self, step: Number | str | Reference | Size) -> Tensor:
        if isinstance(step, Number):
            return Tensor(step)
        if isinstance(step, Size):
            if step.group not in self.groups.indices:
                fix = suggestion(step.group, self.groups.written, "name it under `groups`")
                raise Mistake(f"{quote(step.group)} in size()", "a group", fix)
            return Tensor(Number(float(self.groups.size(step.group))))
        if isinstance(step, Reference):
            return self.reference(step)
        if step not in self.named:
            self.check_bound(step)
            count = self.groups.size(step)
            return Tensor(self.tensors.vector(Values(np.arange(1.0, count + 1)), count), (step,))
        if not (shape := self.groups.shape(step)):
            return Tensor(self.named[step])
        if len(self.bound) == 1:
            indices = [next((x for x in self.bound[0] if self.groups.indices[x] == g), g) for g in shape]
            written = f"{step}[{', '.join(indices)}]"
            fix = f"write {quote(written)} for one member, or {quote(f'sum({step})')} for the total"
            raise self.mistake(f"{quote(step)} with no index", quote(written), fix)
        return whole(self.ledger, step, self.named[step])

    def reference(self, step: Reference) -> Tensor:
        pattern = self.groups.pattern(step.name, self.groups.shape(step.name), step.subscripts)
        for slot in pattern:
            self.check_bound(slot.name)
        return self.tensors.subscripted(whole(self.ledger, step.name, self.named[step.name]), pattern)

    def check_bound(self, index: str | None) -> None:
        if index and not self.is_bound(index):
            fix = f"put it inside sum(...), or on the left, as in {quote(f'name[{index}]: ...')}"
            raise self.mistake(f"the loose index {quote(index)}", "one that is on the left or summed", fix)

    def operate(self, operator: str, operands: Sequence[list[Factor]]) -> list[Factor]:
        if operator == "*":
            return [factor for factors in operands for factor in factors]
        if operator == "/":
            return [*operands[0], Factor(self.multiplied(operands[1]), divides=True)]
        if operator in COMPARISONS:
            left, right = map(self.multiplied, operands)
            return [Factor(test_of(self.ledger, operator, left, right, self.is_instant, self.formula.text))]
        operator = {"and": "min", "if": CHOICE}.get(operator, operator)
        if operator in REDUCTIONS and len(operands) == 1:
            return self.reduce(operator, operands[0])
        return [Factor(self.tensors.combine(operator, [self.multiplied(each) for each in operands]))]

    def reduce(self, name: str, factors: list[Factor]) -> list[Factor]:
        over = self.bound.pop()
        sets = {tensor.indices for tensor, _ in factors if tensor.indices}
        if bare := [indices for indices in sets if any("#" in index for index in indices)]:
            if len(sets) > 1 or over or not all("#" in index for index in bare[0]):
                fix = "give each name its indices, as in sum(C[a, b] * I[b])"
                raise self.mistake(
                    f"names with and without indices in {name}()", "indices on all of them", fix
                )
            over = bare[0]
        if name == "spectral_radius" and len(over) < 2:
            # It can only mean the whole matrix, though the left side have one of these indices.
            over = tuple(dict.fromkeys(index for tensor, _ in factors for index in tensor.indices))
        if not over and name in ("min", "max") and not sets:
            over_time = "peak(x)" if name == "max" else "-peak(-x)"
            fix = f"write {name}(a, b); over the whole run, write `terminal_cost: {over_time}`, or constrain x itself"
            raise self.mistake(f"{quote(name)} with 1 argument", "two or more", fix)
        if not over:
            fix = (
                "an index of the left side is not summed: use another one, as in `x[a]: sum(C[a, b] * I[b])`"
            )
            fix = fix if sets else f"write {name}(I[a]) for the members of a group"
            raise self.mistake(f"{name}() with no index to run over", "one that is not yet bound", fix)
        if name == "sum":
            return self.tensors.summed(factors, over, _ONE)
        tensor = self.multiplied(factors)
        return [
            Factor(
                self.radius(tensor, over)
                if name == "spectral_radius"
                else self.tensors.extreme(name, tensor, over)
            )
        ]

    def radius(self, tensor: Tensor, over: Indices) -> Tensor:
        """Each is a parameter with no key, so that a kernel is handed its value."""
        if len(over) != 2 or len({self.groups.indices[x.partition("#")[0]] for x in over}) != 1:
            raise self.mistake(f"spectral_radius() over {listing(over)}", "two indices of one group", "")
        if self.ledger.array(tensor.node) is None:
            raise self.mistake("spectral_radius() of what changes during the run", "parameters only", "")
        kept = tuple(index for index in tensor.indices if index not in over)
        size, radii = self.tensors.count(over[:1]), []
        for member in np.ndindex(*self.tensors.sizes(kept)):
            fixed = dict(zip(kept, member, strict=True))
            pattern = tuple(Slot(None, fixed[x]) if x in fixed else Slot(x, 0) for x in tensor.indices)
            matrix = self.tensors.subscripted(tensor, pattern)
            body = Radius(
                (matrix.node,), np.arange(size * size) if matrix.places is None else matrix.places, size
            )
            radii.append(Parameter("spectral_radius", "", body, float(self.ledger.array(body))))
        return (
            Tensor(self.tensors.vector(Stack(tuple(radii)), len(radii)), kept) if kept else Tensor(radii[0])
        )

    def mistake(self, found: str, expected: str, fix: str) -> Mistake:
        return Mistake(f"{found} in {quote(self.formula.text)}", expected, fix)
