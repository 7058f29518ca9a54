"""Build the weights R and S: by the default rule, or from a kernel of your choice.

Every builder returns a symmetric matrix with a zero diagonal and no weight between two
samples whose labels differ. A label of ``None`` or NaN is unknown, and cuts nothing.
"""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ._geometry.graphs import gaussian_kernel, neighbour_graph, uniform_kernel
from ._input.arrays import features, masses, weight_matrix
from ._input.costs import finite_stand_in, finite_tensor, is_cost_tensor, precomputed_costs
from ._input.domains import Domain
from ._input.frames import refuse_row_numbers, row_names
from ._input.labels import Labels, paired
from ._input.names import in_row_order
from ._input.options import METHODS, choice, count, number
from ._input.relaxation import Relaxation
from ._machine.devices import require_device_memory
from ._machine.memory import require_memory
from ._penalty import Kernel, Neighbours, Rule, default_penalty
from ._types import Array, Features, MatrixLike, MethodName, Penalties, Strength, Weights

__all__ = ["auto_weights", "gaussian_weights", "knn_weights", "scale_weights", "uniform_weights"]
# The bytes that the rule takes for each cell of the costs.
RULE_BYTES = 40


def auto_weights(
    M: MatrixLike,
    labels_a: ArrayLike | None = None,
    labels_b: ArrayLike | None = None,
    *,
    X_a: MatrixLike | None = None,
    X_b: MatrixLike | None = None,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    reg_src: Strength = "auto",
    reg_tgt: Strength = "auto",
    kernel: Kernel = "auto",
    n_neighbors: Neighbours = "auto",
    reg_m: Penalties = None,
    unbalanced: Penalties = None,
    unbalanced_type: str | None = None,
    m: float | None = None,
    method: MethodName = "auto",
) -> tuple[Weights, Weights]:
    """Return the weights that `SONTransport` would use, in the units of the costs.

    Given `X_a` and `X_b`, ``son_regularized(a, b, M, 1, R, S)`` is then that estimator's plan.
    Without them, it is the plan of a fit to the costs alone. Any other `reg` is a multiple of the
    strengths. With ``s`` the standard deviation of the doubly centred costs, the
    weights are scaled so that::

        mean row sum of R = s * reg_src * sqrt(n),    mean row sum of S = s * reg_tgt * sqrt(m)

    Parameters
    ----------
    M : array-like or sparse matrix of shape (m, n)
        The costs. A forbidden cell counts as the highest of the others.
    labels_a : array-like of shape (m,), optional
        The sources' classes. No edge joins two different known classes.
    labels_b : array-like of shape (n,), optional
        The targets' known classes, as in `yt`. `SONTransport` also raises the cost of moving
        between different known classes. To do the same, raise those cells of `M` after this call.
    X_a, X_b : array-like or sparse matrix of shape (m, d) and (n, e), optional
        The features in which neighbours are sought. The default is the rows, and the columns, of
        the doubly centred costs.
    a, b : array-like of shape (m,) and (n,), optional
        The masses, which are uniform by default. A sample without mass gets no edges.
    reg_src, reg_tgt : float or "auto", default="auto"
        The strengths, as in `SONTransport`.
    kernel : str or callable, default="auto"
        Which samples are joined, as in `SONTransport`.
    n_neighbors : int or "auto", default="auto"
        The neighbours of each sample, as in `SONTransport`.
    reg_m, unbalanced, unbalanced_type, m : optional
        Those that `son_regularized` will get. Penalised marginals need lower automatic strengths.
        Under KL or `m`, the automatic kernel is "knn", which lets outliers go.
    method : str, default="auto"
        The one that `son_regularized` will get. With "torch", the passes over `M` and the search
        for neighbours run on its device.

    Returns
    -------
    R : scipy.sparse.csr_matrix or ndarray of shape (m, m)
        The weights of the pairs of sources. They are dense if the kernel is.
    S : scipy.sparse.csr_matrix or ndarray of shape (n, n)
        The weights of the pairs of targets.

    References
    ----------
    Rahbar, Panahi, Haghir Chehreghani, Dubhashi and Krim (2023). Recovery Bounds on Class-Based
    Optimal Transport: A Sum-of-Norms Regularization Framework. ICML.

    Examples
    --------
    >>> from ot_son import son_regularized
    >>> M = [[0, 1, 9], [1, 0, 9], [9, 9, 0]]
    >>> R, S = auto_weights(M, ["a", "a", "b"])
    >>> (6 * son_regularized([], [], M, 1, R, S)).round(2).tolist()
    [[1.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 2.0]]
    """
    rows, columns, shape = row_names(M), row_names(M, 1), tuple(getattr(M, "shape", ()))
    relaxation = Relaxation.checked(reg_m, unbalanced, unbalanced_type, m)
    rule = Rule.checked(reg_src, reg_tgt, kernel, n_neighbors, relaxation)
    on_device = choice(method, "method", METHODS) == "torch" and is_cost_tensor(M)
    if on_device and (costs := finite_tensor(M)) is not None:
        require_device_memory(RULE_BYTES * math.prod(shape), (shape[0], shape[1]), costs)
    else:
        task, advice = f"Choosing the weights for M, of shape {shape},", "or solve_sample's rank"
        require_memory(RULE_BYTES * math.prod(shape), task, f"Use fewer samples, {advice}.")
        costs = finite_stand_in(precomputed_costs(M, "M"))
    (sources, targets), names = costs.shape, ("labels_a", "labels_b")
    ys, yt = paired(
        in_row_order(labels_a, "labels_a", rows), in_row_order(labels_b, "labels_b", columns),
        sources, targets, names,
    )  # fmt: skip
    source = Domain(
        None if X_a is None else _features(X_a, "X_a", rows, sources),
        ys.codes,
        masses(in_row_order(a, "a", rows), "a", sources),
    )
    target = Domain(
        None if X_b is None else _features(X_b, "X_b", columns, targets),
        yt.codes,
        masses(in_row_order(b, "b", columns), "b", targets),
    )
    penalty = default_penalty(costs, source, target, rule, relaxation)
    R, S = penalty.matrices(source.masses, target.masses)
    return penalty.reg * R, penalty.reg * S


