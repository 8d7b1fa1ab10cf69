"""What all the scopes of one problem share: its groups, its constants' values, and what has been used."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from hmpmas.problem.dates import Dating
from hmpmas.problem.definition import Break, time_rounding
from hmpmas.problem.evaluate import value_of
from hmpmas.problem.expression import (
    Control,
    Expression,
    IndexedParameter,
    Number,
    Parameter,
    Positions,
    State,
    Time,
    Values,
    children,
    walk,
)
from hmpmas.problem.indexing.groups import Groups
from hmpmas.problem.indexing.tensors import Tensors
from hmpmas.problem.mistakes import KeyPath

# Stands for an expression whose mistake is already reported, so that what uses it adds no second one.
BROKEN = Number(math.nan)
ZERO = Number(0.0)
# A 0 for a place that the run may never reach. It is not taken for a constant, so one may divide by it.
ABSENT = Number(0.0)


class Ledger:
    def __init__(self, groups: Groups, decisions: Collection[str] = ()) -> None:
        self.groups, self.report = groups, groups.report
        self.tensors = Tensors(lambda index: groups.size(index.partition("#")[0]))
        # The value of each scalar that depends on no state, control or time.
        self.constants: dict[Expression, float] = {}
        self.used: set[Expression] = set()
        self.visited: set[KeyPath] = set()
        # Of each named vector that leaves out entries which are 0.
        self.places: dict[Expression, Positions] = {}
        # These two are set before anything that depends on time is read.
        self.horizon = (0.0, 1.0)
        self.dating: Dating | None = None
        # Those of each node that has any, and the expressions for the times of series.
        self.breaks: dict[Expression, list[Break]] = {}
        self.timing: list[Expression] = []
        # What has set the problem's shape, or passed a check, by a value that is then copied out of its expression.
        # Whatever reads a value in such a way must note it here, or a sweep would keep that of its first point.
        self.shaping: list[Expression] = []
        # The expression that each parameter's `Values` were worked out from.
        self.folded: dict[Expression, Expression] = {}
        # The names of the constants that the solver chooses.
        self.decisions = decisions
        self._arrays: dict[Expression, Any] = dict.fromkeys([ABSENT])

    @property
    def rounding(self) -> float:
        return time_rounding(*self.horizon)

    def has_parameters(self, root: Expression) -> bool:
        return any(isinstance(node, Parameter | IndexedParameter) for node in walk([root]))

    def constant(self, node: Expression) -> float | None:
        if type(node) is Number or type(node) is Parameter:
            return None if node is ABSENT else node.value
        return self.constants.get(node)

    def evaluated(self) -> list[Expression]:
        """All whose value has been asked for, used or not."""
        return [*self.constants, *self._arrays, *self.used]

    def array(self, root: Expression) -> Any:
        """The value of a constant, whether a vector or a scalar. None for anything else."""
        known, stack = self._arrays, [root]
        while stack:
            node = stack.pop()
            if node in known:
                continue
            if waiting := [child for child in children(node) if child not in known]:
                stack += [node, *waiting]
            elif isinstance(node, Number | Parameter | IndexedParameter | Values):
                known[node] = np.asarray(node.value, dtype=float)
            else:
                parts = [known[child] for child in children(node)]
                varies = isinstance(node, Time | State | Control) or any(part is None for part in parts)
                known[node] = None if varies else value_of(node, parts)
                if not varies and not known[node].ndim:
                    self.constants[node] = float(known[node])
        return known[root]
