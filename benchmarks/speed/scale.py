"""`SONClassTransport` at size, in units of lpl1's time on 3000 cells a side."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import ot_son
from ot_son._types import Array

from .. import data, methods, report
from ..accuracy.families import HIPC_PAIRS
from ..data import Domain, Folder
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
