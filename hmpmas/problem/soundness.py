"""Mistakes that show only once the expressions are put together: no finite start, or no minimum."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hmpmas.problem.definition import Phase, Range, expressions_in
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.expression import Control, Definition, Expression, Operation, Parameter, fold, walk
from hmpmas.problem.indexing.members import base_name
from hmpmas.problem.indexing.pieces import Pieces
from hmpmas.problem.ledger import Ledger
from hmpmas.problem.mistakes import quote
from hmpmas.problem.names import PhaseNames
from hmpmas.problem.scope import Resolved, values_of
from hmpmas.problem.syntax import Formula, parse_formula

# Where between their bounds the controls are tried at the start. A message has the values at the last.
_SHARES = (0.1, 0.9, 0.5)
# The controls that an expression depends on, and those that it is not linear in.
_Dependence = tuple[frozenset[str], frozenset[str]]
_INDEPENDENT: _Dependence = (frozenset(), frozenset())


def inside(controls: Mapping[str, Range], share: float = 0.5) -> dict[str, float]:
    """A value within each control's bounds, higher for a larger `share`, which is between 0 and 1."""
    values = {}
    for name, bounds in controls.items():
        lower = bounds.lower if bounds.lower > -math.inf else min(bounds.upper, 1.0) - 2
        upper = bounds.upper if bounds.upper < math.inf else max(bounds.lower, -1.0) + 2
        values[name] = lower + share * (upper - lower)
    return values


def read_along_the_run(names: PhaseNames) -> list[Resolved]:
    return [*names.running.resolved, *names.guard.resolved, *names.integrand.resolved]


def not_finite(
    nodes: Sequence[Expression], phase: Phase, start: float, initial: Mapping[str, Parameter]
) -> Sequence[Expression]:
    """Those that are finite at the start for none of the controls tried."""
    states = {name: parameter.value for name, parameter in initial.items()}
    for share in _SHARES:
        values = evaluate(nodes, start, states, inside(phase.controls, share)) if nodes else []
        nodes = [x for x, value in zip(nodes, values, strict=True) if not np.isfinite(value).all()]
    return nodes


def check_finite_start(
    names: PhaseNames, phase: Phase, start: float, initial: Mapping[str, Parameter]
) -> None:
    """Each expression of the first phase must be finite at the start, for some value of the controls."""
    states = {name: parameter.value for name, parameter in initial.items()}
    if any(map(math.isnan, (start, *states.values(), *inside(phase.controls).values()))):
        return
    suspects, controls = read_along_the_run(names), inside(phase.controls, _SHARES[-1])
    failing = set(not_finite([suspect.node for suspect in suspects], phase, start, initial))
    for suspect in (suspect for suspect in suspects if suspect.node in failing):
        path, formula, node = _innermost(suspect, names, (start, states, controls))
        known = {name: names.running.nodes[name] for name in formula.names if name in names.running.nodes}
        value, *values = evaluate([node, *known.values()], start, states, controls)
        found = f"{quote(formula.text)}, which is not finite at the start: it is {np.sum(value):g}"
        found += " for some member" * np.ndim(value)
        found += values_of({name: x for name, x in zip(known, values, strict=True) if not np.ndim(x)})
        fix = "change the initial values, or keep the expression defined, as in x / (y + 1e-9)"
        names.file.report.add(path, found, "a finite value", fix)


def _innermost(
    suspect: Resolved, names: PhaseNames, point: tuple[float, Mapping[str, float], Mapping[str, float]]
) -> Resolved:
    """The first definition under `suspect` that is not finite at `point`, or else `suspect`."""
    definitions = [node for node in walk([suspect.node]) if isinstance(node, Definition)]
    for node, value in zip(definitions, evaluate(definitions, *point), strict=True):
        if not np.isfinite(value).all():
            entry = names.definitions[node.name]
            if isinstance(entry.value, Mapping):
                break
            if isinstance(entry.value, Pieces):
                return Resolved(entry.value[0].path, Formula(str(entry.value[0].value), ()), node)
            return Resolved(entry.path, parse_formula(entry.value), node)
    return suspect


def check_open_controls(names: PhaseNames, phase: Phase) -> None:
    """A Hamiltonian that is linear in a control has no minimum towards an infinite bound."""
    open_controls = [
        x for x, r in phase.controls.items() if math.isinf(r.upper - r.lower) and x not in phase.rules
    ]
    if not open_controls or names.running.has_failed or names.integrand.has_failed:
        return
    limits = [side for c in phase.path_constraints.values() for side in (c.left, c.right)]
    limits += [integrand.node for integrand in names.integrand.resolved]
    cost, *others = _dependence([phase.cost, *limits, *phase.rates.values()], names.file.ledger)
    limited = frozenset().union(*(part[0] for part in others[: len(limits)]))
    acting = frozenset().union(*(part[0] for part in (cost, *others)))
    curved = frozenset().union(*(part[1] for part in (cost, *others)))
    for name, member in {base_name(member): member for member in reversed(open_controls)}.items():
        if name not in acting or name in curved or name in limited:
            continue
        names.file.ledger.shaping += expressions_in([phase.cost, phase.controls])
        path, penalty = names.controls[name].path, quote(f"{name}^2")
        if name in cost[0] and _is_dearer_away_from_its_bound(phase, member):
            text = f"{quote(name)} is unbounded and enters linearly, so the best policy may be an impulse"
            names.file.report.warn(path, f"{text}, which cannot be solved; give it finite bounds")
        else:
            found = (
                f"the unbounded control {quote(name)} with nothing to bound it in phase {quote(phase.name)}"
            )
            fix = f"give it finite bounds, or add a term such as {penalty}, with a positive weight, to `cost`"
            names.file.report.add(
                path, found, "finite bounds, a cost that curves upwards, or a constraint", fix
            )


def _is_dearer_away_from_its_bound(phase: Phase, name: str) -> bool:
    """Whether the control has one finite bound, from which the running cost rises."""
    bounds, controls = phase.controls[name], inside(phase.controls)
    bound = bounds.lower if math.isfinite(bounds.lower) else bounds.upper
    states = dict.fromkeys(phase.states, 0.5)
    at_bound, away = (
        evaluate([phase.cost], 0.5, states, controls | {name: x})[0] for x in (bound, controls[name])
    )
    return math.isfinite(bound) and not away < at_bound


def _dependence(roots: Sequence[Expression], ledger: Ledger) -> list[_Dependence]:
    def visit(node: Expression, parts: list[_Dependence]) -> _Dependence:
        if isinstance(node, Control):
            return frozenset([base_name(node.name)]), frozenset()
        varying = [part for part in parts if part[0]]
        if not varying:
            return _INDEPENDENT
        if not isinstance(node, Operation):
            return frozenset().union(*(x[0] for x in varying)), frozenset().union(*(x[1] for x in varying))
        if node.operator == "*" and 0 in map(ledger.constant, node.operands):
            return _INDEPENDENT
        controls = frozenset().union(*(part[0] for part in varying))
        is_scaled = len(varying) == 1 and (node.operator == "*" or (node.operator == "/" and not parts[1][0]))
        if is_scaled or node.operator in ("+", "neg"):
            return controls, frozenset().union(*(part[1] for part in varying))
        return controls, controls

    return fold(roots, visit)
