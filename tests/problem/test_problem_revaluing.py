"""A change of values without reading again must give what reading again gives."""

from collections.abc import Mapping
from dataclasses import is_dataclass
from pathlib import Path

import numpy as np
import pytest

import hmpmas
from hmpmas.problem import revaluing
from hmpmas.problem.expression import Expression, Number
from hmpmas.problem.revaluing import with_templates

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = {
    "time": {"end": 10},
    "parameters": {"a": 1, "b": 2},
    "initial": {"x": 1},
    "controls": {"u": [0, 1]},
    "dynamics": {"x": "u - a * x"},
    "cost": "b * u^2 + x",
}
GROUPED = {"groups": {"g": 30}, "indices": {"i": "g", "j": "g"}, "cost": "x * sum(W)"}
STEP = {"series": {"s": {"at": {"0": "a", "4": 2, "8": 3}, "between": "step"}}, "cost": "s * x"}


def contents(problem, overrides):
    """All that the problem holds, to the last bit and with the same nodes shared, or else the mistake."""
    seen = {}

    def plain(part):
        if isinstance(part, Expression) and not isinstance(part, Number):
            if part in seen:
                return seen[part]
            seen[part] = len(seen)
        if isinstance(part, np.ndarray):
            return part.shape, part.tobytes()
        if isinstance(part, Mapping):
            return [(key, plain(each)) for key, each in part.items()]
        if isinstance(part, list | tuple):
            return list(map(plain, part))
        if is_dataclass(part):
            names = [x for x in part.__dataclass_fields__ if x not in ("warnings", "revaluer", "files")]
            return type(part).__name__, [plain(getattr(part, name)) for name in names]
        return sorted(part) if isinstance(part, frozenset) else repr(part)

    try:
        return plain(hmpmas.load(problem, overrides))
    except hmpmas.InputError as error:
        return str(error)


@pytest.fixture
def readings(monkeypatch):
    calls, assemble = [], revaluing.assembled_problem
    monkeypatch.setattr(revaluing, "assembled_problem", lambda *given: calls.append(1) or assemble(*given))
    return calls


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_it_equals_the_loader(path):
    problem, random = hmpmas.load(path), np.random.default_rng(0)
    values = {**problem.parameters, **{x.key: x.value for x in (problem.end, *problem.initial.values())}}
    keys, copying = random.choice([key for key in values if key != "n"], 2).tolist(), with_templates(problem)
    for factor in (0.93, 40.0, 0.0, -1.0, np.nan, 0.8):
        overrides = {key: values[key] * factor for key in keys}
        assert contents(copying, overrides) == contents(problem, overrides)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"parameters": {"a": "b / 4", "b": 2}}, "a"),
        ({"parameters": {"a": "b / 4", "b": 2}}, "b"),
        ({"parameters": {"a": 0, "b": 2}}, "a"),
        ({"phases": [{"name": "p", "until": 5}, {"name": "q", "parameters": {"a": "a / 2"}}]}, "a"),
        ({"phases": [{"name": "p", "until": "optimal"}, {"name": "q"}]}, "t_s1"),
        ({"phases": [{"name": "p", "until": "optimal"}, {"name": "q"}]}, "solver.guess.t_s1"),
        ({"phases": [{"name": "p", "exits": {"q": "x <= 1 / b"}}, {"name": "q"}]}, "b"),
        ({"decisions": {"a": [0, "b"]}}, "a"),
        ({"decisions": {"a": [0, "b"]}}, "b"),
        ({"terminal_cost": "b * peak(x)"}, "b"),
        ({"constraints": {"budget": "integral(u) <= b"}}, "b"),
        ({}, "u"),
        ({}, "time.end"),
        ({}, "initial.x"),
        (STEP, "a"),
        (GROUPED | {"parameters": {"a": 1, "W[i, j]": "exp(-a * 300 * abs(i - j))"}}, "a"),
        (GROUPED | {"parameters": {"a": "spectral_radius(W[i, j])", "W[i, j]": "i + j"}}, "W[1,2]"),
        (GROUPED | {"parameters": {"a": 1, "W[i, j]": "max(0, i - j - 25)"}}, "W[1,2]"),
        (GROUPED | {"parameters": {"a": 1, "W[i]": "i"}}, "W"),
    ],
)
def test_only_the_first_value_is_read(readings, changes, key):
    problem = hmpmas.load(SMALL | changes)
    copying = with_templates(problem)
    for value in (1.0, 0.7, 3.0):
        assert contents(copying, {key: value}) == contents(problem, {key: value})
    assert len(readings) == 1


