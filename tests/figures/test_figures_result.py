"""The figure of one result, and the `plot` command."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from figure_checks import legend, panel, tidy_words

import hmpmas
from hmpmas.cli import main
from hmpmas.figures.canvas import WholeNumbers
from hmpmas.figures.phases import spread
from hmpmas.figures.result import result_figure

CONFIGS = Path(__file__).parents[2] / "configs"


def solved(source, **overrides):
    return hmpmas.solve(hmpmas.load(source, overrides), search=False, tolerance=1e-4)


@pytest.fixture(scope="module")
def workplace():
    return solved(CONFIGS / "workplace.yaml")


@pytest.fixture(scope="module")
def figure(workplace):
    return result_figure(workplace, ["states", "costates", "hamiltonian", "controls", "cost"])


@pytest.fixture
def saved(workplace, tmp_path):
    workplace.save(tmp_path / "my résult.h5")
    return tmp_path / "my résult.h5"


def plot(*arguments):
    return CliRunner().invoke(main, ["plot", *map(str, arguments)])


def test_small_states_have_their_own_panel_with_their_thresholds(figure):
    assert list(legend(panel(figure, "states"))) == ["$V$", "$S$", "$R$", "$H_{s}$"]
    small = panel(figure, "smaller\nstates")
    assert {"$I$", r"$I_{\mathrm{high}}$ = 0.043", r"$I_{\mathrm{low}}$ = 0.033"} <= set(legend(small))
    assert small.get_ylim()[1] < 0.06


def test_a_costate_has_its_states_colour(figure):
    colours = {
        label: line.get_color()
        for axes in figure.axes
        if axes.get_legend()
        for label, line in legend(axes).items()
    }
    states = ["V", "S", "E", "I", "J", "R", "H_{v}", "H_{s}"]
    assert len({colours[f"${name}$"] for name in states}) == 8
    assert all(colours[f"${name}$"] == colours[rf"$\lambda_{{{name}}}$"] for name in states)


def test_a_jump_is_dotted_and_no_solid_line_crosses_a_switch(workplace, figure):
    before, after = workplace.phases["protocol"], workplace.phases["return"]
    jump = [[before.end, before.states["S"][-1]], [after.start, after.states["S"][0]]]
    lines = panel(figure, "states").lines
    assert [line.get_linestyle() != "-" for line in lines if line.get_xydata()[:2].tolist() == jump] == [True]
    for line in lines:
        if line.get_linestyle() == "-" and len(line.get_xdata()) > 2:
            assert not (np.diff(line.get_xdata()) == 0).any()


def test_controls_show_the_bounds_of_each_phase(figure):
    bounds = panel(figure, r"$u_{\sigma,s}$").lines[0].get_ydata()
    assert list(bounds[np.isfinite(bounds)]) == [0, 0, 0.25, 0.25, 0, 0, 0.1, 0.1]


def test_a_distant_bound_is_named_and_does_not_squash_its_control():
    document = {"time": {"end": 1}, "initial": {"x": 1}, "controls": {"u": [0, 1e9]}, "dynamics": {"x": "-u"}}
    axes = panel(result_figure(solved(document | {"cost": "u^2 + x"}), ["controls"]), "$u$")
    assert list(legend(axes)) == ["bounds", "bound 1e+09 (off scale)"]
    assert 0.5 < axes.get_ylim()[1] < 0.6


def test_a_constant_hamiltonian_looks_constant(figure):
    assert np.ptp(panel(figure, "Hamiltonian").get_ylim()) > 1


def test_the_main_figure_is_tidy(workplace):
    words = tidy_words(result_figure(workplace))
    assert {"office\n0–13.41", "time (days)", "incurred cost"} <= set(words)


def test_the_policy_comes_first_and_then_the_states_that_count(workplace):
    figure = workplace.plot()
    assert [axes.get_ylabel() for axes in figure.axes[1:5]] == [
        "$u_{j}$",
        r"$u_{\sigma,v}$",
        r"$u_{\sigma,s}$",
        "$u_{v}$",
    ]
    words = set(tidy_words(figure))
    assert {"$I$", "$H_{s}$", r"$I_{\mathrm{high}}$ = 0.043"} <= words and not {"$S$", "Hamiltonian"} & words


def test_without_controls_the_policy_is_what_the_phases_set():
    axes = hmpmas.simulate(hmpmas.load(CONFIGS / "alert_levels.yaml")).plot().axes[1]
    assert axes.get_ylabel() == "cut" and set(axes.lines[0].get_ydata()) >= {0, 0.35, 0.7}


def test_chosen_panels_and_series(workplace):
    figure = result_figure(workplace, ["states", "convergence", "sensitivities"], ["I"], title="")
    words = tidy_words(figure)
    assert {"$I$", "outer iteration", "|jump in $H$|"} <= set(words)
    assert not {"$S$", "Hamiltonian"} & set(words)
    bars = dict(
        zip(
            [label.get_text() for label in figure.axes[-1].get_yticklabels()],
            figure.axes[-1].patches,
            strict=True,
        )
    )
    assert bars[r"$\beta_{s}$"].get_width() == pytest.approx(0.3 * 6031.8 / 1816.2, rel=0.01)


def test_skipped_and_unreached_phases_are_named():
    words = tidy_words(result_figure(solved(CONFIGS / "workplace.yaml", t_s2=10, I_low=0.005)))
    assert {"wfh\nno time", "Not reached: return"} <= set(words)
    assert not {"$H_{v}$", r"$u_{\sigma,v}$"} & set(words)


def test_a_failed_solve_says_so_and_survives_overflow(workplace):
    last = workplace.phases["return"]
    broken = replace(
        last, hamiltonian=last.t * np.nan, states={**last.states, "S": last.t * 1e306}, cost=last.t * np.inf
    )
    result = replace(workplace, status="diverged", cost=np.inf, phases={**workplace.phases, "return": broken})
    assert any(word.startswith("Not converged (diverged)") for word in tidy_words(result_figure(result)))


def test_many_states_and_many_phases_stay_legible():
    names = [f"{stem}{group}" for group in range(16) for stem in "SEIR"]
    phases = [{"name": f"stage number {k}", "until": 0.1 * k} for k in range(1, 11)]
    rates = {name: f"-{name}*{index % 7}/9" for index, name in enumerate(names)}
    document = {"time": {"end": 9}, "initial": dict.fromkeys(names, 3e6), "dynamics": rates, "cost": "I0"}
    figure = result_figure(
        solved(document | {"phases": [*phases, {"name": "rest"}]}),
        ["states", "costates", "hamiltonian", "cost"],
    )
    assert {"$I_{0}$ … $I_{15}$", "stage number 7", "2,000,000"} <= set(tidy_words(figure))
    assert figure.get_figheight() < 10


def test_users_words_are_not_mathtext():
    document = {
        "name": r"$\frac{$",
        "time": {"end": 1, "unit": "$^$"},
        "initial": {"_x": 1, "疫": 1},
        "cost": "_x",
    }
    phases = [{"name": r"$\nosuch$", "until": "_x + 疫 <= 1.7"}, {"name": "a\\$b$"}]
    words = tidy_words(
        result_figure(solved(document | {"dynamics": {"_x": "-_x", "疫": 0}, "phases": phases}))
    )
    assert {"\u200b_x", r"time (\$^\$)"} <= set(words)


def test_without_output_a_png_goes_beside_the_input(saved):
    run = plot(saved, "--panels", "cost")
    assert (run.exit_code, run.stdout) == (0, f"Saved {saved.with_suffix('.png')}\n")
    assert saved.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "mark"), [("a.PDF", b"%PDF"), ("new/a.svg", b"<svg")])
def test_vector_formats_are_reproducible(saved, name, mark):
    contents = []
    for _ in range(2):
        assert plot(saved, "--panels", "cost", "-o", saved.parent / name).exit_code == 0
        contents.append((saved.parent / name).read_bytes())
    assert contents[0] == contents[1]
    assert mark in contents[0][:400]
    assert b"/Type3" not in contents[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--panels", "state"], "`states`?"),
        (["--series", "Q"], "series `Q`"),
        (["-o", "a.jpg"], ".png, .pdf or .svg"),
    ],
)
def test_bad_options_write_nothing(saved, options, words):
    run = plot(saved, *options)
    assert run.exit_code == 2
    assert words in run.stderr
    assert list(saved.parent.iterdir()) == [saved]


def test_a_panel_with_nothing_in_it_is_refused():
    result = solved({"time": {"end": 1}, "initial": {"x": 1}, "dynamics": {"x": "-x"}, "cost": "x"})
    with pytest.raises(hmpmas.InputError, match="nothing to draw for: controls"):
        result_figure(result, ["controls"])


@pytest.mark.parametrize(
    ("ticks", "labels"),
    [
        ([-0.05, 0, 0.05], ["−0.05", "0.00", "0.05"]),
        ([1816.2, 1816.25], ["1816.20", "1816.25"]),
        ([0, 2e6], ["0", "2,000,000"]),
        ([0, 5e-6, 1e-5], ["0", "0.5×$10^{-5}$", "1.0×$10^{-5}$"]),
    ],
)
def test_ticks_say_their_whole_value(ticks, labels):
    assert WholeNumbers().format_ticks(ticks) == labels


def test_crowded_labels_spread_around_their_place():
    assert spread([0, 5, 5, 10], [2, 2, 2, 2], 10) == pytest.approx([1, 4, 6, 9])
