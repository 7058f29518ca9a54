"""Build the weights R and S from features and labels.

Every builder returns a symmetric matrix with a zero diagonal and no weight between two
samples whose labels differ. A label of ``None`` or NaN is unknown, and cuts nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ._arrays import Array, choice, count, finite_array, number, weight_matrix
from ._geometry import directions, ranked_neighbours, squared_distances
from ._labels import Labels, differ
from ._machine import require_memory

__all__ = ["gaussian_weights", "knn_weights", "scale_weights", "uniform_weights"]

# Distant partners of each sample. Eight were no more accurate than four.
FAR_PARTNERS = 4


def knn_weights(
    X: Any,
    labels: Any = None,
    *,
    n_neighbors: int = 8,
    metric: str = "angular",
    long_range: float = 0.0,
) -> sp.csr_matrix:
    """Join each sample to its nearest neighbours, without an all-pairs matrix.

    Parameters
    ----------
    X : array-like of shape (n, d)
    labels : array-like of shape (n,), optional
        Neighbours are sought within each class.
    n_neighbors : int
        A pair weighs 1 if each chose the other, and 1/2 if only one did.
    metric : {"angular", "euclidean"}
        "angular" is the angle at which two samples are seen from just above the data's
        centre. It is the centred cosine in high dimension, where Euclidean neighbours
        crowd around a few hubs, and is close to Euclidean in low dimension.
    long_range : float in [0, 1)
        Share of the total weight to move to four more partners of each sample, at
        geometrically spaced ranks of distance. They stand in for an all-pairs kernel.

    Examples
    --------
    >>> knn_weights([[0.0], [1.0], [3.0]], n_neighbors=1).toarray().tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.5], [0.0, 0.5, 0.0]]
    """
    points = finite_array(X, "X", 2)
    size = len(points)
    codes = Labels.read(labels, "labels", size).codes
    near = min(count(n_neighbors, "n_neighbors"), size - 1)
    if not (share := number(long_range, "long_range")) < 1:
        raise ValueError(f"long_range must be below 1, got {long_range!r}")
    if choice(metric, "metric", ("angular", "euclidean")) == "angular":
        points = directions(points)
    if near == 0:
        return sp.csr_matrix((size, size))
    far = np.zeros(0, int)
    if share and near < size - 1:
        far = np.unique(np.rint(np.geomspace(near, size - 2, FAR_PARTNERS)).astype(int))
    partners, squares = ranked_neighbours(points, codes, near, far.tolist())
    allowed = np.isfinite(squares)
    weights = _linked(partners[:, :near], allowed[:, :near])
    distant = _linked(partners[:, near:], allowed[:, near:])
    if distant.nnz:
        weights = (1 - share) * weights + share * weights.sum() / distant.sum() * distant
    return weights


def _linked(partners: Array, allowed: Array) -> sp.csr_matrix:
    ends = np.nonzero(allowed)[0], partners[allowed]
    chosen = sp.csr_matrix((np.full(len(ends[0]), 0.5), ends), (len(partners),) * 2)
    return chosen + chosen.T


def gaussian_weights(X: Any, labels: Any = None, *, bandwidth: float | None = None) -> Array:
    """Weigh every pair by ``exp(-distance**2 / bandwidth**2)``.

    The default `bandwidth` is the median distance between distinct samples.

    Examples
    --------
    >>> gaussian_weights([[0.0], [5.0]]).round(3).tolist()
    [[0.0, 0.368], [0.368, 0.0]]
    """
    points = finite_array(X, "X", 2)
    width = None if bandwidth is None else number(bandwidth, "bandwidth", positive=True) ** 2
    mask = uniform_weights(points, labels)
    squares = squared_distances(points, points)
    np.fill_diagonal(squares, 0)
    if width is None:
        # Duplicates are left a rounding error apart, which must not count as a distance.
        apart = squares[squares > 1e-14 * np.median(squares[squares > 0])] if squares.any() else [1]
        width = float(np.median(apart))
    mask *= np.exp((squares + squares.T) / (-2 * width))
    return mask


def uniform_weights(X: Any, labels: Any = None) -> Array:
    """Give weight 1 to every pair, or to every pair within a class.

    Examples
    --------
    >>> uniform_weights([[0], [1], [2]], ["a", "a", "b"]).tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """
    size = len(finite_array(X, "X", 2))
    codes = Labels.read(labels, "labels", size).codes
    require_memory(32 * size**2, f"Weighing all pairs of {size} samples", 'Use kernel="knn".')
    weights = (~differ(codes, codes)).astype(np.float64)
    np.fill_diagonal(weights, 0)
    return weights


def scale_weights(W: Any, row_sum: float) -> Any:
    """Return a copy of `W` whose rows sum to `row_sum` on average, the diagonal aside.

    With costs of unit spread, ``strength * sqrt(n)`` for R and ``strength * sqrt(m)`` for
    S give a strength that is free of the problem's size. Zero weights stay zero.

    Examples
    --------
    >>> scale_weights([[0, 1], [3, 0]], 1.0).tolist()
    [[0.0, 0.5], [1.5, 0.0]]
    """
    weights = weight_matrix(W, "W")
    if sp.issparse(weights):
        weights = sp.csr_matrix(weights - sp.diags(weights.diagonal()))
    else:
        weights = weights.copy()
        np.fill_diagonal(weights, 0)
    weights *= number(row_sum, "row_sum") * weights.shape[0] / (weights.sum() or 1)
    if sp.issparse(weights):
        weights.eliminate_zeros()
    return weights
