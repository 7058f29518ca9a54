"""Adapt one reference to many targets."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from ._checks.domains import is_several
from ._classwise.estimator import SONClassTransport


def fit_targets(
    Xs: Any,
    ys: Any,
    targets: Iterable[Any],
    *,
    estimator: Any = None,
    target_labels: Iterable[Any] | None = None,
    n_jobs: int | None = None,
) -> list[Any]:
    """Fit a copy of an estimator from one labelled reference to each target, through joblib.

    Under ``joblib.parallel_config("dask")`` the fits run on the current Dask cluster.

    Parameters
    ----------
    Xs, ys
        The reference, as for the estimator's `fit`.
    targets : iterable of array-like
    estimator : estimator, optional
        The default is ``SONClassTransport()``. It is not changed.
    target_labels : iterable, optional
        The `yt` of each target, or None where there is none.
    n_jobs : int, optional
        As in joblib.

    Returns
    -------
    list
        The fitted estimators, in the order of `targets`.

    Examples
    --------
    >>> fits = fit_targets([[0], [1], [8], [9]], [0, 0, 1, 1], [[[1], [9]], [[8], [0], [1]]])
    >>> [fit.labels_.tolist() for fit in fits]
    [[0, 1], [1, 0, 0]]
    """
    listed = (
        list(targets) if isinstance(targets, Iterable) and not hasattr(targets, "shape") else None
    )
    if listed is None or (listed and not is_several(listed)):
        raise TypeError("targets must be a list of arrays, one for each target")
    labels = [None] * len(listed) if target_labels is None else list(target_labels)
    if len(labels) != len(listed):
        raise ValueError(f"target_labels must have an entry for each of {len(listed)} targets")
    estimator = SONClassTransport() if estimator is None else estimator
    # The data travel inside each task. As arguments, joblib would scatter them to single Dask
    # workers, and lose them with a worker.
    return Parallel(n_jobs)(
        delayed(partial(clone(estimator).fit, Xs, ys, Xt, yt))()
        for Xt, yt in zip(listed, labels, strict=True)
    )
