"""Files on laptops and clusters: no locks, other processors and releases, and Windows' rules for open files."""

import errno
import fcntl
import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import sweep_stand_in as stand_in
from click.testing import CliRunner
from sweep_bench import wait_until

import hmpmas
from hmpmas.batch import plan
from hmpmas.batch.journal import Journal
from hmpmas.cli import main
from hmpmas.result import files

SAMPLES = ("glide.yaml", "--vary", "k=0.5:8:log", "--samples", "4", "-j", "1")
OLD = "unfinished_format_1.h5"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """With a sweep that release 0.1.0 wrote, killed after two points. Never write it again."""
    monkeypatch.chdir(tmp_path)
    Path("glide.yaml").write_text(stand_in.PROBLEM)
    for name in (OLD, f"{OLD}.journal"):
        shutil.copy(Path(__file__).with_name(name), name)


def invoke(*arguments, code=0):
    run = CliRunner().invoke(main, arguments)
    assert run.exit_code == code, run.output
    return run


def assert_is_finished(path):
    runs = hmpmas.read(path)
    expected = stand_in.best_cost(runs.table["k"])
    assert runs.table["cost"] == pytest.approx(expected) and [run.cost for run in runs] == pytest.approx(
        expected
    )


def test_an_unfinished_sweep_of_format_1_opens_with_its_journal():
    runs = hmpmas.read(OLD)
    assert runs.table["status"].tolist() == ["converged"] * 2 + ["pending"] * 2
    assert runs[1].cost == pytest.approx(stand_in.best_cost(runs[1].problem.parameters["k"]))
    with pytest.raises(hmpmas.InputError, match="pending"):
        runs[2]


def test_it_resumes_from_its_own_points_with_a_warning(monkeypatch):
    stored, sample = hmpmas.read(OLD).table["k"], plan._sample
    monkeypatch.setattr(plan, "_sample", lambda *asked: {"k": np.nextafter(sample(*asked)["k"], 9)})
    said = invoke("sweep", *SAMPLES, "-o", OLD, "--resume").stderr
    assert "started by hmpmas 0.1.0" in said and "2 of 4 points are already finished" in said
    assert [run.problem.parameters["k"] for run in hmpmas.read(OLD)] == stored.tolist()
    assert_is_finished(OLD)
    assert (
        "points have changed"
        in invoke("sweep", *SAMPLES, "--seed", "1", "-o", OLD, "--resume", code=2).stderr
    )


def cut_short():
    os.truncate(OLD, 3000)


def of_a_later_format():
    with h5py.File(OLD, "r+") as file:
        file.attrs["format_version"] = 99


def locked():
    fcntl.flock(file := Path(OLD).open("rb"), fcntl.LOCK_EX)  # noqa: SIM115
    return file


@pytest.mark.parametrize(
    ("spoil", "target"), [(cut_short, OLD), (of_a_later_format, OLD), (locked, OLD), (dict, f"{OLD}.journal")]
)
def test_what_may_be_a_sweep_is_left_alone(spoil, target):
    invoke("simulate", "glide.yaml", "-o", "run.h5")
    held, before = spoil(), Path(target).read_bytes()
    for command in (("solve", "glide.yaml"), ("simulate", "glide.yaml"), ("export", "run.h5")):
        run = CliRunner().invoke(main, [*command, "-o", target])
        assert run.exit_code in (1, 2) and "choose another output" in run.stderr
    with pytest.raises(hmpmas.HmpmasError):
        hmpmas.read("run.h5").save(target)
    assert Path(target).read_bytes() == before
    if held:
        held.close()


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 45, 524])
def test_a_file_system_without_locks(number, monkeypatch):
    def refuse(*arguments):
        raise OSError(number, "unable to lock file")

    class File(h5py.File):
        def __init__(self, name, *arguments, **options):
            if isinstance(name, str | Path) and options.get("locking") is not False:
                refuse()
            super().__init__(name, *arguments, **options)

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(h5py, "File", File)
    assert "2 converged, 2 pending" in invoke("show", OLD).stdout
    Journal(Path("new.h5"), "").close()


def test_a_file_that_this_process_has_open_is_read():
    with h5py.File(OLD):
        assert len(hmpmas.read(OLD)) == 4


@pytest.mark.parametrize("first", ["solve", "sweep"])
def test_solve_and_sweep_share_a_folder_and_the_first_keeps_the_usual_name(first):
    commands = {
        "solve": ("solve", "glide.yaml"),
        "sweep": ("sweep", "glide.yaml", "--vary", "k=1", "-j", "1", "--resume"),
    }
    for name in sorted(commands, key=lambda name: name != first) * 2:
        invoke(*commands[name])
    found = {path.name: type(hmpmas.read(path)).__name__ for path in Path("outputs").iterdir()}
    assert found == (
        {"glide.h5": "Result", "glide-sweep.h5": "Sweep"}
        if first == "solve"
        else {"glide.h5": "Sweep", "glide-result.h5": "Result"}
    )


@pytest.fixture
def like_windows(monkeypatch):
    def guarded(act):
        def unless_open(path, *others, **options):
            paths = {str(Path(each).resolve()) for each in (path, *others)}
            if paths & {file.path for file in psutil.Process().open_files()}:
                raise PermissionError(errno.EACCES, "used by another process")
            return act(path, *others, **options)

        return unless_open

    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))
    monkeypatch.setattr(files, "_PAUSE_SECONDS", 0)


def test_where_open_files_stay_put_a_reader_costs_no_point(like_windows):
    with Path(OLD).open("rb"):
        assert "open in another program" in invoke("sweep", *SAMPLES, "-o", OLD, "--resume", code=1).stderr
    assert "4 of 4 points are already finished" in invoke("sweep", *SAMPLES, "-o", OLD, "--resume").stderr
    assert_is_finished(OLD)
    assert sorted(path.name for path in Path().iterdir()) == ["glide.yaml", OLD]


def test_a_busy_worker_ends_with_its_input_whatever_its_parent_does():
    with subprocess.Popen([sys.executable, "-m", "hmpmas.batch.worker"], stdin=subprocess.PIPE) as worker:
        pickle.dump(pickle.dumps((time.sleep, (600,))), worker.stdin)
        worker.stdin.close()
        wait_until(lambda: worker.poll() is not None, seconds=30)


def test_check_lists_the_mistakes_under_sweep_with_the_rest():
    Path("glide.yaml").write_text(
        stand_in.PROBLEM.replace("u^2", "w^2") + "sweep: {vary: {kk: [1], a: 1:2}, sed: 1}"
    )
    said = invoke("check", "glide.yaml", code=2).stderr
    assert "4 mistakes" in said and all(part in said for part in ("`w`", "`kk`", "no count", "`sed`"))
