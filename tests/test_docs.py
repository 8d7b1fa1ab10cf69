"""The manual, run and checked against the product. docs/architecture.md has the conventions of its blocks."""

import dataclasses
import json
import os
import re
import shlex
import subprocess
import sys
import sysconfig
from decimal import Decimal
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import hmpmas
from hmpmas.cli import COMMANDS, main
from hmpmas.problem.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$(?:\n+```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL)
NUMBER = r"(?<![\w.])[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def pages(kept):
    return pytest.mark.parametrize("page", kept, ids=lambda page: page.name)


def same_line(shown, printed):
    shown, printed = " ".join(shown.split()), " ".join(printed.split())
    words = [re.escape(part).replace(r"\.\.\.", ".*") for part in re.split(NUMBER, shown)]
    match = re.fullmatch(f"({NUMBER})".join(words), printed)
    return bool(match) and all(map(same_number, re.findall(NUMBER, shown), match.groups()))


def same_number(shown, printed):
    _, digits, exponent = Decimal(shown).as_tuple()
    rounding = 10.0**exponent if exponent else 0
    # Only costs have seven digits. A cost is flat at its minimum, so all else is less exact.
    relative = 1e-5 if len(digits) >= 7 else 1e-3
    return abs(float(printed) - float(shown)) <= rounding + relative * abs(float(shown))


def assert_shows(shown, printed):
    remaining = iter(printed.splitlines())
    for line in shown.splitlines():
        if line.strip() not in ("", "..."):
            assert any(same_line(line, other) for other in remaining), f"no {line!r} in:\n{printed}"


def run_command(command):
    """In this process, which spares the imports, unless it needs more of a shell than a redirection."""
    program, *words = shlex.split(command.replace("\\\n", " "))
    if program == "hmpmas" and {"|", "||", "&&"}.isdisjoint(words):
        arguments, target = (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)
        run = CliRunner().invoke(main, arguments, env={"COLUMNS": "80"})
        if target:
            Path(target).write_bytes(run.stdout_bytes)
        return run.exit_code, run.output
    path = os.pathsep.join(
        [sysconfig.get_path("scripts"), str(Path(sys.executable).parent), *os.get_exec_path()]
    )
    environment = os.environ | {"PATH": path, "COLUMNS": "80", "PYTHONUTF8": "1"}
    run = subprocess.run(
        f"({command}) 2>&1", shell=True, env=environment, capture_output=True, encoding="utf-8"
    )
    return run.returncode, run.stdout


def run_console(block):
    before, *steps = re.split(r"^\$ ", block, flags=re.MULTILINE)
    assert not before, "a console block starts with `$ `"
    for step in steps:
        command, shown = re.split(r"(?<!\\)\n", step, maxsplit=1)
        code, printed = run_command(command)
        assert code == (2 if shown.startswith("error:") else 0), f"{command}\n{printed}"
        assert_shows(shown, printed)


@pages([page for page in PAGES if re.search(r"^```(console|python)$", text_of(page), re.MULTILINE)])
def test_the_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    names = {}
    for language, block, output in BLOCK.findall(text_of(page)):
        if language == "console":
            run_console(block)
        elif language == "python":
            exec(compile(block, page.name, "exec"), names)
            assert_shows(output, capsys.readouterr().out)
        elif named := re.match(rf"# (\w+\.{language})\n", block):
            Path(named[1]).write_text(block, encoding="utf-8")


def test_the_notebook_runs_and_shows_what_it_says(tmp_path):
    execute = [
        sys.executable,
        "-c",
        "from nbclient.cli import main; main()",
        "--output",
        "done",
        "notebook.ipynb",
    ]
    (tmp_path / "notebook.ipynb").write_text(text_of("docs/notebook.ipynb"), encoding="utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    folders = dict.fromkeys(["IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"], str(tmp_path))
    subprocess.run(execute, cwd=tmp_path, env=os.environ | folders | {"PATH": path}, check=True, timeout=300)
    cells = json.loads((tmp_path / "done.ipynb").read_text(encoding="utf-8"))["cells"]
    shown = [output["data"] for cell in cells for output in cell.get("outputs", ()) if "data" in output]
    texts = ["".join(each["text/plain"]) for each in shown]
    assert texts[0].startswith("two ages: simulated") and "breaks `capacity`" in texts[0]
    assert texts[2].startswith("two ages: converged") and texts[3] == "True"
    assert sum("image/png" in each for each in shown) == 3


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("2. wfh: day 13.414 to 16.91, ...", "2.  wfh: day 13.415 to 16.909, cost 297", True),
        ("2. wfh: day 13.414", "2. wfh: day 13.45", False),
        ("2. wfh: day 13.414", "3. wfh: day 13.414", False),
        ("w: converged, cost 1816.202", "w: converged, cost 1816.3", False),
        ("w: converged, cost 1816.202", "w: stalled, cost 1816.202", False),
        ("slope -3.581", "slope 3.581", False),
    ],
)
def test_stale_output_would_be_noticed(shown, printed, same):
    assert same_line(shown, printed) == same


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pages(PAGES)
def test_links_resolve(page):
    broken = []
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', BLOCK.sub("", text_of(page))):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_lists_every_page():
    table = text_of("README.md").partition("## Manual")[2]
    assert set(re.findall(r"\(docs/(.*?)\)", table)) == {page.name for page in PAGES[1:]}


