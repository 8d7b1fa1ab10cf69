"""Compiled kernels and their cache. Each solve runs in a new process, as a user's would."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hmpmas

CONFIGS = Path(__file__).parents[2] / "configs"
SCRIPT = """
import json, sys, hmpmas
result = hmpmas.solve(hmpmas.load(sys.argv[1], json.loads(sys.argv[2])))
print(json.dumps([result.status, result.cost, result.effort["native"]]))
"""
COST = 0.138754015
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


def start(cache, overrides, **environment):
    command = [sys.executable, "-c", SCRIPT, str(CONFIGS / "jump_and_fee.yaml"), json.dumps(overrides)]
    environment = os.environ | {"HMPMAS_CACHE_DIR": str(cache)} | environment
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process):
    output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    return json.loads(output)


def solved(native):
    return ["converged", pytest.approx(COST, rel=1e-6), native]


@needs_compiler
def test_the_workplace_optimum_on_native_kernels():
    result = hmpmas.solve(hmpmas.load(CONFIGS / "workplace.yaml"), native=True)
    assert (result.status, result.effort["native"]) == ("converged", 1)
    assert result.cost == pytest.approx(1816.20197, rel=1e-6)
    assert result.switching_times == pytest.approx([13.4141, 16.9098, 25.8715], abs=1e-3)


@needs_compiler
def test_two_processes_build_at_once_and_a_third_needs_no_compiler(tmp_path):
    builders = [start(tmp_path, {"solver.native": True}) for _ in range(2)]
    assert [finish(builder) for builder in builders] == [solved(1)] * 2
    assert finish(start(tmp_path, {}, CC="no-such-compiler")) == solved(1)
    assert finish(start(tmp_path, {"initial.x": 0.4}, CC="no-such-compiler"))[2] == 1


@needs_compiler
def test_a_damaged_library_is_replaced(tmp_path):
    finish(start(tmp_path, {"solver.native": True}))
    (library,) = tmp_path.iterdir()
    library.write_bytes(library.read_bytes()[:5000])
    assert finish(start(tmp_path, {"solver.native": True})) == solved(1)
    (library,) = tmp_path.iterdir()
    assert library.stat().st_size > 5000


@needs_compiler
def test_a_cache_that_cannot_be_made_does_not_stop_a_solve(tmp_path):
    (tmp_path / "file").touch()
    assert finish(start(tmp_path / "file" / "cache", {"solver.native": True})) == solved(1)


def test_with_no_compiler_auto_interprets_and_true_explains(tmp_path):
    assert finish(start(tmp_path, {}, CC="no-such-compiler")) == solved(0)
    _, errors = start(tmp_path, {"solver.native": True}, CC="no-such-compiler").communicate(timeout=300)
    assert "need a C compiler" in errors
