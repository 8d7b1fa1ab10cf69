"""A folder in which to run sweeps as a user would, each in a process of its own."""

import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import sweep_stand_in

from hmpmas.batch.sweep_file import read_sweep


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Bench:
    def __init__(self, folder):
        self.folder, self.output = folder, folder / "out.h5"
        self.environment = os.environ | {
            "OPENBLAS_NUM_THREADS": "2",
            "STAND_IN_FOLDER": str(folder),
            "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *filter(None, sys.path)]),
        }
        self._processes = []
        (folder / "glide.yaml").write_text(sweep_stand_in.PROBLEM)

    def spawn(self, *arguments, **options):
        options = {"cwd": self.folder, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        process = subprocess.Popen(
            [sys.executable, *arguments], env=self.environment, text=True, start_new_session=True, **options
        )
        self._processes.append(process)
        return process

    def start(self, *arguments, **options):
        return self.spawn(
            sweep_stand_in.__file__, "sweep", "glide.yaml", "-o", "out.h5", *arguments, **options
        )

    def run(self, *arguments, **options):
        return self.finish(self.start(*arguments, **options))

    def finish(self, process):
        stdout, stderr = process.communicate(timeout=120)
        assert "Traceback" not in stderr, stderr
        return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)

    def close_gate(self, above):
        (self.folder / "gate").write_text(str(above))

    def open_gate(self):
        (self.folder / "gate").unlink()

    def calls(self):
        """k, the worker's process and its parent, for each solve that began."""
        log = self.folder / "calls"
        lines = log.read_text().splitlines() if log.exists() else []
        return [(float(k), int(pid), int(parent)) for k, pid, parent in map(str.split, lines)]

    def converged(self):
        return (
            int((read_sweep(self.output).table["status"] == "converged").sum()) if self.output.exists() else 0
        )

    def leftovers(self):
        return sorted(path.name for path in self.folder.iterdir() if path.name.startswith(("out.h5.", ".")))

    def close(self):
        for process in self._processes:
            with process:
                process.kill()