def section(page, heading):
    return text_of(page).partition(f"\n## {heading}\n")[2].partition("\n## ")[0]


def command_called(name):
    return main.get_command(click.Context(main), name)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_has_each_command_with_its_options(name):
    text = section("docs/commands.md", name)
    assert f"`hmpmas {name}" in text
    options = [option for option in command_called(name).params if isinstance(option, click.Option)]
    flags = {flag for option in options for flag in option.opts + option.secondary_opts}
    assert set(re.findall(r"`(--?[a-z][\w-]*)", text)) == flags


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_every_help_has_an_example_that_parses(command):
    text = CliRunner().invoke(main, [*command, "--help"]).stdout.partition("Example")[2]
    examples = [shlex.split(line) for line in re.findall(r"^ +hmpmas ([^>\n]+)", text, re.MULTILINE)]
    assert any(words[: len(command)] == command for words in examples)
    for name, *arguments in examples:
        command_called(name).make_context(name, arguments)


def first_column(text):
    """The names in code type in the first column of each table."""
    return {
        name for cell in re.findall(r"^\|([^|]*)", text, re.MULTILINE) for name in re.findall(r"`(\w+)", cell)
    }


def attributes(kind):
    fields = {field.name for field in dataclasses.fields(kind)}
    return fields | {name for name in dir(kind) if not name.startswith("_")}


def test_the_python_page_has_the_public_interface():
    assert all(f"`{name}" in text_of("docs/api.md") for name in hmpmas.__all__)
    assert first_column(section("docs/api.md", "Result")) == attributes(hmpmas.Result)
    assert first_column(section("docs/api.md", "PhaseResult")) == attributes(hmpmas.PhaseResult)
    assert set() < first_column(section("docs/api.md", "Problem")) <= attributes(hmpmas.Problem)


def test_every_setting_is_documented():
    assert first_column(section("docs/problem-file.md", "Solver settings")) == attributes(Settings)


def test_the_examples_page_has_every_example_and_the_answers_that_are_tested():
    text = text_of("docs/examples.md")
    assert first_column(text) == {path.stem for path in (ROOT / "configs").glob("*.yaml")}
    for case in json.loads(text_of("tests/cases/expected.json")):
        if case["file"] != "workplace.yaml":
            row = re.search(rf"^\| `{Path(case['file']).stem}` \|.*?\|(.*)", text, re.MULTILINE)[1]
            cost, *times = map(float, re.findall(NUMBER, row))
            assert (cost, times) == (case["cost"], pytest.approx(case["switching_times"], abs=1e-4))


def test_the_architecture_page_names_code_that_exists():
    places = re.findall(r"`([\w/]+(?:/|\.py|\.h5|\.md))(?::(\w+))?`", text_of("docs/architecture.md"))
    assert {f"{path.parent.name}/" for path in ROOT.glob("hmpmas/*/__init__.py")} <= dict(places).keys()
    for name, function in places:
        path = ROOT / name if name.startswith(("docs/", "tests/", "hmpmas/")) else ROOT / "hmpmas" / name
        assert path.exists()
        assert not function or f"def {function}(" in text_of(path)
