"""Any input gives a problem or one of our own errors, and the grammar agrees with Python's arithmetic."""

import math
import warnings

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from problem_samples import CONFIGS, SIR, load, meaning

import hmpmas
from hmpmas.problem.evaluate import evaluate
from hmpmas.problem.loader import load_text, problem_text

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)
WORKPLACE = (CONFIGS / "workplace.yaml").read_text()
POINT = {"S": 0.7, "I": 1.3, "R": 2.1}
FUNCTIONS = {"sin": math.sin, "cos": math.cos, "tanh": math.tanh, "abs": abs, "min": min, "max": max}


def compound(inner):
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner),
        st.builds("{}({})".format, st.sampled_from(["", "-", "sin", "cos", "tanh", "abs"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("-{}".format, inner),
    )


expressions = st.recursive(st.sampled_from([*POINT, "2.0", "0.5", "3e-1"]), compound, max_leaves=10)
pieces = st.sampled_from(
    [*"SIu()[]{},:+-*/^<>=.#&|'\"\t\n 0129e", "max", "integral", "inf", "→", "²", "->", "<<"]
)
noise = st.lists(pieces | st.characters(), max_size=8).map("".join)
scalars = st.none() | st.booleans() | st.integers() | st.floats() | noise | st.sampled_from(["I", "optimal"])
data = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(noise, inner, max_size=3),
    max_leaves=5,
)


def loads_or_is_refused(read):
    try:
        problem = read()
    except hmpmas.InputError as error:
        assert "found " in str(error)
        assert str(error).replace("\n", "").isprintable()
    else:
        stored = load_text(problem_text(problem), "stored")
        np.testing.assert_array_equal(meaning(stored), meaning(problem))
        assert problem_text(stored) == problem_text(problem)


@seeded
@given(expressions)
def test_precedence_is_that_of_python(text):
    def as_float(function):
        return lambda *values: function(*map(float, values))

    try:
        with warnings.catch_warnings(action="ignore"):
            expected = float(eval(text, {name: as_float(f) for name, f in FUNCTIONS.items()} | POINT))
        cost = load("cost: I + u^2", f"terminal_cost: '{text.replace('**', '^')}'").phases[0].terminal_cost
    except (ArithmeticError, TypeError, ValueError) as error:
        assert not isinstance(error, hmpmas.InputError) or "finite" in str(error)
    else:
        assert evaluate([cost], 0, POINT)[0] == pytest.approx(expected, rel=1e-9, abs=1e-12)


@seeded
@given(noise, st.sampled_from(["cost", "terminal_cost", "name"]))
def test_any_text_as_a_value(text, key):
    loads_or_is_refused(lambda: hmpmas.load(yaml.safe_load(SIR) | {key: text}))


@seeded
@given(st.integers(0, len(WORKPLACE)), st.integers(0, 12), noise)
def test_any_edit_to_a_file(start, length, text):
    loads_or_is_refused(lambda: load_text(WORKPLACE[:start] + text + WORKPLACE[start + length :], "w.yaml"))


@seeded
@given(st.sampled_from(["time", "initial", "controls", "flows", "phases", "solver", "sweep"]), data)
def test_any_data_under_a_key(key, value):
    loads_or_is_refused(lambda: hmpmas.load(yaml.safe_load(SIR) | {key: value}))


@seeded
@given(st.sampled_from(["beta", "u", "t_s2", "time.end", "solver.steps", "solver.guess.t_s2"]) | noise, data)
def test_any_override(key, value):
    loads_or_is_refused(lambda: load_text(SIR, "sir.yaml", {key: value}))
