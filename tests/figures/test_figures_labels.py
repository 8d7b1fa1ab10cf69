"""Labels say what the user wrote, and thresholds stand where and when they are in force."""

import numpy as np
import pytest
from figure_checks import legend, panel

import hmpmas
from hmpmas.figures.canvas import styled
from hmpmas.figures.labels import axis_symbol, told_apart, words
from hmpmas.figures.result import result_figure
from hmpmas.problem.loader import load_text


@pytest.mark.parametrize(
    "name", ["Susceptible->Infected", "Infected_total[65-74]", "one_name_of_words", "Infected[a$b$ c$]"]
)
def test_a_long_name_keeps_every_character(name):
    with styled():
        lines = axis_symbol(name).split("\n")
    assert len(lines) > 1 and "".join(lines) == name.replace("$", r"\$")
    assert all(line.count("$") == line.count(r"\$") for line in lines)


@pytest.mark.parametrize(
    ("texts", "labels"),
    [
        (["urban.csv", "rural.csv"], ["urban.csv", "rural.csv"]),
        (["contacts_urban.csv", "contacts_rural.csv"], ["…urban…", "…rural…"]),
        (["run_with_beta_0.28_end", "run_with_beta_0.38_end"], ["…0.28…", "…0.38…"]),
        (["contacts_a_in.csv", "contacts_b_in.csv", "x"], ["contacts…csv (1)", "contacts…csv (2)", "x (3)"]),
    ],
)
def test_labels_that_are_cut_short_still_differ(texts, labels):
    with styled():
        assert told_apart(texts, lambda text: words(text, 12)) == labels


def drawn(text):
    return result_figure(hmpmas.simulate(load_text(f"time: {{end: 10}}\n{text}", "levels")), ["states"])


def times_at(axes, level):
    points = np.concatenate([line.get_xydata() for line in axes.lines])
    return points[points[:, 1] == level, 0]


def test_two_states_under_one_cap_each_keep_their_times():
    figure = drawn("""
parameters: {cap: 3}
initial: {x: 1, y: 2}
dynamics: {x: 0, y: 0}
cost: x + y
constraints: {early: {holds: x <= cap, during: [1, 2]}, late: {holds: y <= cap, during: [7, 8]}}
""")
    times = times_at(panel(figure, "states"), 3)
    assert (times.min(), times.max()) == pytest.approx((1, 8), abs=0.3)


def test_a_constraint_on_each_member_is_drawn_for_those_in_force():
    figure = drawn("""
groups: {g: 2}
parameters: {"top[g]": 10 * g}
initial: {"x[g]": g^2}
dynamics: {"x[g]": 0}
cost: sum(x)
constraints: {"cap[g]": {holds: "x[g] <= top[g]", during: [4 * g - 3, 4 * g]}}
""")
    axes = panel(figure, "threshold")
    assert list(legend(axes)) == ["max(x[g] / bound)", "≤ 1"]
    # The first member is at a tenth of its bound, and the second at a fifth.
    for level, span in (0.1, (1, 4)), (1, (1, 8)):
        times = times_at(axes, level)
        assert (times.min(), times.max()) == pytest.approx(span, abs=0.3)
