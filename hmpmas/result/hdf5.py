"""Result files: writing them whole, and opening them with a clear error for whatever is not one."""

from __future__ import annotations

import errno
import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Literal

import h5py
import numpy as np

from hmpmas.errors import HmpmasError, InputError, SystemFailure
from hmpmas.problem.definition import Problem
from hmpmas.problem.tables.files import Files
from hmpmas.result import layout
from hmpmas.result.datasets import set_attributes
from hmpmas.result.files import write_whole
from hmpmas.result.types import Result
from hmpmas.version import __version__

# The latest of each kind. Only a compact sweep needs the second. Others keep the first, which all releases read.
FORMAT_VERSIONS = {"result": 1, "sweep": 2}

# HDF5 1.8's structures: they carry checksums, and every MATLAB and R of the last decade reads them.
LIBVER = ("v108", "v108")

# What a sweep's journal adds to its name.
JOURNAL = ".journal"

Kind = Literal["result", "sweep"]

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(result: Result, path: str | PathLike[str]) -> None:
    refuse_to_replace(path, "sweep")
    with new_file(path) as file:
        write_group(file, result)


@contextmanager
def new_file(path: str | PathLike[str]) -> Iterator[h5py.File]:
    """Built in memory and then written whole, since HDF5 does not recover from a disk that fills up."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=LIBVER) as file:
        yield file
    write_whole(path, image.getvalue())


def read_result(path: str | PathLike[str]) -> Result:
    with open_file(path, "result") as file:
        return read_group(file)


def write_group(group: h5py.Group, result: Result) -> None:
    """Fill an empty group, such as the root of a result file."""
    from hmpmas.problem.loader import problem_text

    write_header(group, "result")
    layout.store(group, result, problem_text(result.problem))
    write_tables(group, result.problem.files.used)


def read_group(group: h5py.Group) -> Result:
    with _damage_explained(group.file.filename):
        return layout.restore(group, read_problem(group))


def write_header(group: h5py.Group, kind: Kind, version: int = 1) -> None:
    """The attributes by which `open_file` knows one of our files."""
    set_attributes(group.id, {"kind": kind, "format_version": version, "hmpmas_version": __version__})


def write_tables(group: h5py.Group, tables: Mapping[str, bytes]) -> None:
    """The files that a problem read, byte for byte. They are numbered, since a path makes a poor name."""
    for number, (name, content) in enumerate(tables.items(), start=1):
        stored = group.create_dataset(
            f"tables/table{number}",
            data=np.frombuffer(content, np.uint8),
            compression="gzip",
            track_times=False,
        )
        stored.attrs["file"] = name
        hide_from_netcdf(stored)


def hide_from_netcdf(dataset: h5py.Dataset) -> None:
    """These words keep netCDF readers from looking for its axis."""
    dataset.make_scale("This is a netCDF dimension but not a netCDF variable.")


def read_tables(file: h5py.File) -> dict[str, bytes]:
    """The points of a sweep share those at its root."""
    stored = file["tables"].values() if "tables" in file else ()
    return {str(dataset.attrs["file"]): dataset[()].tobytes() for dataset in stored}


def read_problem(group: h5py.Group) -> Problem:
    from hmpmas.problem.loader import load_text

    dataset = group["problem"]
    return load_text(
        dataset.asstr()[()],
        f"{group.file.filename}:{dataset.name}",
        files=Files(None, read_tables(group.file)),
    )


@contextmanager
def open_file(path: str | PathLike[str], expected: Kind | None = None) -> Iterator[h5py.File]:
    """Open a result or sweep file to read. Damage met inside the block gets a clear error too."""
    name = os.fspath(path)
    with _open_hdf5(name) as file, _damage_explained(name):
        _check_header(file, name, expected)
        yield file


def file_kind(path: str | PathLike[str]) -> Kind:
    with open_file(path) as file:
        return file.attrs["kind"]


def held_at(path: str | PathLike[str]) -> str | None:
    """The `kind` of our file at `path`, of any release, or None for anything else.

    Raises if that cannot be found out. A sweep's journal counts as the sweep.
    """
    target = Path(os.path.realpath(path))
    if target.suffix == JOURNAL and target.is_file():
        return held_at(target.with_suffix(""))
    if not target.is_file() or not _SIGNATURE.startswith(_first_bytes(os.fspath(path)) or b"empty"):
        return None
    with _open_hdf5(os.fspath(path)) as file, _damage_explained(os.fspath(path)):
        return str(file.attrs.get("kind")) if "hmpmas_version" in file.attrs else None


def refuse_to_replace(path: str | PathLike[str], *kinds: Kind) -> None:
    """What may be one of those is left alone too."""
    remedy = "choose another output, or delete that file first"
    try:
        kind = held_at(path)
    except HmpmasError as error:
        raise type(error)(
            f"{os.fspath(path)} may hold a {' or a '.join(kinds)}; {remedy}.\n{error}"
        ) from error
    if kind in kinds:
        raise InputError(f"{os.fspath(path)} holds a {kind}; {remedy}")


def _first_bytes(name: str) -> bytes:
    try:
        with Path(name).open("rb") as stream:
            return stream.read(len(_SIGNATURE))
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{name}: no such file; `hmpmas solve` writes results to outputs/") from None
    except IsADirectoryError:
        raise InputError(f"{name}: found a folder, expected a result file (.h5)") from None
    except OSError as error:
        raise SystemFailure(f"cannot read {name}: {error.strerror}") from error


def _open_hdf5(name: str) -> h5py.File:
    """A file system may have no locks, and a file that this process has open takes only the same kind of lock again."""
    start, errors = _first_bytes(name), []
    for locking in ("best-effort", None, True, False):
        try:
            return h5py.File(name, "r", locking=locking)
        except OSError as error:
            if error.errno == errno.EAGAIN:
                raise SystemFailure(f"cannot read {name}: another program is writing to it") from error
            errors.append(error)
    raise InputError(f"{name}: {_why_not_hdf5(name, start, errors[-1])}") from errors[-1]


def _why_not_hdf5(name: str, start: bytes, error: OSError) -> str:
    if not start:
        return "the file is empty, expected a result; copy it again, or solve again"
    if _SIGNATURE.startswith(start):
        return f"the file is cut short or damaged; copy it again, or solve again. HDF5 says: {error}"
    if name.lower().endswith((".yaml", ".yml")):
        return f"found a problem file, expected a result file (.h5); make one with `hmpmas solve {name}`"
    return "not an HDF5 file; expected a file that `hmpmas solve` or `hmpmas sweep` wrote"


def _check_header(file: h5py.File, name: str, expected: Kind | None) -> None:
    version, kind = file.attrs.get("format_version"), str(file.attrs.get("kind"))
    versioned = isinstance(version, int | float | np.integer) and "hmpmas_version" in file.attrs
    if versioned and version > (latest := FORMAT_VERSIONS.get(kind, 1)):
        raise InputError(
            f"{name}: found format version {version}, which is newer than the {latest} that "
            f"hmpmas {__version__} reads; upgrade hmpmas"
        )
    if not versioned or kind not in ("result", "sweep"):
        raise InputError(
            f"{name}: an HDF5 file, but not an hmpmas result; "
            "expected a file that `hmpmas solve` or `hmpmas sweep` wrote"
        )
    if expected not in (None, kind):
        command = "solve" if expected == "result" else "sweep"
        raise InputError(f"{name}: found a {kind} file, expected a {expected} file from `hmpmas {command}`")


@contextmanager
def _damage_explained(name: str) -> Iterator[None]:
    try:
        yield
    except (HmpmasError, BrokenPipeError):
        raise
    except (KeyError, ValueError, TypeError, AttributeError, OSError, RuntimeError) as error:
        cause = error.args[0] if isinstance(error, KeyError) else error
        raise InputError(
            f"{name}: the file is damaged or incomplete; copy it again, or solve again. Found: {cause}"
        ) from error
