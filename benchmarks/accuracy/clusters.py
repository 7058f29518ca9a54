"""Clusters of two unlabelled domains, scored by the adjusted Rand index over both."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import ot
from joblib import Parallel, delayed
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.metrics import adjusted_rand_score

from ot_son import SONCoclustering
from ot_son._clustering.partition import clusters_of
from ot_son._clustering.scene import Scene, projected
from ot_son._types import Array

from .. import methods, report
from ..baselines import centred_together, in_span, k_means
from ..methods import grid
from ..runner import Record
from ..tasks import Task
from .families import families, mix_of
from .protocols import Run
from .scores import by_family, cell, grouped, mean

MIXES = ("found", "missing")
NEIGHBOURS = SONCoclustering().n_neighbors


def _points(Xs: Array, Xt: Array, components: bool) -> list[Array]:
    """The centred domains, or their principal components as our estimator takes them."""
    X = centred_together(Xs, Xt)
    return np.split(projected(X) if components else X, [len(Xs)])


def _k_means(Xs: Array, Xt: Array, K: int, components: bool) -> Array:
    sources, targets = _points(Xs, Xt, components)
    return k_means(sources, targets, K)


def _spectral(Xs: Array, Xt: Array, K: int, neighbours: int, components: bool) -> Array:
    model = SpectralClustering(
        K, affinity="nearest_neighbors", n_neighbors=neighbours, random_state=0
    )
    return model.fit_predict(np.concatenate(_points(Xs, Xt, components)))


def _after_emd(Xs: Array, Xt: Array, K: int) -> Array:
    """Each sample is clustered beside its image."""
    plan = ot.emd(*methods.shared_problem(Xs, Xt))
    pairs = np.block([[Xs, len(Xs) * plan @ Xt], [len(Xt) * plan.T @ Xs, Xt]])
    return KMeans(K, n_init=10, random_state=0).fit_predict(pairs)


def _factored(Xs: Array, Xt: Array, K: int) -> Array:
    pooled = centred_together(*in_span(Xs, Xt))
    start = KMeans(K, n_init=10, random_state=0).fit(pooled).cluster_centers_
    first, second, _ = ot.factored_optimal_transport(*np.split(pooled, [len(Xs)]), r=K, X0=start)
    return np.r_[first, second.T].argmax(axis=1)


def _low_rank(Xs: Array, Xt: Array, K: int) -> Array:
    sides = np.split(centred_together(*in_span(Xs, Xt)), [len(Xs)])
    Q, R, _ = ot.lowrank_sinkhorn(*sides, rank=K, init="kmeans", reg_init=1, numItermax=200)
    return np.r_[Q, R].argmax(axis=1)


def _with_edges(edges: Callable[[Array], Array], Xs: Array, Xt: Array, K: int) -> Array:
    """Our steps, with ``edges(costs)`` across the domains in place of the SON plan."""
    sources, targets = np.split(projected(np.r_[Xs, Xt]), [len(Xs)])
    scene = Scene.shifted(sources, targets)
    return clusters_of(scene, edges(scene.costs), near=NEIGHBOURS, wanted=K, blocks=K)


def _sinkhorn(Xs: Array, Xt: Array, K: int, reg: float) -> Array:
    def plan(M: Array) -> Array:
        M = (M - M.min(axis=1, keepdims=True)) / methods.spread(M)
        return ot.sinkhorn([], [], M - M.min(axis=0), reg)

    return _with_edges(plan, Xs, Xt, K)


def _neighbours(Xs: Array, Xt: Array, K: int, neighbours: int) -> Array:
    def edges(M: Array) -> Array:
        rows, columns = (np.sort(M, axis=k).take([neighbours - 1], k, mode="clip") for k in (1, 0))
        return 1.0 * (rows >= M) + (columns >= M)

    return _with_edges(edges, Xs, Xt, K)


def _ours(Xs: Array, Xt: Array, K: int, **setting: Any) -> Array:
    return np.concatenate(SONCoclustering(K).set_params(**setting).fit_predict(Xs, Xt))


# A method with several settings gets the one that is best on the mean, as an oracle's.
METHODS: dict[str, tuple[Callable[..., Array], list[dict[str, Any]]]] = {
    "`SONCoclustering`": (_ours, [{}]),
    'the same, with "auto"': (_ours, [{"n_clusters": "auto"}]),
    "the same, without the penalty": (_ours, [{"strength": 0}]),
    "the same, on Sinkhorn's plan (oracle)": (_sinkhorn, grid(reg=(0.05, 0.15, 0.5))),
    "the same, on neighbours across (oracle)": (_neighbours, grid(neighbours=(4, 8, 16))),
    "k-means (oracle)": (_k_means, grid(components=(False, True))),
    "spectral clustering (oracle)": (
        _spectral,
        grid(neighbours=(6, 10, 20, 40), components=(False, True)),
    ),
    "k-means after EMD": (_after_emd, [{}]),
    "POT's factored transport": (_factored, [{}]),
    "POT's low-rank transport": (_low_rank, [{}]),
}


def _records(task: Task) -> list[Record]:
    (Xs, ys), (Xt, yt), records = task.source, task.target, []
    for name, (method, settings) in METHODS.items():
        for setting in settings:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                labels = method(Xs, Xt, len(np.unique(ys)), **setting)
            run = {
                "task": task.name,
                "mix": mix_of(task.name),
                "method": name,
                "setting": str(setting),
            }
            records.append(run | {"score": adjusted_rand_score(np.r_[ys, yt], labels)})
    return records


def accuracy(options: Namespace, run: Run) -> None:
    """The families with two classes are left out: theirs are outcomes, and seldom clusters."""
    tasks = [t for t in families(options.data, options.draws, MIXES) if len(set(t.source[1])) > 2]
    results = Parallel(options.jobs)(map(delayed(_records), tasks))
    records, summary, details = [record for own in results for record in own], [], []
    for name, runs in grouped(records, "method").items():
        best = max(grouped(runs, "setting").values(), key=lambda own: mean(own, "score"))
        mixes = grouped(best, "mix")
        summary.append([name, *(cell(mean(mixes[mix], "score")) for mix in MIXES)])
        details.append([name, *map(cell, by_family(best, "score").values())])
    report.write_table(options.out / "clusters", ["Method", "as found", "classes missing"], summary)
    header = ["Method", *by_family(records, "score")]
    report.write_table(options.out / "clusters-families", header, details)
