"""Distances between samples, safe from large offsets and far outliers.

Those that the default weights need also take tensors, and then work on their device.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _kernels
from .._input.backends import dense
from .._machine.devices import beside, full, is_tensor, on_host, take
from .._machine.threads import threaded_map
from .._types import Array, Features

# Entries in one block of distances: 16 MB.
BLOCK = 1 << 21
# A sample this many times further out than the median one is left out of averages.
OUTLIER = 10
# The viewpoint of the angular metric stands sqrt(LIFT / d) typical radii above the centre.
LIFT = 4


def slices(count: int, width: int) -> Iterator[slice]:
    """Cut `count` rows of this width into blocks."""
    height = max(1, BLOCK // width)
    return (slice(first, first + height) for first in range(0, count, height))


def squared_norms(X: Features) -> Array:
    if is_tensor(X):
        return on_host(X.norm(dim=1).double()) ** 2
    if sp.issparse(X):
        return np.asarray(X.multiply(X).sum(axis=1)).ravel()
    return np.einsum("ij,ij->i", X, X)


class SquaredDistances:
    """From some `points` to any others, times a `factor`, by one product in `dtype`."""

    def __init__(self, points: Array, factor: float = 1, dtype: type = np.float64) -> None:
        self.centre, self.dtype = points.mean(axis=0), dtype
        points = points - self.centre
        extended = np.c_[-2 * points, np.ones(len(points)), squared_norms(points)]
        self.points: Array = (factor * extended).astype(dtype)

    def __call__(self, others: Array) -> Array:
        others = others - self.centre
        extended = np.c_[others, squared_norms(others), np.ones(len(others))]
        return self.points @ extended.astype(self.dtype).T


def middle(X: Features) -> Array:
    """Each column's median. It is zero wherever sparse features are mostly zero."""
    if is_tensor(X):  # whose median is the lower of two
        return (X.median(dim=0).values - (-X).median(dim=0).values) / 2
    if not sp.issparse(X):
        # A vectorised sort of contiguous columns is several times as fast as np.median.
        columns = np.array(X.T, order="C")
        columns.sort()
        return columns[:, (len(X) - 1) // 2 : len(X) // 2 + 1].mean(axis=1)
    centre, filled = np.zeros(X.shape[1]), np.flatnonzero(2 * X.getnnz(axis=0) >= X.shape[0])
    centre[filled] = np.median(X[:, filled].toarray(), axis=0)
    return centre


def amid(X: Features) -> Array:
    """The `middle` of a few rows. Distances that are measured from it keep their digits."""
    return middle(X[:: -(-X.shape[0] // 64)])


def shifted(X: Features, centre: Array) -> Features:
    if not sp.issparse(X):
        return X - centre
    return X - sp.csr_matrix(np.ones((X.shape[0], 1))) @ sp.csr_matrix(centre)


def _distances_from_rows(X: Features, Y: Features) -> Callable[[slice], Array]:
    """Return a function that gives the squared Euclidean distances from some rows of X to Y."""
    if sparse := sp.issparse(X) or sp.issparse(Y):
        X, Y = sp.csr_matrix(X), sp.csr_matrix(Y)
    centre = amid(Y)
    X, Y = shifted(X, centre), shifted(Y, centre)
    x_norms, y_norms = beside(squared_norms(X), X), beside(squared_norms(Y), Y)
    transposed = Y.T.tocsr() if sparse else Y.T

    def distances(rows: slice) -> Array:
        block: Any = dense((-2 * X[rows]) @ transposed)
        block += x_norms[rows, None]
        block += y_norms
        return block.clamp_(min=0) if is_tensor(block) else np.maximum(block, 0, out=block)

    return distances


def row_blocks(X: Features, Y: Features) -> Iterator[tuple[slice, Any]]:
    """The squared Euclidean distances from X to Y, a block of rows at a time."""
    distances = _distances_from_rows(X, Y)
    return ((rows, distances(rows)) for rows in slices(X.shape[0], Y.shape[0]))


def squared_distances(X: Features, Y: Features) -> Array:
    if is_tensor(X):
        return _distances_from_rows(X, Y)(slice(None))
    squares, distances = np.empty((X.shape[0], Y.shape[0])), _distances_from_rows(X, Y)
    threaded_map(lambda rows: np.copyto(squares[rows], distances(rows)), slices(*squares.shape))
    return squares


def nearest(X: Features, Y: Features) -> Array:
    """For each row of X, the index of the nearest row of Y."""
    return np.concatenate([block.argmin(axis=1) for _, block in row_blocks(X, Y)])


def ordinary(sizes: Array) -> Array:
    """A mask of the sizes that are not far above the median."""
    usual = np.median(sizes)
    return sizes <= OUTLIER * usual if usual else np.ones(len(sizes), bool)


def inliers(X: Array) -> Array:
    """A mask of the samples that are not far out from the median one."""
    return ordinary(np.sqrt(squared_norms(X - middle(X))))


def directions(X: Array) -> Array:
    """Unit vectors toward the samples, from a point above their centre."""
    X = X - middle(X)
    X /= float(abs(X).max()) or 1
    X -= take(X, np.flatnonzero(ordinary(np.sqrt(squared_norms(X))))).mean(axis=0)
    return lifted(X, viewpoint(np.sqrt(squared_norms(X)), X.shape[1]))


def viewpoint(radii: Array, dimension: int) -> float:
    return float(np.sqrt(LIFT / dimension) * (np.median(radii) or 1))


def lifted(X: Array, height: float) -> Array:
    unit = full((len(X), X.shape[1] + 1), height, X)
    unit[:, :-1] = X
    unit /= beside(np.hypot(np.sqrt(squared_norms(X)), height), X)[:, None]
    return unit


def sparse_angular_blocks(X: sp.csr_matrix) -> Iterator[tuple[slice, Array]]:
    """The `row_blocks` of `directions`, without the centring that would fill X."""
    X = shifted(X, middle(X))
    X /= abs(X).max() or 1
    norms = squared_norms(X)
    centre = np.asarray(X[ordinary(np.sqrt(norms))].mean(axis=0)).ravel()
    radii = np.sqrt(np.maximum(norms - 2 * X @ centre + centre @ centre, 0))
    lengths = np.hypot(radii, viewpoint(radii, X.shape[1]))
    for rows, block in row_blocks(X, X):  # the law of cosines
        block -= (lengths[rows, None] - lengths) ** 2
        yield rows, np.maximum(block / (lengths[rows, None] * lengths), 0)


def main_axis(X: Array) -> Array:
    """About the direction in which the rows vary most."""
    X = X[:: -(-len(X) // 256)]
    X = X - X.mean(axis=0)
    axis = X[squared_norms(X).argmax()]
    for _ in range(4):
        axis = X @ axis @ X
        axis /= np.abs(axis).max() or 1
    return axis


def fingerprints(X: Features) -> Array:
    """64 bits a row: among a million, a new sample is mistaken once in 1e13."""
    prints = np.zeros(X.shape[0], np.uint64)
    if sp.issparse(X):
        _kernels.hash_sparse_rows(
            X.data, X.indices.astype(np.int64), X.indptr.astype(np.int64), prints
        )
    else:
        _kernels.hash_rows(np.require(X, np.float64, "A"), prints)
    return prints


def outward(X: Features, rows: Array) -> Array:
    """The `rows` in order of their distance from their mean."""
    mean = X.T @ beside(1.0 * np.bincount(rows, minlength=X.shape[0]), X) / max(len(rows), 1)
    if sp.issparse(X):
        squares = squared_norms(X) - 2 * (X @ mean)
    else:
        squares = np.concatenate([squared_norms(X[part] - mean) for part in slices(*X.shape)])
    return rows[np.argsort(squares[rows], kind="stable")]


def evenly_spaced(rows: Array, most: int) -> Array:
    if len(rows) <= most:
        return rows
    return rows[(2 * np.arange(most, dtype=np.int64) + 1) * len(rows) // (2 * most)]
