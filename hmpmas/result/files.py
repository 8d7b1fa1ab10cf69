"""Writing a file whole or not at all."""

from __future__ import annotations

import errno
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from hmpmas.errors import HmpmasError, InputError, SystemFailure

_ATTEMPTS, _PAUSE_SECONDS = 20, 0.1


def check_writable(path: str | PathLike[str]) -> None:
    """Make the folder, and raise `SystemFailure` if `write_whole` would fail for a reason known now."""
    with write_failure_explained(path):
        if not _is_stream(Path(path)):
            with _temporary_beside(_target(path)) as temporary:
                temporary.write_bytes(b"\0")


def write_whole(path: str | PathLike[str], content: bytes) -> None:
    """If this fails or is interrupted, whatever was at `path` is still there."""
    with write_failure_explained(path):
        if _is_stream(Path(path)):
            Path(path).write_bytes(content)
            return
        target = _target(path)
        with _temporary_beside(target) as temporary:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            replace_file(temporary, target)


def replace_file(new: Path, target: Path) -> None:
    """Windows refuses while any program has the target open, as a virus scanner or a reader does for a moment."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(PermissionError):
            new.replace(target)
            return
        time.sleep(_PAUSE_SECONDS)
    try:
        new.replace(target)
    except PermissionError as error:
        raise PermissionError(error.errno, "it is protected, or open in another program") from error


def _is_stream(path: Path) -> bool:
    """A device or a pipe, such as /dev/null, is written to and never replaced."""
    return path.is_char_device() or path.is_fifo()


def _target(path: str | PathLike[str]) -> Path:
    """The file to replace, behind any symbolic link, with its folder made."""
    target = Path(os.path.realpath(path))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise NotADirectoryError(errno.ENOTDIR, "one of its folders is a file") from None
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "it is a folder, and a file's name is expected")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "it is protected from writing")
    return target


@contextmanager
def _temporary_beside(target: Path) -> Iterator[Path]:
    temporary = target.with_name(f".hmpmas-{os.urandom(8).hex()}.tmp")
    temporary.touch(exist_ok=False)
    try:
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def write_failure_explained(path: str | PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (HmpmasError, BrokenPipeError):
        raise
    except OSError as error:
        raise SystemFailure(f"cannot write {os.fspath(path)}: {error.strerror or error}") from error


def check_output(output: Path, *inputs: Path) -> None:
    """Call before any work: makes the folder, and raises unless `output` can be written and is no input."""
    check_writable(output)
    refuse_to_overwrite(output, *inputs)


def refuse_to_overwrite(output: Path, *inputs: Path) -> None:
    for source in inputs:
        if output.is_file() and source.exists() and output.samefile(source):
            raise InputError(f"the output {output} would overwrite the input {source}; give another with -o")
