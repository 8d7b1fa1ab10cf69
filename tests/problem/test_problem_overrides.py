import copy
import math

import numpy as np
import pytest
from problem_samples import CONFIGS, load, meaning, refusal

import hmpmas
from hmpmas.batch.values import Keys
from hmpmas.problem.definition import Fixed
from hmpmas.problem.expression import Number, Operation, walk
from hmpmas.problem.loader import (
    load_text,
    problem_text,
    with_overrides,
    with_settings,
)
from hmpmas.problem.overrides import targets

DURING = "  - name: during\n"


@pytest.fixture(scope="module")
def workplace():
    return hmpmas.load(CONFIGS / "workplace.yaml")


@pytest.mark.parametrize(
    ("overrides", "changes"),
    [
        ({"beta": 0.3}, ("beta: 0.5", "beta: 0.3")),
        ({"beta": np.float32(0.25)}, ("beta: 0.5", "beta: 0.25")),
        ({" beta ": " −3e-1"}, ("beta: 0.5", "beta: -0.3")),
        ({"beta": "3 * gamma"}, ("beta: 0.5", "beta: 0.75")),
        ({"during.beta": "beta / 2"}, (DURING, DURING + "    parameters: {beta: 0.25}\n")),
        ({"initial.I": "1/50"}, ("I: 0.01", "I: 0.02")),
        ({"time.end": np.int64(60), "time.start": "010"}, ("end: 100", "start: 10, end: 60")),
        ({"t_s1": 7, "t_s2": "14"}, ("I >= cap", "7", "optimal", "14")),
        ({"u": "0.1"}, ("[0, 0.5]", "[0.1, 0.1]")),
    ],
)
def test_an_override_equals_the_edited_file(overrides, changes):
    base = load()
    document = copy.deepcopy(base.document)
    expected = meaning(load(*changes))
    problem = with_overrides(base, overrides)
    assert meaning(problem) == meaning(load(**overrides)) == expected
    assert meaning(load_text(problem_text(problem), "stored")) == expected
    assert base.document == document
    assert problem.warnings == ()


def test_a_pinned_control_is_pinned_in_every_phase_that_has_it(workplace):
    problem = with_overrides(workplace, {"u_sigma_s": 0.05, "u_v": 0})
    bounds = [phase.controls.get("u_sigma_s") for phase in problem.phases]
    assert [x and (x.lower, x.upper) for x in bounds] == [None, (0.05, 0.05), (0.05, 0.05), None]
    assert problem.warnings == ()


def test_a_pin_does_not_spread_a_control_to_phases_that_lack_its_bound():
    problem = load("  u:", "  v: [0, most]\n  u:", DURING, DURING + "    parameters: {most: 1}\n", v=0.5)
    assert ["v" in phase.controls for phase in problem.phases] == [False, True, False]
    assert problem.phases[1].controls["v"].lower == 0.5


def test_fixing_a_switch_drops_its_duration_and_guess():
    problem = load(
        "optimal", "optimal\n    duration: [1, 2]", "cost:", "solver: {guess: {t_s2: 5}}\ncost:", t_s2=9
    )
    until = problem.phases[1].until
    assert isinstance(until, Fixed)
    assert (until.time.key, until.time.value, problem.settings.guess) == ("t_s2", 9, {})
    assert "`duration` is dropped" in problem.warnings[0]


def test_a_parameter_may_be_named_after_the_switch_that_it_sets():
    problem = load("  cap:", "  t_s2: 5\n  cap:", "optimal", "t_s2", t_s2=9)
    time = problem.phases[1].until.time
    assert [node.key for node in walk([time], into_parameters=True) if hasattr(node, "key")] == ["t_s2"]
    assert time.value == 9


def test_values_do_not_change_the_shape_of_the_model(workplace):
    def shape(problem):
        roots = [node for phase in problem.phases for node in (*phase.rates.values(), phase.cost)]
        return [
            node.operator
            if isinstance(node, Operation)
            else node.value
            if isinstance(node, Number)
            else node.name
            for node in walk(roots)
        ]

    changed = with_overrides(
        workplace, {"beta_s": 0, "kappa": "2 * gamma", "wfh.c": 1, "u_v": 0, "time.end": 9}
    )
    assert shape(changed) == shape(workplace)


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("betas", "did you mean `beta_s`"),
        ("a_Hv", "did you mean `wfh.a_Hv`"),
        ("I", "did you mean `initial.I`"),
        ("parameters.gamma", "did you mean `gamma`"),
        ("wfh.u_j", "did you mean `u_j`"),
        ("whf.a_I", "did you mean `wfh.a_I`"),
        ("solver.serch", "did you mean `solver.search`"),
        ("t_s4", "`t_s1`, `t_s2`, `t_s3`"),
    ],
)
def test_unknown_keys_get_the_nearest(workplace, key, words):
    with pytest.raises(hmpmas.InputError, match=words):
        with_overrides(workplace, {key: 1})
    with pytest.raises(hmpmas.InputError, match=words):
        Keys(workplace.document, workplace).spelled(key, "--vary")


def test_every_listed_key_can_be_set():
    problem = load()
    values = {"time.end": 5, "solver.method": "direct", "solver.tolerance": 0.1}
    keys = targets(problem.document)
    assert {"beta", "after.cap", "u", "t_s1", "initial.R", "solver.guess.t_s2", *values} <= set(keys)
    for key in keys:
        assert with_overrides(problem, {key: values.get(key, 1)}).document != problem.document


@pytest.mark.parametrize("value", [math.nan, "nan", "0,3", "", None, True, [1], 1j, "2x", "gama", 10**400])
def test_a_bad_value_is_blamed_on_the_override(value):
    message = refusal(beta=value)
    assert message.startswith("sir.yaml, override beta: found")
    assert message.count(": found ") == 1


def test_settings_from_overrides():
    overrides = {
        "solver.search": "no",
        "solver.native": "True",
        "solver.steps": "1e2",
        "solver.guess.t_s2": "1/4",
    }
    settings = load(**overrides).settings
    assert (settings.search, settings.native, settings.steps) == (False, True, 100)
    assert settings.guess == {"t_s2": 0.25}


def test_with_settings_keeps_the_phases(workplace):
    assert with_settings(workplace, {"search": True, "native": "auto"}) is workplace
    problem = with_settings(workplace, {"search": np.False_, "guess": {"t_s2": np.float64(18)}})
    assert problem.phases is workplace.phases
    assert (problem.settings.search, problem.settings.guess) == (False, {"t_s2": 18})
    assert load_text(problem_text(problem), "stored").settings == problem.settings
    assert "solver" not in workplace.document


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"serch": False}, "did you mean `search`"),
        ({"tol": 1e-4}, "did you mean `tolerance`"),
        ({"method": "direkt"}, "did you mean `direct`"),
        ({"search": 2}, "`true` or `false`"),
        ({"steps": 2.5}, "whole number"),
        ({"steps": 60_000}, "max_steps"),
        ({"tolerance": math.nan}, "nan"),
        ({"guess": 18}, "mapping"),
        ({"guess": {"t_s3": 18}}, "`t_s2`"),
    ],
)
def test_bad_settings(workplace, settings, words):
    with pytest.raises(hmpmas.InputError, match=words):
        with_settings(workplace, settings)
