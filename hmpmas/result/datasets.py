"""Groups, attributes and datasets, written through h5py's low-level interface.

A sweep writes a hundred small datasets for each of thousands of points, and nearly all of the time of the
high-level interface goes into setting up the same few types and property lists again.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import quote

import h5py
import numpy as np
from h5py import h5a, h5d, h5ds, h5g, h5p, h5r, h5s, h5t
from numpy.typing import NDArray

TEXT = h5py.string_dtype()

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_MISREAD_IN_A_PATH = re.compile("[/%\x00-\x1f\x7f\ud800-\udfff]")

_SCALAR = h5s.create(h5s.SCALAR)
_LINKS = h5p.create(h5p.LINK_CREATE)
_LINKS.set_char_encoding(h5t.CSET_UTF8)
_GROUPS = h5p.create(h5p.GROUP_CREATE)
_GROUPS.set_link_creation_order(h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED)
_GROUPS.set_obj_track_times(False)
_DATASETS = h5p.create(h5p.DATASET_CREATE)
_DATASETS.set_obj_track_times(False)
_SCALES = h5py.vlen_dtype(h5py.ref_dtype)
_SCALES_STORED, _SCALES_IN_MEMORY = h5t.py_create(_SCALES, logical=True), h5t.py_create(_SCALES)
_USERS = np.dtype([("dataset", h5py.ref_dtype), ("dimension", np.uint32)], align=True)


class Indexed(NamedTuple):
    """A column with further axes, and for each of them a name and its labels."""

    values: NDArray[Any]
    axes: Sequence[tuple[str, Sequence[str]]]


def link_name(name: str) -> str:
    """A user's name as one part of an HDF5 path. `urllib.parse.unquote` gives the name back."""
    if name in (".", ".."):
        return "%2E" * len(name)
    return _MISREAD_IN_A_PATH.sub(lambda match: quote(match[0], safe="", errors="surrogatepass"), name)


def text_array(texts: Any) -> NDArray[Any]:
    """A string or a list of them, as HDF5 can hold it: UTF-8 with no NUL."""
    if isinstance(texts, str):
        return np.array(_UNSTORABLE.sub("\ufffd", texts), dtype=TEXT)
    return np.array([_UNSTORABLE.sub("\ufffd", text) for text in texts], dtype=TEXT)


def create_group(parent: h5g.GroupID, name: str) -> h5g.GroupID:
    """Its members are listed in the order in which they were made."""
    return h5g.create(parent, name.encode(), lcpl=_LINKS, gcpl=_GROUPS)


def create_dataset(parent: h5g.GroupID, name: str, values: NDArray[Any]) -> h5d.DatasetID:
    stored, in_memory = _types(values.dtype)
    dataset = h5d.create(parent, name.encode(), stored, _space(values.shape), dcpl=_DATASETS, lcpl=_LINKS)
    if values.size:
        dataset.write(h5s.ALL, h5s.ALL, np.ascontiguousarray(values), in_memory)
    return dataset


def read_column(dataset: h5py.Dataset) -> NDArray[Any]:
    """Text comes back as `str`."""
    return (dataset.asstr() if dataset.dtype.kind in "OS" else dataset)[()]


def set_attributes(owner: h5g.GroupID, attributes: Mapping[str, str | float]) -> None:
    for name, value in attributes.items():
        values = text_array(value) if isinstance(value, str) else np.array(value)
        stored, in_memory = _types(values.dtype)
        if h5a.exists(owner, name.encode()):
            h5a.delete(owner, name.encode())
        h5a.create(owner, name.encode(), stored, _SCALAR).write(values, in_memory)


def write_columns(group: h5g.GroupID, columns: Mapping[str, Any]) -> None:
    """Arrays of one length, with the first as the others' dimension scale. A mapping becomes a subgroup."""
    (scale_name, scale_values), *rest = columns.items()
    scale = create_dataset(group, scale_name, scale_values)
    h5ds.set_scale(scale, scale_name.encode())
    scales, datasets = {scale_name: scale}, []
    for name, column in rest:
        parent = create_group(group, name) if isinstance(column, Mapping) else group
        for member, values in column.items() if isinstance(column, Mapping) else [(name, column)]:
            values, axes = values if isinstance(values, Indexed) else (values, ())
            for axis, labels in axes:
                if axis not in scales:
                    scales[axis] = create_dataset(group, axis, text_array(labels))
                    h5ds.set_scale(scales[axis], axis.encode())
            datasets.append(
                (create_dataset(parent, member, values), (scale_name, *(axis for axis, _ in axes)))
            )
    _attach_scales(scales, datasets)


def _attach_scales(
    scales: Mapping[str, h5d.DatasetID], datasets: list[tuple[h5d.DatasetID, tuple[str, ...]]]
) -> None:
    """The two attributes of HDF5's dimension scale specification.

    `h5ds.attach_scale` rewrites the whole list of the scale for each dataset, which takes quadratic time.
    """
    references = {
        name: np.array([h5r.create(x, b".", h5r.OBJECT)], h5py.ref_dtype) for name, x in scales.items()
    }
    users: dict[str, list[tuple[Any, int]]] = {name: [] for name in scales}
    for dataset, axes in datasets:
        own, reference = np.empty(len(axes), _SCALES), h5r.create(dataset, b".", h5r.OBJECT)
        for place, axis in enumerate(axes):
            own[place] = references[axis]
            users[axis].append((reference, place))
        h5a.create(dataset, b"DIMENSION_LIST", _SCALES_STORED, _space(own.shape)).write(
            own, _SCALES_IN_MEMORY
        )
    stored, in_memory = _types(_USERS)
    for name, scale in scales.items():
        listed = np.array(users[name], _USERS)
        h5a.create(scale, b"REFERENCE_LIST", stored, _space(listed.shape)).write(listed, in_memory)


@lru_cache
def _types(dtype: np.dtype[Any]) -> tuple[h5t.TypeID, h5t.TypeID]:
    return h5t.py_create(dtype, logical=True), h5t.py_create(dtype)


@lru_cache
def _space(shape: tuple[int, ...]) -> h5s.SpaceID:
    return h5s.create_simple(shape) if shape else _SCALAR
