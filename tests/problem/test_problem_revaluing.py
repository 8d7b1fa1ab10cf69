"""A change of values without reading again must give what reading again gives."""

from pathlib import Path

import numpy as np
import pytest

import hmpmas
from hmpmas.problem import revaluing
from hmpmas.problem.definition import Range, RunConstraint, expressions_in, with_expressions
from hmpmas.problem.expression import walk
from hmpmas.problem.revaluing import Revaluer

CONFIGS = Path(__file__).parents[2] / "configs"


def numbers(load):
    """Every number that the problem holds, or the mistake."""
    try:
        problem = load()
    except hmpmas.InputError as error:
        return str(error)
    parts = (
        problem.start,
        problem.end,
        problem.initial,
        problem.phases,
        problem.run_constraints,
        problem.decisions,
    )
    nodes, records = list(walk(expressions_in(parts))), []
    with_expressions(parts, {node: node for node in nodes}, lambda old, new: records.append(old) or new)
    ends = [
        (x.lower, x.upper) if isinstance(x, Range) else x.bound
        for x in records
        if isinstance(x, Range | RunConstraint)
    ]
    values = [np.asarray(getattr(node, "value", 0)).tolist() for node in nodes]
    return problem.document, problem.parameters, problem.breaks, ends, values


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_it_equals_the_loader(path):
    problem, random = hmpmas.load(path), np.random.default_rng(0)
    values = {
        each.key: each.value
        for each in (*problem.scalars, *problem.initial.values())
        if each.key not in ("", "n")
    }
    revalued = Revaluer(problem)
    for factor in (0.93, 1.21, 1.07, 0.8, 40.0, 0.0, -1.0, np.inf, np.nan):
        overrides = {str(key): float(values[key] * factor) for key in random.choice(list(values), 2)}
        assert numbers(lambda: revalued(overrides)) == numbers(lambda: hmpmas.load(problem, overrides))  # noqa: B023


@pytest.mark.parametrize("overrides", [{"low": 3.0}, {"k": 1.0}, {"initial.x": 2.0}])
def test_what_the_loader_refuses_is_refused(overrides):
    document = {
        "time": {"end": 1},
        "parameters": {"low": 1, "k": 0.5},
        "initial": {"x": 1},
        "controls": {"u": ["low", 2]},
        "dynamics": {"x": "u / (1 - k) + log(2 - x)"},
    }
    with pytest.raises(hmpmas.InputError):
        Revaluer(hmpmas.load(document))(overrides)


@pytest.mark.parametrize("overrides", [{"level": 2.0}, {"initial.x": 0.25}])
def test_a_peak_that_it_comes_to_pay_to_raise_is_refused(overrides):
    document = {
        "time": {"end": 1},
        "parameters": {"level": 0.5},
        "initial": {"x": 1},
        "dynamics": {"x": 1},
        "terminal_cost": "(peak(x) - level)^2",
    }
    with pytest.raises(hmpmas.InputError, match="pays to raise"):
        Revaluer(hmpmas.load(document))(overrides)


def test_a_change_of_value_reads_nothing_and_solves_alike(monkeypatch):
    problem, overrides = (
        hmpmas.load(CONFIGS / "workplace.yaml"),
        {"beta_s": 0.32, "u_v_max": 0.06, "wfh.c": 4.0},
    )
    monkeypatch.delattr(revaluing, "with_overrides")
    quick, loaded = hmpmas.solve(Revaluer(problem)(overrides)), hmpmas.solve(problem, overrides=overrides)
    assert (quick.cost, quick.sensitivities, quick.search) == (
        loaded.cost,
        loaded.sensitivities,
        loaded.search,
    )
