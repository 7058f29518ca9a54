"""The baselines that `ot_son.compare` does not have."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import ot
import scipy.sparse as sp
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler, normalize
from sklearn.svm import SVC

from ot_son import knn_weights
from ot_son._comparison.baselines import shared_problem, spread
from ot_son._comparison.protocol import Guess, nearest_labels
from ot_son._types import Array

T = TypeVar("T")
# Steps of label spreading; 0.9 ** 50 of the start is left.
SPREADING_STEPS = 50


def _of_the_last_task(function: Callable[[Array, Array], T]) -> Callable[[Array, Array], T]:
    """Keep the last result, which the settings of a grid share."""
    last: list[Any] = [None, None, None]

    def remembering(Xs: Array, Xt: Array) -> T:
        if not (last[0] is Xs and last[1] is Xt):
            last[:] = Xs, Xt, function(Xs, Xt)
        return last[2]

    return remembering


def in_span(Xs: Array, Xt: Array, scaled: bool = False) -> tuple[Array, Array]:
    """Both domains in their joint span, in units of the source's root-mean-square radius."""
    X = np.r_[Xs, Xt]
    X = StandardScaler(with_std=scaled).fit(Xs).transform(X)
    if X.shape[1] > len(X):
        X = np.transpose(np.linalg.qr(X.T, mode="r"))
    X /= np.sqrt(np.sum(X[: len(Xs)] ** 2) / len(Xs))
    return X[: len(Xs)], X[len(Xs) :]


_prepared = _of_the_last_task(in_span)
_scaled = _of_the_last_task(partial(in_span, scaled=True))


@_of_the_last_task
def _walk(Xs: Array, Xt: Array) -> Any:
    return sp.csr_matrix(normalize(knn_weights(Xt), "l1"))


def _logistic(Xs: Array, ys: Array, C: float) -> LogisticRegression:
    return LogisticRegression(C=C, max_iter=300).fit(Xs, ys)


def _most_probable(classes: Array, probabilities: Array) -> Guess:
    return Guess(labels=classes[probabilities.argmax(axis=1)], confidence=probabilities.max(axis=1))


def logistic(Xs: Array, ys: Array, Xt: Array, C: float, scaled: bool) -> Guess:
    Xs, Xt = (_scaled if scaled else _prepared)(Xs, Xt)
    model = _logistic(Xs, ys, C)
    return _most_probable(model.classes_, model.predict_proba(Xt))


def svm(Xs: Array, ys: Array, Xt: Array, C: float, gamma: float) -> Guess:
    Xs, Xt = _prepared(Xs, Xt)
    model = SVC(C=C, kernel="precomputed").fit(np.exp(-gamma * ot.dist(Xs)), ys)
    return Guess(labels=model.predict(np.exp(-gamma * ot.dist(Xt, Xs))))


def smoothed(Xs: Array, ys: Array, Xt: Array, C: float, alpha: float) -> Guess:
    """Logistic regression's probabilities, spread along the target's neighbour graph."""
    walk = _walk(Xs, Xt)
    Xs, Xt = _prepared(Xs, Xt)
    model = _logistic(Xs, ys, C)
    scores = first = model.predict_proba(Xt)
    for _ in range(SPREADING_STEPS):
        scores = alpha * walk @ scores + (1 - alpha) * first
    return _most_probable(model.classes_, scores)


def laplace(Xs: Array, ys: Array, Xt: Array, eta: float, neighbours: int) -> Array:
    """`eta` is per sample, and the features are in the costs' units, so one grid fits all."""
    unit = np.sqrt(spread(ot.dist(Xs, Xt)))
    a, b, M = shared_problem(Xs, Xt)
    return ot.da.emd_laplace(
        a, b, Xs / unit, Xt / unit, M, sim_param=neighbours, eta=eta * len(Xs),
        numItermax=20, numInnerItermax=10**8,
    )  # fmt: skip


def unbalanced(Xs: Array, ys: Array, Xt: Array, reg: float, reg_m: float) -> Guess:
    """The source's marginal is relaxed, and the target's exact."""
    M = ot.dist(Xs, Xt)
    M = (M - M.min(axis=0)) / spread(M)
    a, b = ot.unif(len(Xs)), ot.unif(len(Xt))
    return Guess.of(ot.sinkhorn_unbalanced(a, b, M, reg, (reg_m, np.inf)), Xs, ys, Xt)


def jcpot(Xs: Array, ys: Array, Xt: Array, reg: float) -> Guess:
    unit, codes = np.sqrt(spread(ot.dist(Xs, Xt))), np.unique(ys, return_inverse=True)[1]
    # A constant for each target changes no plan, and keeps far targets from underflowing.
    M = ot.dist(Xs, Xt) / unit**2
    M -= M.min(axis=0)
    rows, columns = (np.arange(k, dtype=float)[:, None] for k in M.shape)
    # POT fails on a list of one source, and two copies give the same answer.
    shares, log = ot.bregman.jcpot_barycenter(
        [rows] * 2, [codes] * 2, columns, reg, metric=lambda i, j: M[int(i[0]), int(j[0])], log=True
    )
    return Guess.of(log["gamma"][0], Xs, ys, Xt, shares)


def _mapped(adapter: Any, Xs: Array, ys: Array, Xt: Array) -> Guess:
    """Scored by 1-NN, and by logistic regression at its best setting without adaptation."""
    Xs, Xt = _prepared(Xs, Xt)
    domain = np.repeat([1, -1], [len(Xs), len(Xt)])
    moved = adapter.fit_transform(np.r_[Xs, Xt], sample_domain=domain)
    Xs, Xt = moved[domain == 1], moved[domain == -1]
    nearest = nearest_labels(Xs, ys, Xt)
    Xs, Xt = in_span(Xs, Xt)
    return Guess(nearest, _logistic(Xs, ys, 10).predict(Xt))


def coral(Xs: Array, ys: Array, Xt: Array, reg: float) -> Guess:
    from skada import CORALAdapter

    return _mapped(CORALAdapter(reg), Xs, ys, Xt)


def linear_ot(Xs: Array, ys: Array, Xt: Array, reg: float) -> Guess:
    from skada import LinearOTMappingAdapter

    return _mapped(LinearOTMappingAdapter(reg), Xs, ys, Xt)


def centred_together(Xs: Array, Xt: Array) -> Array:
    """Stack the domains, each less its own mean."""
    return np.r_[Xs - Xs.mean(axis=0), Xt - Xt.mean(axis=0)]


def k_means(Xs: Array, Xt: Array, K: int) -> Array:
    return KMeans(K, n_init=10, random_state=0).fit_predict(centred_together(Xs, Xt))
