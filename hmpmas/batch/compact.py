"""The points of a compact sweep: what `packing` makes of each, end to end in two compressed datasets.

A group for each point takes some 130 datasets, which cost more time and room than their numbers.
"""

from __future__ import annotations

from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hmpmas.result.hdf5 import hide_from_netcdf

GROUP = "runs"
_TYPES: dict[str, np.dtype[Any]] = {"text": np.dtype("u1"), "numbers": np.dtype("<i8")}
# A point is read by the chunk, and points are written once they fill several.
_CHUNK_BYTES, _BUFFER_BYTES = 2**17, 2**20
# Higher levels take twice the time, and gain a hundredth.
_GZIP_LEVEL = 1
# Numbers are stored as differences of this order between their bits, which for a smooth series are mostly zeros.
_ORDER = 2


def _coded(numbers: bytes) -> bytes:
    """Whole numbers wrap around, so nothing is lost. The sign goes to the last bit, or it would fill the first ones."""
    values = np.frombuffer(numbers, "<i8")
    steps = np.diff(values, _ORDER, prepend=np.zeros(_ORDER, values.dtype))
    return ((steps << 1) ^ (steps >> 63)).astype("<i8").tobytes()


def _decoded(codes: NDArray[np.int64]) -> bytes:
    values = (codes.view("<u8") >> 1).view("<i8") ^ -(codes & 1)
    for _ in range(_ORDER):
        values = np.cumsum(values)
    return values.astype("<i8").tobytes()


def create(file: h5py.File, points: int) -> None:
    """A point's row of the index has the start and the end of its text, and then of its numbers."""
    group = file.create_group(GROUP)
    hide_from_netcdf(
        group.create_dataset("index", data=np.zeros(4 * points, dtype=np.int64), track_times=False)
    )
    for name, kind in _TYPES.items():
        options = {
            "compression": "gzip",
            "compression_opts": _GZIP_LEVEL,
            "shuffle": True,
            "track_times": False,
        }
        chunks = (_CHUNK_BYTES // kind.itemsize,)
        hide_from_netcdf(group.create_dataset(name, (0,), kind, maxshape=(None,), chunks=chunks, **options))


def read(file: h5py.File, point: int) -> bytes:
    """Empty if the point has no run."""
    spans = file[GROUP]["index"][4 * point : 4 * point + 4].reshape(2, 2)
    text, codes = (file[GROUP][name][start:end] for name, (start, end) in zip(_TYPES, spans, strict=True))
    return text.tobytes() + _decoded(codes)


class Appender:
    def __init__(self, file: h5py.File) -> None:
        self._group = file[GROUP]
        self._index = self._group["index"][()].reshape(-1, 2, 2)
        self._datasets = [self._group[name] for name in _TYPES]
        self._ends, self._buffers = [len(each) for each in self._datasets], [bytearray(), bytearray()]

    def add(self, point: int, packed: bytes) -> None:
        border = packed.index(b"\n") + 1
        for place, (part, kind) in enumerate(
            zip((packed[:border], _coded(packed[border:])), _TYPES.values(), strict=True)
        ):
            start, self._ends[place] = self._ends[place], self._ends[place] + len(part) // kind.itemsize
            self._index[point, place] = start, self._ends[place]
            self._buffers[place] += part
            if len(self._buffers[place]) >= _BUFFER_BYTES:
                self._write(place, whole_chunks=True)

    def finish(self) -> None:
        for place in range(len(_TYPES)):
            self._write(place, whole_chunks=False)
        self._group["index"][:] = self._index.ravel()

    def _write(self, place: int, whole_chunks: bool) -> None:
        """A chunk that is written twice is compressed twice, and leaves a hole in the file."""
        dataset, buffer = self._datasets[place], self._buffers[place]
        start = len(dataset)
        size = len(buffer) - whole_chunks * ((start * dataset.dtype.itemsize + len(buffer)) % _CHUNK_BYTES)
        values = np.frombuffer(bytes(buffer[:size]), dataset.dtype)
        dataset.resize((start + len(values),))
        dataset[start:] = values
        del buffer[:size]
