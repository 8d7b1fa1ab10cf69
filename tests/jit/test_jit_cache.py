"""The cache of machine code, tried with a tiny library in new processes."""

import os
import subprocess
import sys

import pytest

from hmpmas.jit import cache

TINY = """\
import os, pathlib, sys
from hmpmas.jit import machine
from hmpmas.jit.language import compiled
from hmpmas.jit.library import Library

@compiled
def triple(n: int) -> int:
    return 3 * n

def logged(*arguments, compile_it=machine.machine_code_apart):
    print("compiled")
    return compile_it(*arguments)

machine.machine_code_apart = logged
exec(os.environ["FIRST"])
print(Library([triple], [pathlib.Path(__file__).parent])[triple](14))
"""
COLD, WARM = (["compiled", "42"], 1), (["42"], 0)
OTHER_PROCESSOR = "real = machine.processor(); machine.processor = lambda: (real[0], 'generic', '', real[3])"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HMPMAS_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "tiny.py").write_text(TINY)
    return tmp_path / "cache"


def start(first="", **environment):
    environment = os.environ | {"FIRST": first} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "tiny.py"], env=environment, text=True, **pipes)


def finish(process):
    """What it printed, and how often it said that it was compiling."""
    output, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    return output.split(), errors.count("Compiling")


def run(first="", **environment):
    return finish(start(first, **environment))


def test_only_the_first_run_compiles_until_the_source_changes(tmp_path):
    assert [run(), run()] == [COLD, WARM]
    (tmp_path / "tiny.py").write_text(TINY.replace("3 * n", "4 * n"))
    assert run() == (["compiled", "56"], 1)


def test_a_damaged_file_is_replaced(folder):
    run()
    (file,) = folder.iterdir()
    whole = file.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:-1] + bytes([whole[-1] ^ 1])):
        file.write_bytes(damaged)
        assert run() == COLD
        assert file.read_bytes() == whole


def test_a_cache_that_cannot_be_made_gives_advice_and_an_answer(tmp_path):
    output, errors = start(HMPMAS_CACHE_DIR=str(tmp_path / "tiny.py" / "cache")).communicate(timeout=120)
    assert output.split() == ["compiled", "42"] and "Set HMPMAS_CACHE_DIR" in errors


def test_two_kinds_of_processor_share_a_folder_and_no_code(folder):
    assert [run(), run(OTHER_PROCESSOR), run(), run(OTHER_PROCESSOR)] == [COLD, COLD, WARM, WARM]
    assert len(list(folder.iterdir())) == 2


def test_checked_code_is_kept_apart():
    assert [run(HMPMAS_CHECK_BOUNDS=value) for value in ("", "1")] == [COLD, COLD]


@pytest.mark.skipif(os.name != "posix", reason="needs a folder that can be locked")
def test_of_eight_first_runs_at_once_one_compiles(folder):
    answers = [finish(process)[0] for process in [start() for _ in range(8)]]
    assert sorted(answers) == [["42"]] * 7 + [["compiled", "42"]]
    assert len(list(folder.iterdir())) == 1


def test_a_run_does_not_wait_for_ever_for_one_that_is_suspended():
    with cache.taking_turns():
        assert run("from hmpmas.jit import cache; cache._PATIENCE_SECONDS = 0.2") == COLD


def test_a_python_that_cannot_start_another_compiles_by_itself():
    assert run("sys.executable = 'no-such-python'") == COLD


def test_the_least_used_files_are_dropped_and_only_ours(folder):
    keys = [cache.key_for(bytes([number])) for number in range(cache._MOST_FILES + 1)]
    for age, key in enumerate(keys[:-1]):
        assert cache.keep(key, b"code")
        os.utime(folder / key, (age, age))
    (folder / "solver-notes").touch()
    os.utime(folder / "solver-notes", (0, 0))
    assert cache.fetch(keys[0]) == b"code"
    cache.keep(keys[-1], b"code")
    assert {path.name for path in folder.iterdir()} == {*keys, "solver-notes"} - {keys[1]}


def test_what_is_read_from_outside_the_sources_is_in_the_key(tmp_path_factory, tmp_path):
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    reading = TINY.replace("@compiled", "import far\nfrom far import FACTOR, added\n\n@compiled")
    (tmp_path / "tiny.py").write_text(reading.replace("3 * n", "added(FACTOR * n) + far.Level.TOP"))
    far = (
        "import enum\nfrom hmpmas.jit.language import compiled\nFACTOR = {}\n"
        "class Level(enum.IntEnum):\n    TOP = {}\n@compiled\ndef added(n: int) -> int:\n    return n + {}\n"
    )
    path = os.pathsep.join([str(elsewhere), *sys.path])
    for factor, top, more in (1, 0, 0), (2, 0, 0), (2, 5, 0), (2, 5, 100):
        (elsewhere / "far.py").write_text(far.format(factor, top, more))
        assert run(PYTHONPATH=path, PYTHONDONTWRITEBYTECODE="1")[0][-1] == str(14 * factor + top + more)
