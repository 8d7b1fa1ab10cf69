"""First and later runs of the real solver, each in a new process. tests/jit/ tries the cache in more ways."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hmpmas
from hmpmas.batch.sweep_file import read_sweep

# A constant u = -k / (1 + k) is best, and costs k / (2 + 2k).
PROBLEM = """
time: {end: 1}
parameters: {k: 1}
initial: {x: 1}
controls: {u: [-inf, inf]}
dynamics: {x: u}
cost: u^2 / 2
terminal_cost: k * x^2 / 2
"""
# Stands in for LLVM in a sweep's workers: it is slower than a point may be, and gives the real solver's code.
SLOW_COMPILER = """
import os, time
from hmpmas.jit import cache, machine
real_fetch, keys = cache.fetch, []
def fetch(key):
    keys.append(key)
    return real_fetch(key)
def compile_slowly(text, level):
    time.sleep(3)
    with open(os.path.join({warm!r}, keys[-1]), "rb") as file:
        return file.read()[cache._CHECKSUM_BYTES:]
cache.fetch, machine.machine_code_apart = fetch, compile_slowly
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("steer.yaml").write_text(PROBLEM)


def run(*arguments, **environment):
    command = [sys.executable, "-m", "hmpmas", *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


def test_a_read_only_install_with_no_c_compiler_compiles_once_and_says_so(tmp_path):
    install = tmp_path / "install"
    shutil.copytree(
        Path(hmpmas.__file__).parent, install / "hmpmas", ignore=shutil.ignore_patterns("__pycache__")
    )
    paths = [install, *install.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    before = [path.stat().st_mtime_ns for path in paths]
    environment = {
        "PATH": "",
        "PYTHONPATH": str(install),
        "PYTHONDONTWRITEBYTECODE": "1",
        "HMPMAS_CACHE_DIR": "cache",
    }

    first, second = (run("solve", "steer.yaml", "--json", **environment) for _ in range(2))
    assert [done.stderr.count("Compiling") for done in (first, second)] == [1, 0]
    assert (
        json.loads(first.stdout)["cost"]
        == json.loads(second.stdout)["cost"]
        == pytest.approx(1 / 4, rel=1e-6)
    )
    # Permissions do not stop root.
    assert [path.stat().st_mtime_ns for path in paths] == before


@pytest.mark.parametrize("cache", ["cache", "steer.yaml/cache"])
def test_a_sweep_says_once_that_it_compiles_and_times_no_point_for_it(tmp_path, warm_cache, cache):
    Path("sitecustomize.py").write_text(SLOW_COMPILER.format(warm=str(warm_cache)))
    path = os.pathsep.join([str(tmp_path), *filter(None, sys.path)])
    options = ("--vary", "k=1,3,4,9", "--jobs", "2", "--timeout", "2.5", "--json", "-o", "out.h5")
    done = run("sweep", "steer.yaml", *options, PYTHONPATH=path, HMPMAS_CACHE_DIR=cache)
    assert json.loads(done.stdout)["converged"] == 4
    assert read_sweep(Path("out.h5")).table["cost"] == pytest.approx([1 / 4, 3 / 8, 2 / 5, 9 / 20], rel=1e-6)
    assert (done.stderr.count("Compiling"), done.stderr.count("Cannot write")) == (1, cache != "cache")


def test_help_check_and_show_do_not_even_import_the_compiler():
    hmpmas.solve(hmpmas.load("steer.yaml")).save("out.h5")
    for arguments in (["--help"], ["solve", "--help"], ["check", "steer.yaml"], ["show", "out.h5"]):
        imports = run(*arguments, PYTHONPROFILEIMPORTTIME="1", HMPMAS_CACHE_DIR="cache").stderr
        assert "click" in imports and "llvmlite" not in imports
    assert not Path("cache").exists()
