"""Build the weights R and S from features and labels.

Every builder returns a symmetric matrix with a zero diagonal and no weight between two
samples whose labels differ. A label of ``None`` or NaN is unknown, and cuts nothing.
"""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp

from ._checks.arrays import Array, Features, choice, count, features, number, weight_matrix
from ._checks.labels import Labels
from ._checks.rows import aligned, row_names
from ._geometry import graphs

__all__ = ["gaussian_weights", "knn_weights", "scale_weights", "uniform_weights"]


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
    X : array-like or sparse matrix of shape (n, d)
        Above 100,000 dense samples in more than 12 dimensions, the search is approximate.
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
    points, codes = _read(X, labels)
    near = count(n_neighbors, "n_neighbors")
    if not (share := number(long_range, "long_range")) < 1:
        raise ValueError(f"long_range must be below 1, got {long_range!r}")
    angular = choice(metric, "metric", ("angular", "euclidean")) == "angular"
    return graphs.neighbour_graph(points, codes, near, share, angular=angular)


def gaussian_weights(X: Any, labels: Any = None, *, bandwidth: float | None = None) -> Array:
    """Weigh every pair by ``exp(-distance**2 / bandwidth**2)``.

    The default `bandwidth` is the median distance between distinct samples.

    Examples
    --------
    >>> gaussian_weights([[0.0], [5.0]]).round(3).tolist()
    [[0.0, 0.368], [0.368, 0.0]]
    """
    width = None if bandwidth is None else number(bandwidth, "bandwidth", positive=True) ** 2
    return graphs.gaussian_graph(*_read(X, labels), width)


def uniform_weights(X: Any, labels: Any = None) -> Array:
    """Give weight 1 to every pair, or to every pair within a class.

    Examples
    --------
    >>> uniform_weights([[0], [1], [2]], ["a", "a", "b"]).tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """
    return graphs.uniform_graph(_read(X, labels)[1])


def scale_weights(W: Any, row_sum: float) -> Any:
    """Return a copy of `W` whose rows sum to `row_sum` on average, the diagonal aside.

    With costs of unit spread, ``strength * sqrt(n)`` for R and ``strength * sqrt(m)`` for
    S give a strength that is free of the problem's size. Zero weights stay zero.

    Examples
    --------
    >>> scale_weights([[0, 1], [3, 0]], 1.0).tolist()
    [[0.0, 0.5], [1.5, 0.0]]
    """
    return graphs.scaled(weight_matrix(W, "W"), number(row_sum, "row_sum"))


def _read(X: Any, labels: Any) -> tuple[Features, Array]:
    points, labels = features(X, "X"), aligned(labels, "labels", row_names(X))
    return points, Labels.read(labels, "labels", points.shape[0]).codes
