"""`SONClassTransport` at size, in units of lpl1's time on 3000 cells a side."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

import ot_son
from ot_son._classwise import graph
from ot_son._geometry import neighbours as search
from ot_son._types import Array

from .. import data, methods, report
from ..accuracy.families import HIPC_PAIRS
from ..baselines import logistic
from ..data import Domain, Folder
from ..methods import Guess
from ..runner import share_error
from . import measure
from .parts import in_parts

Pair = tuple[Domain, Domain]


def cells(folder: Folder, pair: str = HIPC_PAIRS[0], size: int | None = None) -> Pair:
    source, target = (data.hipc(folder, name) for name in pair.split("-"))
    return (source[0][:size], source[1][:size]), (target[0][:size], target[1][:size])


def redrawn_cells(folder: Folder, size: int) -> Pair:
    rng = np.random.default_rng(0)

    def draw(X: Array, y: Array) -> Domain:
        rows = rng.integers(len(y), size=size)
        return X[rows] + 0.05 * X.std(axis=0) * rng.normal(size=(size, X.shape[1])), y[rows]

    source, target = cells(folder)
    return draw(*source), draw(*target)


def _labels(rng: np.random.Generator, classes: int, size: int) -> Array:
    return rng.choice(classes, size, p=rng.dirichlet(np.full(classes, 4)))


def gaussian_classes(folder: Folder, size: int = 200_000) -> Pair:
    rng = np.random.default_rng(0)
    centres, ys, yt = 0.6 * rng.normal(size=(30, 50)), *(_labels(rng, 30, size) for _ in "st")
    Xs, Xt = (centres[y] + rng.normal(size=(size, 50)) for y in (ys, yt))
    return (Xs, ys), (Xt + 0.3 * rng.normal(size=50), yt)


def sparse_topics(folder: Folder, size: int = 50_000, width: int = 20_000) -> Pair:
    """Texts of 200 words, a tenth of them from their topic's own 1000."""
    rng = np.random.default_rng(0)

    def draw() -> Domain:
        y, words = _labels(rng, 10, size), rng.integers(width, size=(size, 200))
        words[:, :20] = words[:, :20] % 1000 + 1000 * y[:, None]
        starts = np.arange(0, words.size + 1, 200)
        return sp.csr_matrix((np.ones(words.size), words.ravel(), starts), (size, width)), y

    return draw(), draw()


def _adapt(build: Callable[[Folder], Pair], folder: Folder) -> tuple[float, float, float]:
    (Xs, ys), (Xt, yt) = build(folder)
    start = time.perf_counter()
    model = ot_son.SONClassTransport().fit(Xs, ys, Xt)
    model.transform(Xs)
    return (
        time.perf_counter() - start,
        float(np.mean(model.labels_ == yt)),
        measure.peak_gigabytes(),
    )


def scale(folder: Folder, out: Path) -> None:
    in_memory(folder, out)
    in_parts(folder, out)


def in_memory(folder: Folder, out: Path) -> None:
    (Xs, ys), (Xt, _) = cells(folder, size=3000)
    unit = measure.timed(partial(methods.lpl1, Xs, ys, Xt, reg=1, eta=0.3))[0]
    cases: dict[str, Callable[[Folder], Pair]] = {
        "whole hipc pair": cells,
        "100,000 cells": partial(redrawn_cells, size=100_000),
        "1,000,000 cells": partial(redrawn_cells, size=1_000_000),
        "200,000 x 50, 30 classes": gaussian_classes,
        "50,000 x 20,000, sparse": sparse_topics,
    }
    rows = [["lpl1, 3000 cells", f"{unit:.1f}", "1", "", ""]]
    for name, build in cases.items():
        seconds, accuracy, peak = measure.in_fresh_process(_adapt, build, folder)
        rows.append(
            [name, f"{seconds:.1f}", *(f"{v:.2f}" for v in (seconds / unit, peak, accuracy))]
        )
    report.write_table(
        out / "speed-scale", ["Work", "Seconds", "Over lpl1", "Peak GB", "Accuracy"], rows
    )


def _cytopt(Xs: Array, ys: Array, Xt: Array) -> Guess:
    """It estimates shares alone."""
    from CytOpT import CytOpT

    shares = CytOpT(Xs, Xt, ys, method="minmax")["proportions"]
    return Guess(shares=np.asarray(shares)[:, -1])


def cytometry(folder: Folder, out: Path) -> None:
    """Whole samples: accuracy, and the error of the class shares."""

    def ours(Xs: Array, ys: Array, Xt: Array) -> Guess:
        model = ot_son.SONClassTransport().fit(Xs, ys, Xt)
        return Guess(labels=model.labels_, shares=model.proportions_)

    peers: dict[str, Callable[..., Guess]] = {"SONClassTransport": ours}
    peers["logistic"] = partial(logistic, C=10, scaled=False)
    if find_spec("CytOpT"):
        peers["CytOpT"] = _cytopt
    rows = {name: [name] for name in peers}
    for pair in HIPC_PAIRS:
        (Xs, ys), (Xt, yt) = cells(folder, pair)
        for name, peer in peers.items():
            found = peer(Xs, ys, Xt)
            accuracy = "-" if found.labels is None else f"{np.mean(found.labels == yt):.3f}"
            rows[name].append(f"{accuracy} / {share_error(found, ys, yt):.3f}")
    report.write_table(out / "speed-cytometry", ["Method", *HIPC_PAIRS], list(rows.values()))


def _by_faiss(X: Array, k: int) -> tuple[Array, Array]:
    """An inverted file with the same numbers of lists and probes."""
    import faiss

    lists, X = faiss.IndexFlatL2(X.shape[1]), X.astype(np.float32)
    index = faiss.IndexIVFFlat(lists, X.shape[1], int(search.LISTS * len(X) ** 0.5))
    index.nprobe, index.cp.max_points_per_centroid = search.PROBES, 40
    index.train(X)
    index.add(X)
    squares, indices = index.search(X, k)
    return indices, squares


def neighbours(folder: Folder, out: Path) -> None:
    """Searches for 8 neighbours: their recall on 500 samples, and the accuracy of a fit."""
    ((Xs, ys), (X, y)), rows = gaussian_classes(folder, 50_000), []
    true = search.nearest_k(X[:500], X, 9)[0]
    searches: dict[str, Callable[[Array, int], tuple[Array, Array]]] = {
        "inverted file": lambda X, k: search.by_inverted_file(X, X, k),
        "faiss": _by_faiss,
        "exact": lambda X, k: search.nearest_k(X, X, k),
    }
    for name, find in searches.items():
        seconds, (found, _) = measure.timed(partial(find, X, 9))
        recall = np.mean((found[:500, None] == true[:, 1:, None]).any(axis=2))
        with patch.object(graph, "nearest_others", partial(_others, find)):
            accuracy = np.mean(ot_son.SONClassTransport().fit(Xs, ys, X).labels_ == y)
        rows.append([name, f"{seconds:.1f}", f"{recall:.2f}", f"{accuracy:.3f}"])
    report.write_table(out / "speed-neighbours", ["Search", "Seconds", "Recall", "Accuracy"], rows)


def _others(find: Callable[..., Any], X: Array, k: int, exact_pairs: float, _: float) -> Any:
    found = search.nearest_k(X, X, k + 1) if len(X) ** 2 <= exact_pairs else find(X, k + 1)
    return search.without_self(found, np.arange(len(X)))
