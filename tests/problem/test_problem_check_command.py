import subprocess
import sys

import pytest
from click.testing import CliRunner
from problem_samples import CONFIGS, edited

from hmpmas.cli import main


@pytest.fixture
def check(tmp_path):
    def run(text, *options):
        (tmp_path / "sir.yaml").write_text(text, encoding="utf-8")
        return CliRunner().invoke(main, ["check", str(tmp_path / "sir.yaml"), *options])

    return run


def test_account_of_a_sound_file(check):
    text = edited("optimal", "optimal\n    duration: [5, 9]", "cost:", "constraints: {beds: I < 1}\ncost:")
    result = check(text, "--set", "beta=1/8")
    assert (result.exit_code, result.stderr) == (0, "")
    for words in ("sir: no mistakes", "beta = 0.125", "until I >= cap", "lasting 5 to 9", "beds: I < 1"):
        assert words in result.stdout


def test_warnings_go_to_standard_error(check):
    result = check(edited("  cap:", "  extra: 1\n  cap:"))
    assert result.exit_code == 0
    assert "`extra` is unused" in result.stderr
    assert "1 warning" in result.stdout


def test_all_mistakes_and_exit_code_2(check):
    result = check(edited("S * I", "S I", "gamma * I", "gama * I"), "--set", "bta=1")
    assert (result.exit_code, result.stdout) == (2, "")
    for words in ("3 mistakes", "line 10", "line 11", "`bta`"):
        assert words in result.stderr


def test_labels_stay_text(check):
    assert "phase 3, [bold]x[/]:" in check(edited("name: after", "name: '[bold]x[/]'")).stdout


def test_the_sweep_section_is_checked(check):
    result = check(edited("cost:", "sweep: {vary: {bta: [1, 2]}}\ncost:"))
    assert result.exit_code == 2
    assert "bta" in result.stderr


def test_the_sweeps_mistakes_are_told_at_once(check):
    sweep = "sweep: {vary: {bta: [1, 2], gamma: '1:2:x', beta: '1:2'}, samples: many, table: lost.csv}"
    result = check(edited("cost:", f"{sweep}\ncost:"))
    assert result.exit_code == 2
    for words in ("4 mistakes", "`bta`", "`x`", "`many`", "lost.csv: no such file"):
        assert words in result.stderr


def test_loading_needs_no_casadi():
    code = "import sys, hmpmas; hmpmas.load(sys.argv[1]); sys.exit('casadi' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, CONFIGS / "workplace.yaml"]).returncode == 0
