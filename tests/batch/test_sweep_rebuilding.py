"""After the first, a point reads, lowers and compiles nothing, and its row is still that of the single solve."""

from collections import Counter
from importlib import import_module

import pytest

import hmpmas
from hmpmas.batch.point import Job, prepare, solve_point
from hmpmas.batch.table import result_row
from hmpmas.problem.loader import problem_text
from hmpmas.simulation.policy import policy_of

STAGES = {
    "hmpmas.problem.loader": "assembled_problem",
    "hmpmas.problem.revaluing": "assembled_problem",
    "hmpmas.model.symbolic": "_symbolic_phase",
    "hmpmas.model.kernels": "compile_kernels",
}
GLIDE = {
    "time": {"end": 2},
    "parameters": {"k": 1, "w": "2 * k"},
    "initial": {"x": 1},
    "controls": {"u": [-1, 1]},
    "dynamics": {"x": "u"},
    "cost": "u^2 + w * x^2",
    "solver": {"effort": 0.01},
}
KINDS = {
    "derived": ({}, "w"),
    "pin": ({"controls": {"u": [-1, 1], "v": [0, 2]}, "dynamics": {"x": "u + v / 9"}}, "v"),
    "peak": ({"cost": "u^2 + (x - 3)^2", "terminal_cost": "w * peak(x)"}, "k"),
    "decision": ({"decisions": {"d": [-2, 2]}, "cost": "u^2 + w * (x - d)^2 + d^2"}, "k"),
    "exits": (
        {"phases": [{"name": "a", "exits": {"b": "t >= k / 2"}}, {"name": "b", "cost": "u^2 + x^2"}]},
        "k",
    ),
    "horizon": (
        {
            "decisions": {"d": [0.1, 1]},
            "phases": [
                {"name": "a", "until": "optimal", "duration": ["d", "d"], "cost": "u^2 + (t - 0.5)"},
                {"name": "b", "cost": "u^2"},
            ],
        },
        "time.end",
    ),
    "member": (
        {"groups": {"g": 3}, "parameters": {"w[g]": [1, 2, 3]}, "cost": "u^2 + sum(w) * x^2"},
        "w[2]",
    ),
    "series": (
        {"series": {"s": {"at": {"0": "k", "1": 3}, "between": "step"}}, "cost": "u^2 + s * x^2"},
        "k",
    ),
}


def counted_stages(patch):
    calls = Counter()

    def counting(name, stage):
        return lambda *given: calls.update([name]) or stage(*given)

    for module, name in STAGES.items():
        patch.setattr(f"{module}.{name}", counting(name, getattr(import_module(module), name)))
    return calls


@pytest.mark.parametrize("follows_a_policy", [False, True], ids=["solved", "simulated"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_later_point_rebuilds_nothing(monkeypatch, kind, follows_a_policy):
    changes, key = KINDS[kind]
    problem = hmpmas.load(GLIDE | changes)
    followed = hmpmas.solve(problem) if follows_a_policy else None
    job = Job(problem_text(problem), True, 60, policy=followed and policy_of(followed))
    prepare(job, {key: 1.25})
    solve_point({key: 1.25})
    with monkeypatch.context() as patch:
        calls, row = counted_stages(patch), solve_point({key: 1.5}).row
    assert not calls
    assert row["status"] == ("simulated" if followed else "converged")

    monkeypatch.setattr("hmpmas.simulation.walk._latest", {})
    problem = hmpmas.load(problem, {key: 1.5})
    single = hmpmas.simulate(problem, followed) if followed else hmpmas.solve(problem)
    assert repr(row) == repr(result_row(single, [key]))
