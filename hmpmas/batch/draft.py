"""The next version of a sweep file, filled as points finish, so that no long assembly is left for the end."""

from __future__ import annotations

import io
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from hmpmas.batch import compact
from hmpmas.batch.journal import beside
from hmpmas.batch.packing import unpack
from hmpmas.batch.sweep_file import write_table
from hmpmas.problem.definition import Problem
from hmpmas.result import layout
from hmpmas.result.datasets import create_group
from hmpmas.result.files import replace_file
from hmpmas.result.hdf5 import LIBVER, write_header
from hmpmas.result.types import Columns

# HDF5's own cache of metadata would grow with the file, and takes many times its nominal size.
_CACHE_BYTES = 2**20


class _Disk(io.FileIO):
    """Keeps a failed write from HDF5, which can crash the process after one, for us to raise instead."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure


class Draft:
    """A copy of the sweep file. Nothing is lost with it: whatever it gains is in the journal first."""

    def __init__(self, sweep_path: Path, problem: Problem) -> None:
        self._target, self._path = sweep_path.resolve(), beside(sweep_path, ".part")
        self._problem = problem
        self._path.unlink(missing_ok=True)
        try:
            shutil.copy(self._target, self._path)
            self._disk = _Disk(self._path, "r+")
        except BaseException:
            self._path.unlink(missing_ok=True)
            raise
        self._file = h5py.File(self._disk, "r+", libver=LIBVER)
        cache = self._file.id.get_mdc_config()
        cache.set_initial_size = True
        cache.initial_size = cache.min_size = cache.max_size = _CACHE_BYTES
        self._file.id.set_mdc_config(cache)
        self._appender = compact.Appender(self._file) if compact.GROUP in self._file else None

    def add_point(self, index: int, packed: bytes) -> None:
        # Written here and not copied from a worker's file, because HDF5's copy breaks dimension scales.
        try:
            if self._appender:
                self._appender.add(index, packed)
                return
            group = h5py.Group(create_group(self._file["points"].id, str(index)))
            write_header(group, "result")
            layout.store(group, *unpack(packed, self._problem))
        finally:
            self._disk.raise_failure()

    def publish(self, table: Columns) -> None:
        """Replace the sweep file, in one step."""
        try:
            if self._appender:
                self._appender.finish()
            write_table(self._file, table)
            self._file.close()
        finally:
            self._disk.raise_failure()
        os.fsync(self._disk.fileno())
        self._disk.close()
        replace_file(self._path, self._target)

    def close(self) -> None:
        with suppress(OSError, RuntimeError):
            self._file.close()
        with suppress(OSError):
            self._disk.close()
        self._path.unlink(missing_ok=True)