def _features(given: Any, name: str, rows: Array | None, size: int) -> Features:
    refuse_row_numbers(given, name)
    X = features(in_row_order(given, name, rows), name)
    if X.shape[0] != size:
        raise ValueError(f"{name} has {X.shape[0]} samples, but M has costs for {size}")
    return X


def knn_weights(
    X: MatrixLike,
    labels: ArrayLike | None = None,
    *,
    n_neighbors: int = 8,
    metric: Literal["angular", "euclidean"] = "angular",
    long_range: float = 0.0,
) -> sp.csr_matrix:
    """Join each sample to its nearest neighbours, without an all-pairs matrix.

    Copies of a sample share its neighbours, and are not joined to each other.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, d)
        The samples. Above 100,000 dense ones in more than 12 dimensions, the search is approximate.
    labels : array-like of shape (n,), optional
        The classes, within which neighbours are sought.
    n_neighbors : int, default=8
        The neighbours that each sample chooses.
    metric : {"angular", "euclidean"}, default="angular"
        With "angular", the distance is the angle at which two samples are seen from just above the
        data's centre. That is the centred cosine in high dimension, where Euclidean neighbours
        crowd around a few hubs, and it is close to Euclidean in low dimension.
    long_range : float in [0, 1), default=0
        The share of the total weight to move to four more partners of each sample, at
        geometrically spaced ranks of distance. They stand in for an all-pairs kernel.

    Returns
    -------
    scipy.sparse.csr_matrix of shape (n, n)
        A pair weighs 1 if each sample chose the other, and 1/2 if only one did.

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
    return neighbour_graph(points, codes, near, share, angular=angular).symmetric()


def gaussian_weights(
    X: MatrixLike, labels: ArrayLike | None = None, *, bandwidth: float | None = None
) -> Array:
    """Weigh every pair by ``exp(-distance**2 / bandwidth**2)``.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, d)
        The samples.
    labels : array-like of shape (n,), optional
        The classes, between which the weights are 0.
    bandwidth : float, optional
        The default is the median distance between distinct samples.

    Returns
    -------
    ndarray of shape (n, n)
        The weights.

    Examples
    --------
    >>> gaussian_weights([[0.0], [5.0]]).round(3).tolist()
    [[0.0, 0.368], [0.368, 0.0]]
    """
    width = None if bandwidth is None else number(bandwidth, "bandwidth", positive=True) ** 2
    return gaussian_kernel(*_read(X, labels), width)


def uniform_weights(X: MatrixLike, labels: ArrayLike | None = None) -> Array:
    """Give weight 1 to every pair, or to every pair within a class.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, d)
        The samples, of which only the number matters.
    labels : array-like of shape (n,), optional
        The classes, between which the weights are 0.

    Returns
    -------
    ndarray of shape (n, n)
        The weights.

    Examples
    --------
    >>> uniform_weights([[0], [1], [2]], ["a", "a", "b"]).tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """
    return uniform_kernel(_read(X, labels)[1])


def scale_weights(W: MatrixLike, row_sum: float) -> Weights:
    """Scale weights, so that their rows have a given sum on average.

    With costs of unit spread, ``strength * sqrt(n)`` for R and ``strength * sqrt(m)`` for
    S give a strength that is free of the problem's size.

    Parameters
    ----------
    W : array-like or sparse matrix of shape (n, n)
        Non-negative weights. If all are 0, they stay so.
    row_sum : float
        The mean row sum that is wanted.

    Returns
    -------
    ndarray or scipy.sparse.csr_matrix of shape (n, n)
        A scaled copy with a zero diagonal, which is sparse if `W` is.

    Examples
    --------
    >>> scale_weights([[0, 1], [3, 0]], 1.0).tolist()
    [[0.0, 0.5], [1.5, 0.0]]
    """
    weights, row_sum = weight_matrix(W, "W"), number(row_sum, "row_sum")
    if sp.issparse(weights):
        weights = sp.csr_matrix(weights - sp.diags(weights.diagonal()))
    else:
        weights = weights - np.diag(weights.diagonal())
    return weights * (row_sum * weights.shape[0] / (weights.sum() or 1))


def _read(X: Any, labels: Any) -> tuple[Features, Array]:
    refuse_row_numbers(X, "X")
    points, labels = features(X, "X"), in_row_order(labels, "labels", row_names(X))
    return points, Labels.read(labels, "labels", points.shape[0]).codes
