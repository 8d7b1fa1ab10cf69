"""The definitions and flows along a run. They follow from its states, so they are worked out when first read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from hmpmas.problem.definition import Flow, Problem
from hmpmas.problem.evaluate import along
from hmpmas.problem.expression import Element, Expression, Operation, Total
from hmpmas.problem.indexing.members import Indexing
from hmpmas.result.types import Array, PhaseResult, Result, Series
from hmpmas.result.visits import as_run, phase_indices

KINDS = ("definitions", "flows")


def phases_with_outputs(result: Result) -> dict[str, PhaseResult]:
    return {
        name: replace(
            run, definitions=_Outputs(result, place, "definitions"), flows=_Outputs(result, place, "flows")
        )
        for place, (name, run) in enumerate(result.phases.items())
    }


def flow_name(flow: Flow) -> str:
    return f"{flow.source or ''}->{flow.target or ''}"


def indexing_with_flows(problem: Problem) -> Indexing:
    """A flow has the members of its source, or if that has none, of its target."""
    shapes = problem.indexing.shapes
    of_flows = {
        flow_name(flow): shape
        for phase in problem.phases
        for flow in phase.flows
        if (shape := shapes.get(flow.source or "") or shapes.get(flow.target or ""))
    }
    return replace(problem.indexing, shapes={**shapes, **of_flows}) if of_flows else problem.indexing


def expressions_of(result: Result, place: int, kind: str) -> dict[str, Expression]:
    """By member, for one visit."""
    problem = as_run(result)
    indexing, nodes = indexing_with_flows(problem), problem.definitions[phase_indices(result)[place]]
    if kind == "flows":
        terms: dict[str, list[Expression]] = {}
        for flow in problem.phases[place].flows:
            terms.setdefault(flow_name(flow), []).append(_gathered(indexing, flow))
        nodes = {name: Operation("+", tuple(own)) if len(own) > 1 else own[0] for name, own in terms.items()}
    return {
        member: Element((node,), position) if name in indexing.shapes else node
        for name, node in nodes.items()
        for position, member in enumerate(indexing.members(name))
    }


def _gathered(indexing: Indexing, flow: Flow) -> Expression:
    positions = flow.sources if flow.source in indexing.shapes else flow.targets
    if positions is None or flow_name(flow) not in indexing.shapes:
        return flow.rate
    return Total((flow.rate,), positions, int(np.prod(indexing.sizes(indexing.shapes[flow_name(flow)]))))


class _Outputs(Mapping[str, Array]):
    def __init__(self, result: Result, place: int, kind: str) -> None:
        self._result, self._place, self._kind = result, place, kind

    @cached_property
    def _series(self) -> Series:
        run, nodes = (
            list(self._result.phases.values())[self._place],
            expressions_of(self._result, self._place, self._kind),
        )
        return Series(zip(nodes, along(nodes.values(), run.t, run.states, run.controls), strict=True))

    def __getitem__(self, name: str) -> Array:
        return self._series[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __repr__(self) -> str:
        return repr(self._series)
