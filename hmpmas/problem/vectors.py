"""The operations on whole vectors, as numbers. Entries run along the first axis, and points along any others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmpmas.problem.expression import Element, Lookup, OfVectors, Radius, Stack, Take, Total

# All eigenvalues of a matrix of this size take a second. Above it only the largest is sought.
_LARGEST_DENSE = 800


def rearranged(node: OfVectors, operands: Sequence[Any], depth: int) -> Any:
    """`depth` is the number of axes of points."""
    match node:
        case Take():
            return operands[0][node.positions]
        case Element():
            return operands[0][node.position]
        case Lookup():
            pieces = np.array(np.searchsorted(node.times, operands[0], side="right"), ndmin=depth)
            return np.moveaxis(node.rows[pieces], -1, 0)
        case Total():
            return _total(node, operands[0])
        case Stack():
            parts = [part if np.ndim(part) > depth else np.array(part, ndmin=depth + 1) for part in operands]
            points = np.broadcast_shapes((1,) * depth, *{part.shape[1:] for part in parts})
            parts = [x if x.shape[1:] == points else np.broadcast_to(x, (len(x), *points)) for x in parts]
            return np.concatenate([np.zeros((0, *points)), *parts])
    return abs(_dominant(node, operands[0])[0])


def _total(node: Total, values: Any) -> Any:
    order = np.argsort(node.positions, kind="stable")
    places, starts = np.unique(node.positions[order], return_index=True)
    totals = np.zeros((node.size, *values.shape[1:]))
    if len(places):
        totals[places] = np.add.reduceat(values[order], starts)
    return totals


def _dominant(node: Radius, values: Any, of_transpose: bool = False) -> tuple[complex, NDArray[Any]]:
    """The eigenvalue of the greatest size, the rightmost among equals, and its vector."""
    rows, columns = np.divmod(node.positions, node.size)[:: -1 if of_transpose else 1]
    if not np.isfinite(values).all():
        return math.nan, np.zeros(node.size)
    if node.size <= _LARGEST_DENSE:
        matrix = np.zeros((node.size, node.size))
        matrix[rows, columns] = values
        roots, vectors = np.linalg.eig(matrix)
    else:
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import ArpackError, eigs

        sparse, which = (
            csr_array((values, (rows, columns)), (node.size,) * 2),
            "LM" if values.min() < 0 else "LR",
        )
        try:
            roots, vectors = eigs(sparse, 1, which=which, v0=np.ones(node.size))
        except ArpackError:
            return math.nan, np.zeros(node.size)
    largest = np.flatnonzero(np.isclose(abs(roots), abs(roots).max(), rtol=1e-12, atol=0))
    best = max(largest, key=lambda k: (roots[k].real, roots[k].imag))
    return roots[best], vectors[:, best]


def radius_slopes(node: Radius, values: Any) -> NDArray[np.float64]:
    """In each entry, from the left and right eigenvectors."""
    (root, right), (_, left) = _dominant(node, values), _dominant(node, values, of_transpose=True)
    rows, columns = np.divmod(node.positions, node.size)
    with np.errstate(all="ignore"):
        return np.real(left[rows] * right[columns] / (left @ right) * np.conj(root) / abs(root))
