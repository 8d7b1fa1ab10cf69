"""The journal beside a sweep file: each point is appended as it finishes, and survives any crash.

HDF5 cannot promise that, since a file that was not closed may not open at all. The journal is also the lock
that keeps two runs from one sweep.
"""

from __future__ import annotations

import errno
import json
import os
import struct
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from hmpmas.batch.point import Outcome
from hmpmas.errors import SystemFailure
from hmpmas.result.hdf5 import JOURNAL

# A record is its payload's length and checksum, then the payload: a line of JSON and the packed result.
_HEAD = struct.Struct("<QI")
_SYNC_SECONDS = 2.0


def beside(sweep_path: Path, suffix: str) -> Path:
    target = sweep_path.resolve()
    return target.with_name(target.name + suffix)


def read_journal(sweep_path: Path, fingerprint: str) -> Iterator[tuple[int, Outcome]]:
    """The points that finished after the sweep file was written, whether or not the sweep still runs."""
    with suppress(FileNotFoundError), beside(sweep_path, JOURNAL).open("rb") as file:
        yield from _records(file, fingerprint)


class Journal:
    def __init__(self, sweep_path: Path, fingerprint: str) -> None:
        self._path, self.fingerprint = beside(sweep_path, JOURNAL), fingerprint
        self._synced_at = time.monotonic()
        self._file = self._path.open("a+b", buffering=0)
        if not self._lock():
            self._file.close()
            raise SystemFailure(
                f"another run is writing {sweep_path}; wait for it to end, or choose another output with -o"
            )

    def replay(self) -> Iterator[tuple[int, Outcome]]:
        """The whole records. What follows them was torn by a crash, and is cut off."""
        end = self._file.seek(0)
        for record in _records(self._file, self.fingerprint):
            end = self._file.tell()
            yield record
        self._file.truncate(end)

    def append(self, index: int, outcome: Outcome) -> None:
        payload = json.dumps([index, outcome.row]).encode() + b"\n" + outcome.packed
        rest = memoryview(_HEAD.pack(len(payload), _checksum(payload, self.fingerprint)) + payload)
        while rest:
            rest = rest[self._file.write(rest) :]

    def sync_if_due(self) -> None:
        """Only a power cut needs this: what was appended is safe from the death of the process at once."""
        if time.monotonic() - self._synced_at >= _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced_at = time.monotonic()

    def is_empty(self) -> bool:
        return os.fstat(self._file.fileno()).st_size == 0

    def clear(self) -> None:
        self._file.truncate(0)

    def close(self) -> None:
        """Elsewhere the lock keeps another run from a journal that is being removed. Windows removes no open file."""
        with self._file, suppress(OSError):
            if self.is_empty():
                try:
                    self._path.unlink()
                except PermissionError:
                    self._file.close()
                    self._path.unlink()

    def _lock(self) -> bool:
        """The system drops the lock when its process dies, so none is ever stale."""
        try:
            if sys.platform == "win32":
                import msvcrt

                # Far beyond the end, since Windows keeps even readers from a locked byte.
                self._file.seek(2**40)
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The run that held it may have just removed it.
            return os.path.samestat(os.fstat(self._file.fileno()), self._path.stat())
        except OSError as error:
            # File systems that have no locks say so in many ways.
            return error.errno not in (
                errno.EAGAIN,
                errno.EWOULDBLOCK,
                errno.EACCES,
                errno.EDEADLK,
                errno.ENOENT,
            )


def _records(file: BinaryIO, fingerprint: str) -> Iterator[tuple[int, Outcome]]:
    size = os.fstat(file.fileno()).st_size
    while len(head := file.read(_HEAD.size)) == _HEAD.size:
        length, checksum = _HEAD.unpack(head)
        if not 0 < length <= size - file.tell():
            return
        payload = file.read(length)
        if _checksum(payload, fingerprint) != checksum:
            return
        line, _, packed = payload.partition(b"\n")
        index, row = json.loads(line)
        yield index, Outcome(row, packed)


def _checksum(payload: bytes, fingerprint: str) -> int:
    """With the fingerprint in it, a journal left by another sweep has no valid record."""
    return zlib.crc32(payload, zlib.crc32(fingerprint.encode()))
