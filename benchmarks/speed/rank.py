"""Plans of low rank and clusters at size, beside POT's plans that take about as long."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import ot
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler

from ot_son import SONCoclustering, SONTransport
from ot_son._types import Array

from .. import data, methods, report
from ..accuracy.families import HIPC_PAIRS
from ..baselines import in_span, k_means
from ..data import Folder
from . import measure
from .scale import Pair, cells, redrawn_cells, sparse_topics

RANK, FRACTION, SCORED = 2000, 8, 5000
ESTIMATORS = {
    "auto": f"`SONTransport(rank={RANK})`",
    "barycentric": "the same, barycentric",
    "clusters": "`SONCoclustering()`",
}
Moved = tuple[Array, Array]  # sources, and their labels


def _gas(folder: Folder) -> Pair:
    (Xs, ys), (Xt, yt) = data.gas(folder, "2"), data.gas(folder, "3")
    scale = StandardScaler().fit(Xs).transform
    return (scale(Xs), ys), (scale(Xt), yt)


PAIRS: dict[str, Callable[[Folder], Pair]] = {
    "digits": data.mnist_usps,
    "surf": lambda folder: (data.office(folder, "caltech"), data.office(folder, "amazon")),
    "reviews": lambda folder: (data.reviews(folder, "books"), data.reviews(folder, "dvd")),
    "gas": _gas,
    "hipc": partial(cells, pair=HIPC_PAIRS[1], size=2400),
}


def _ours(Xs: Array, ys: Array, Xt: Array, rank: int | None) -> Moved:
    return SONTransport(rank=rank).fit_transform(Xs, ys, Xt), ys


def _factored(Xs: Array, ys: Array, Xt: Array, rank: int) -> Moved:
    first, second, _ = ot.factored_optimal_transport(Xs, Xt, r=rank, X0=Xs[:rank], numItermax=5)
    return len(Xs) * first @ (rank * second @ Xt), ys


def _low_rank(Xs: Array, ys: Array, Xt: Array, rank: int) -> Moved:
    Q, R, g = ot.lowrank_sinkhorn(
        *in_span(Xs, Xt), rank=min(rank, 50), init="kmeans", reg_init=1, numItermax=100, warn=False
    )
    return len(Xs) * (Q / g) @ (R.T @ Xt), ys


def _lpl1(Xs: Array, ys: Array, Xt: Array, size: int) -> Moved:
    """It moves only the sources of its subsample. The rows are in random order."""
    plan = methods.lpl1(Xs[:size], ys[:size], Xt[:size], **methods.FIXED["lpl1"])
    return len(plan) * plan @ Xt[:size], ys[:size]


def _accuracy(moved: Moved, pair: Pair) -> float:
    Xt, yt = pair[1]
    return float(KNeighborsClassifier(1).fit(*moved).score(Xt[:SCORED], yt[:SCORED]))


def rank_accuracy(folder: Folder, out: Path) -> None:
    """At an eighth of the size: 1-NN accuracy, and in brackets the time over that of ours."""
    names = "`rank=`", "dense", "POT's factored", "POT's low-rank", "lpl1 on a subsample"
    rows = [[name] for name in names]
    for load in PAIRS.values():
        (Xs, ys), (Xt, _) = pair = load(folder)
        rank = max(len(Xs), len(Xt)) // FRACTION
        calls = [
            partial(_ours, rank=rank),
            partial(_ours, rank=None),
            partial(_factored, rank=rank),
        ]
        calls.append(partial(_low_rank, rank=rank))
        runs = [measure.timed(partial(call, Xs, ys, Xt), repeats=1) for call in calls]
        size = rank
        while (run := measure.timed(partial(_lpl1, Xs, ys, Xt, size), repeats=1))[0] < runs[0][0]:
            size = size * 5 // 4
        for row, (seconds, moved) in zip(rows, [*runs, run], strict=True):
            row.append(f"{_accuracy(moved, pair):.3f} ({seconds / runs[0][0]:.2g}x)")
    report.write_table(out / "rank-accuracy", ["Plan", *PAIRS], rows)


def _at_size(
    kind: str, build: Callable[[Folder], Pair], folder: Folder
) -> tuple[float, float, str]:
    (Xs, ys), (Xt, yt) = build(folder)
    start = time.perf_counter()
    if kind == "clusters":
        labels = np.concatenate(SONCoclustering().fit_predict(Xs, Xt))
    else:
        model = SONTransport(rank=RANK).set_params(mapping=kind)
        model.fit_transform(Xs, ys, Xt)
    seconds, peak = time.perf_counter() - start, measure.peak_gigabytes()
    if kind != "clusters":
        return seconds, peak, f"{model.score(Xt[:SCORED], yt[:SCORED]):.2f}"
    scores = (
        adjusted_rand_score(np.r_[ys, yt], y) for y in (labels, k_means(Xs, Xt, len(set(ys))))
    )
    return seconds, peak, "{:.2f}; k-means {:.2f}".format(*scores)


def rank(folder: Folder, out: Path) -> None:
    (Xs, _), (Xt, _) = cells(folder, size=4000)
    unit = measure.timed(lambda: ot.da.EMDTransport(max_iter=10**8).fit_transform(Xs=Xs, Xt=Xt))[0]
    sizes = {f"{size:,} cells": partial(redrawn_cells, size=size) for size in (10**5, 10**6)}
    domains = sizes | {"50,000 x 20,000, sparse": sparse_topics}
    cases = [(kind, *case) for kind in ("auto", "barycentric") for case in domains.items()]
    cases += [("clusters", f"hipc {pair}", partial(cells, pair=pair)) for pair in HIPC_PAIRS]
    cases.append(("clusters", "1,000,000 cells", sizes["1,000,000 cells"]))
    rows = [["`EMDTransport`", "4000 cells", f"{unit:.1f}", "1", "", ""]]
    for kind, name, build in cases:
        seconds, peak, score = measure.in_fresh_process(_at_size, kind, build, folder)
        figures = f"{seconds:.1f}", f"{seconds / unit:.2f}", f"{peak:.2f}", score
        rows.append([ESTIMATORS[kind], name, *figures])
    header = ["Estimator", "Work", "Seconds", "Over EMD", "Peak GB", "Accuracy or Rand index"]
    report.write_table(out / "speed-rank", header, rows)
