"""A file as people write it means the same as a clean one."""

import numpy as np
import pytest
import yaml
from problem_samples import CONFIGS, SIR, edited, load, meaning

import hmpmas
from hmpmas.problem.loader import load_text, problem_text

PASTED = edited(
    *("beta: 0.5", "β:\u00a00.5", "beta * (1 - u) * S * I", "β\u2009×\u2009(1 − u)·S⋅I", "->", "→"),
    *("gamma: 0.25", "µ: 2.5 × 10⁻¹", "gamma * I", "μ ∗ I\u200b", ">=", "≥", "u^2", "u²"),
    *("  - name", "\u00a0\u00a0– name", "0.5]", "“max(½, 0)”]"),
)
MERGED = """\
defaults:
  rates: &rates {beta: 0.1, gamma: 0.25}
  open: &open {name: any, until: optimal}
time: {end: 100}
parameters: {<<: [{cap: 0.04}, *rates, {cap: 9}], beta: &half 0.5}
initial: {S: 0.99, I: 0.01, R: 0}
controls: {u: [0, *half]}
flows: {S -> I: beta * (1 - u) * S * I, I -> R: gamma * I}
cost: >
  I
  + u^2
phases:
  - {<<: *open, name: before, until: I >= cap}
  - {<<: *open, name: during}
  - {<<: *open, name: after, until: null}
"""
SAME_TEXTS = {
    "pasted from a paper": PASTED,
    "anchors and merge keys": MERGED,
    "exponents": edited("0.04", "4e-2", "100", "1.0e2", "0.25", "25E-2", "0.01", ".1e-1"),
    "leading zeros": edited("end: 100", "end: 0100", "R: 0", "R: 00"),
    "underscores": edited("end: 100", "end: 1_00"),
    "fractions": edited("0.25", "1/4", "0.5]", "1/2]"),
    "quoted numbers": edited("0.25", "'0.25'", "100", '"100"'),
    "strict guard": edited(">=", ">"),
    "reversed guard": edited("I >= cap", "cap < I"),
    "python power": edited("^", "**"),
    "square brackets": edited("(1 - u)", "[1 - u]"),
    "names that yaml takes for booleans": edited("beta", "no", "gamma", "on", "cap", "off", "R", "y"),
    "names that libraries reserve": edited("beta", "lambda", "cap", "N", "R", "E", "gamma", "inf"),
    "names of our own keys": edited("beta", "name", "cap", "final", "gamma", "integral", "R", "time_"),
    "parameters in any order": edited("beta: 0.5", "beta: 2 * gamma", "gamma: 0.25", "gamma: cap / 0.16"),
    "initial value from the others": edited("S: 0.99", "S: 1 - I - R"),
    "other arrows": edited("S -> I", "S-->I", "I -> R", "I  ⟶  R"),
    "tabs that do not indent": edited("beta: 0.5", "beta:\t0.5\t# rate\n\t\n\t# note"),
    "document markers": "%YAML 1.1\n---\n" + SIR + "...\n---\n",
    "markdown fence": f"```yaml\n{SIR}```\n",
    "capital in optimal": edited("optimal", "Optimal"),
    "empty sections": SIR + "dynamics:\nconstraints: {}\nsolver:\n",
}


@pytest.mark.parametrize("text", SAME_TEXTS.values(), ids=SAME_TEXTS)
def test_same_meaning(text):
    problem = load_text(text, "sir.yaml")
    assert meaning(problem) == pytest.approx(meaning(load()), rel=1e-14)
    assert problem.warnings == ()
    assert meaning(load_text(problem_text(problem), "stored")) == meaning(problem)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = edited("gamma * I", "gamma × I # café", "1 - u", "1 – u", "name: after", "name: après")
    path = tmp_path / "mes modèles" / "grippe d'été.yaml"
    path.parent.mkdir()
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    problem = hmpmas.load(path)
    assert meaning(problem) == meaning(load())
    assert (problem.name, problem.phases[-1].name) == ("grippe d'été", "après")


def test_a_file_in_two_encodings(tmp_path):
    (tmp_path / "a.yaml").write_bytes("# café\n".encode("cp1252") + PASTED.encode())
    assert list(hmpmas.load(tmp_path / "a.yaml").parameters) == ["β", "μ", "cap"]


@pytest.mark.parametrize(("written", "value"), [("010", 10), ("-010", -10), ("1e-3", 0.001), ("1.0e6", 1e6)])
def test_numbers_that_pyyaml_misreads(written, value):
    assert load("0.04", written).parameters["cap"] == value


@pytest.mark.parametrize("label", ["no", "off", "007", "1.10", "true", "null", "2020-01-01"])
def test_labels_stay_as_typed(label):
    problem = load("name: after", f"name: {label}")
    assert problem.phases[-1].name == label
    assert yaml.safe_load(problem_text(problem))["phases"][-1]["name"] == label


def test_a_mapping_with_numpy_values():
    data = yaml.safe_load(SIR)
    data["parameters"] |= {"beta": np.float32(0.5), "gamma": np.array(0.25)}
    data["time"]["end"] = np.int64(100)
    data["controls"]["u"] = np.array([0, 0.5])
    data["phases"] = tuple(data["phases"])
    problem = hmpmas.load(data)
    data["parameters"]["beta"] = 9
    assert meaning(problem) == meaning(load())
    assert yaml.safe_load(problem_text(problem))["parameters"]["beta"] == 0.5


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_shipped_examples_survive_storing(path):
    problem = hmpmas.load(path)
    text = problem_text(problem)
    assert yaml.safe_load(text) == problem.document
    assert meaning(load_text(text, "stored")) == meaning(problem)
