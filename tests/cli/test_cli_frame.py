import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import hmpmas
from hmpmas.cli import main
from hmpmas.cli.common import default_output

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")


def run_process(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([sys.executable, "-m", "hmpmas", *arguments], check=False, **options)


def test_version():
    assert CliRunner().invoke(main, ["--version"]).stdout == f"hmpmas {hmpmas.__version__}\n"


def test_a_misspelt_command_gets_a_suggestion():
    outcome = CliRunner().invoke(main, ["slove"])
    assert outcome.exit_code == 2
    assert "did you mean `solve`?" in outcome.stderr


def throw(error):
    raise error


def interrupt_as_a_compiled_library_does():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise RuntimeError("evaluation failed") from None


@pytest.mark.parametrize(
    ("fail", "code", "message"),
    [
        (lambda: throw(hmpmas.InputError("[red]\x1b[2J\nfix")), 2, "error: [red]\\x1b[2J\nfix\n"),
        (lambda: throw(hmpmas.SystemFailure("no cluster")), 1, "error: no cluster\n"),
        (lambda: throw(PermissionError(13, "Permission denied", "a")), 1, "error: a: Permission denied\n"),
        (lambda: throw(MemoryError()), 1, "error: out of memory\n"),
        (lambda: throw(KeyboardInterrupt()), 130, "error: interrupted\n"),
        (interrupt_as_a_compiled_library_does, 130, "error: interrupted\n"),
    ],
)
def test_a_failure_becomes_a_message_and_an_exit_code(monkeypatch, fail, code, message):
    monkeypatch.setattr("hmpmas.cli.example._examples", fail)
    # A shell starts its background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        outcome = CliRunner().invoke(main, ["example"])
    finally:
        signal.signal(signal.SIGINT, before)
    assert (outcome.exit_code, outcome.stderr) == (code, message)


@posix_only
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    process = run_process("example", "workplace", stdout=writer)
    os.close(writer)
    assert (process.returncode, process.stderr) == (1, b"")


def test_greek_on_an_ascii_terminal_is_escaped(tmp_path):
    text = "{name: β, time: {end: 1}, initial: {x: 1}, dynamics: {x: -x}, cost: x}"
    (tmp_path / "p.yaml").write_text(text, encoding="utf-8")
    process = run_process("solve", "p.yaml", cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert process.returncode == 0, process.stderr
    assert process.stdout.startswith(rb"\u03b2: converged")


def test_the_commands_import_nothing_heavy_until_they_run():
    code = "import sys, hmpmas.cli.solve, hmpmas.cli.export, hmpmas.cli.example; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "click" in modules
    assert not {"casadi", "h5py", "scipy", "sympy", "matplotlib", "rich"} & set(modules)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("flu é v1.2", "flu é v1.2.h5"),
        ("../../up", "_.._up.h5"),
        ("C:\\a\n", "C__a_.h5"),
        ("..", "result.h5"),
        ("NUL", "_NUL.h5"),
        ("β" * 500, "β" * 75 + ".h5"),
    ],
)
def test_any_name_gives_a_file_inside_outputs(name, file):
    assert default_output(name) == Path("outputs", file)
