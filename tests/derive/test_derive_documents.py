"""The command, its LaTeX and Mermaid, and problems that would hang a computer algebra system."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner
from derived_text import sections

import hmpmas
from hmpmas.cli import main
from hmpmas.derive.conditions import derivation
from hmpmas.derive.document import as_latex
from hmpmas.derive.mermaid import diagrams
from hmpmas.derive.tex import tex_name

WORKPLACE = Path(__file__).parents[2] / "configs" / "workplace.yaml"

AWKWARD = {
    "name": '50% of $x$ & \\input{secret} #1 <b>_"q" 疫情 é ~^|',
    "time": {"end": 9, "unit": "$d$ \\ays"},
    "parameters": {"lambda": 0.01, "β": 0.5, "p": 2},
    "initial": {"_S": 1, "infectés": 0.1, "H": 0, "x1": 1, "x_1": 2},
    "controls": {"u__": [0, 1]},
    "flows": {"_S -> infectés": "β*_S*infectés*(1 - u__)", "infectés -> H": "infectés", "-> _S": "lambda"},
    "dynamics": {"x1": "-x_1*x1"},
    "cost": "p*u__^2 + H",
    "constraints": {"beds}$": "H <= 0.3", "%": "integral(u__) <= 1"},
    "phases": [
        {"name": 'a"]) --> `b` <script> %%{init}%% $$x$$', "until": "infectés >= 0.2"},
        {"name": "[end]\\end{document}", "jump": {"x1": "2*x1"}, "until": "optimal"},
    ],
}

LONG = {
    "time": {"end": 1},
    "initial": {f"x{i}": 1 for i in range(40)},
    "dynamics": {f"x{i}": f"-x{i}" for i in range(40)},
    "cost": "sqrt({0})/(1 + {0}) + 2^({0}) + abs({0})*".format(" + ".join(f"{i + 2}*x{i}" for i in range(20)))
    + "*".join(f"(x{i} + x{i + 1})" for i in range(39)),
}


def derive(*arguments):
    return CliRunner().invoke(main, ["derive", *map(str, arguments)])


def test_the_command_prints_equations_then_diagrams():
    whole, only_diagrams = derive(WORKPLACE, "--set", "beta_s=0.32"), derive(WORKPLACE, "--mermaid")
    assert (whole.exit_code, only_diagrams.exit_code) == (0, 0)
    assert "beta_s = 0.32" in whole.stdout
    assert "    u_v* = min(max(0, H_s*(λ_H_s - λ_V)/(2*b_v)), u_v_max)\n" in whole.stdout
    assert whole.stdout.endswith(only_diagrams.stdout)
    assert only_diagrams.stdout.count("```mermaid") == 5
    assert derive(WORKPLACE, "--latex", "--mermaid").exit_code == 2


def test_latex_has_the_papers_forms():
    latex = " ".join(derive(WORKPLACE, "--latex").stdout.replace("\\,", "").split())
    assert r"\dot{\lambda}_{V} = \beta_{v} I \left(\lambda_{V} - \lambda_{E}\right)}" in latex
    assert r"\frac{I \left(\lambda_{I} - \lambda_{J}\right)}{2 b_{j}}" in latex
    assert r"\lambda_{I}^{-} = \lambda_{I}^{+} + p_{1}" in latex


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
@pytest.mark.parametrize("source", [WORKPLACE, AWKWARD, LONG], ids=["workplace", "awkward", "long"])
def test_latex_compiles_within_its_margins(source, tmp_path):
    (tmp_path / "d.tex").write_text(as_latex(derivation(hmpmas.load(source))), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "d.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="latin-1", timeout=120)
    assert run.returncode == 0, run.stdout[-1500:]
    assert "Overfull" not in run.stdout


def test_users_words_are_never_latex_commands():
    latex = as_latex(derivation(hmpmas.load(AWKWARD)))
    assert "\\input" not in latex
    assert latex.count("\\end{document}") == 1


@pytest.mark.parametrize(
    ("name", "tex"),
    [("β", r"\beta"), ("I1", "I_{1}"), ("u_sigma_v", r"u_{\sigma,v}"), ("new_cases", r"\textit{new\_cases}")],
)
def test_names_in_tex(name, tex):
    assert tex_name(name) == tex


def test_our_letters_avoid_the_users():
    (first, _), (switch, _) = sections(hmpmas.load(AWKWARD))
    assert first.formulas("Hamiltonian")[0].startswith("ℋ = ")
    assert "ψ_infectés⁻ = ψ_infectés⁺ + q_1" in switch.formulas("Costate jump")


def test_diagrams_have_every_flow_and_switch():
    automaton, _, _, protocol, _ = re.findall(r"```mermaid\n(.*?)```", diagrams(hmpmas.load(WORKPLACE)), re.S)
    assert 'q1 -->|"t_s2: optimal<br>V := H_v + V"| q2' in automaton
    assert 'q2 -->|"t_s3: I ≤ I_low<br>S := H_s + S"| q3' in automaton
    names = dict(re.findall(r'(x\d)\(\("(\w+)"', protocol))
    arrows = [(names[a], names[b]) for a, b in re.findall(r"(x\d) -->.* (x\d)", protocol)]
    controlled = {arrows[int(index)] for index in re.findall(r"linkStyle (\d+)", protocol)}
    assert controlled == {("I", "J"), ("S", "H_s"), ("H_s", "V")}
    assert set(arrows) - controlled == {
        ("V", "E"),
        ("S", "E"),
        ("E", "I"),
        ("I", "R"),
        ("J", "R"),
        ("R", "S"),
    }


def test_users_words_stay_inside_mermaid_labels():
    blocks = re.findall(r"```mermaid\n(.*?)```", diagrams(hmpmas.load(AWKWARD)), re.S)
    label = re.search(r'q0\(\["(.*)<br>', blocks[0])[1]
    assert not set(label) & set('"<>`%$[]{}')
    assert re.sub(r"#(\d+);", lambda code: chr(int(code[1])), label) == AWKWARD["phases"][0]["name"]
    assert "x4 -.-> x3" in blocks[1]
    assert "<script>" not in diagrams(hmpmas.load(AWKWARD))


@pytest.mark.parametrize(
    "more",
    [
        {
            "definitions": {"d0": "x*u"} | {f"d{k + 1}": f"sin(d{k})*cos(d{k}) + d{k}/9" for k in range(80)},
            "cost": "d80",
        },
        {"cost": "sin(u + x*" * 90 + "x" + ")" * 90},
        {"cost": "u^2 + (x/2)^1000000000 + exp(1000000000*log(x/3)) + 12^0.123456789*x"},
        {"cost": "u^2 + " + "(" * 40 + "x/2" + ")^9" * 40},
        {"cost": "u^2 + " + "*".join(f"(x + {k}*u)/{k + 1}" for k in range(1, 100))},
    ],
    ids=["doubling definitions", "deep", "huge powers", "nested powers", "many factors"],
)
def test_output_stays_in_proportion_to_the_problem(more, tmp_path):
    document = {
        "time": {"end": 1},
        "initial": {"x": 1},
        "controls": {"u": [0, 1]},
        "dynamics": {"x": "-u"},
    } | more
    (tmp_path / "p.yaml").write_text(yaml.safe_dump(document), encoding="utf-8")
    run = derive(tmp_path / "p.yaml")
    assert run.exit_code == 0, run.stderr
    assert len(run.stdout) < 2000 + 150 * len(str(document))


def test_no_other_command_loads_sympy():
    modules = "hmpmas.cli.derive, hmpmas.cli.compare, hmpmas.figures.comparison, hmpmas.figures.sweep"
    code = f"import sys, {modules}; sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