@pytest.mark.parametrize(
    ("changes", "key", "first", "second"),
    [
        ({"groups": {"g": "b"}, "initial": {"x": 1, "y[g]": 1}}, "b", 2.0, 3.0),
        ({"cost": "if(t < b, x, u)"}, "b", 2.0, 3.0),
        ({"controls": {"u": {"bounds": [0, 1], "every": "b"}}}, "b", 2.0, 3.0),
        ({"controls": {"u": {"bounds": [0, 1], "every": 2}}}, "time.end", 5.0, 9.0),
        ({"series": {"s": {"at": {"0": 1, "b": 2}, "between": "step"}}, "cost": "s * x"}, "b", 2.0, 3.0),
        (STEP, "time.end", 5.0, 9.0),
        (STEP | {"phases": [{"name": "p", "until": "b"}, {"name": "q"}]}, "b", 3.0, 4.0),
        (STEP | {"phases": [{"name": "p", "until": "b"}, {"name": "q"}]}, "b", 4.0, 3.0),
        ({"time": {"date": "2030-01-01", "end": "2030-02-01"}}, "time.start", 1.0, 2.0),
        (GROUPED | {"parameters": {"a": 1, "W[i, j]": "max(0, i - j - 25)"}}, "W[1,2]", 0.0, 2.0),
        (GROUPED | {"parameters": {"a": 1, "W[i, j]": "max(0, i - j - 25)"}}, "W[1,2]", 2.0, 0.0),
        (
            {
                "parameters": {"a": 1, "b": 2, "cap[g]": 5},
                "groups": {"g": 2},
                "phases": [{"name": "p", "until": 5}, {"name": "q", "constraints": {"c[g]": "x <= cap[g]"}}],
            },
            "cap[1]",
            2.0,
            np.inf,
        ),
    ],
)
def test_a_value_that_changes_the_shape_is_read(readings, changes, key, first, second):
    problem = hmpmas.load(SMALL | changes)
    copying = with_templates(problem)
    for value in (first, second, first, second):
        assert contents(copying, {key: value}) == contents(problem, {key: value})
    assert len(readings) == 2


@pytest.mark.parametrize(
    ("changes", "key", "good", "bad", "mistake"),
    [
        ({"controls": {"u": ["a", 2]}}, "a", 1.0, 3.0, "crossed bounds"),
        ({"decisions": {"a": [1, "b"]}}, "b", 2.0, 0.5, "crossed bounds"),
        ({"phases": [{"name": "p", "until": "optimal", "duration": ["a", 5]}]}, "a", 1.0, -1.0, "0 or more"),
        ({"dynamics": {"x": "u / (2 - a)"}}, "a", 1.0, 2.0, "divides by zero"),
        ({"definitions": {"unused": "x / (2 - a)"}}, "a", 1.0, 2.0, "divides by zero"),
        ({"definitions": {"unused": "sqrt(2 - a)"}}, "a", 1.0, 3.0, "NaN"),
        ({"dynamics": {"x": "log(2 - x)"}}, "initial.x", 1.0, 2.0, "not finite at the start"),
        ({"time": {"start": 2, "end": 5}}, "time.end", 3.0, 1.0, "empty horizon"),
        ({"terminal_cost": "(peak(x) - a)^2"}, "a", 0.5, 2.0, "pays to raise"),
        ({"terminal_cost": "(peak(x) - 0.5)^2"}, "initial.x", 1.0, 0.25, "pays to raise"),
        ({"controls": {"u": [0, "inf"]}, "cost": "(b - 1) * u"}, "b", 2.0, 0.5, "unbounded"),
        ({"controls": {"u": [0, "inf"]}, "cost": "b * u^2"}, "b", 2.0, 0.0, "unbounded"),
        ({"constraints": {"c": {"holds": "x <= 2", "during": ["a", 5]}}}, "a", 1.0, 6.0, "an earlier time"),
        (GROUPED | {"parameters": {"a": 0.5, "W[i]": "1 / (i - a)"}}, "a", 0.5, 2.0, "not finite"),
        ({}, "solver.tolerance", 0.1, 2.0, "within the limits"),
    ],
)
def test_what_the_loader_refuses_is_refused(changes, key, good, bad, mistake):
    copying = with_templates(hmpmas.load(SMALL | changes))
    hmpmas.load(copying, {key: good})
    with pytest.raises(hmpmas.InputError, match=mistake):
        hmpmas.load(copying, {key: bad})


def test_overrides_of_a_copy_are_copied_too(readings):
    problem = hmpmas.load(SMALL | {"decisions": {"a": [0, 5]}})
    copying = with_templates(problem)
    for b, a in ((1.0, 2.0), (3.0, 4.0), (5.0, 2.0)):
        copy, read = hmpmas.load(copying, {"b": b}), hmpmas.load(problem, {"b": b})
        assert contents(copy, {"a": a}) == contents(read, {"a": a})
    assert len(readings) == 2
