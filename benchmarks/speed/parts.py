"""`SONClassTransport` on lazy targets, which it labels in parts."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ot_son
from ot_son._types import Array

from .. import data, report
from ..data import Domain, Folder
from . import measure

CLASSES, WIDTH, FACTORS = 12, 600, 20
WIDE_BLOCK, CELLS_BLOCK = 20_000, 250_000
WORKER_BYTES = 1.2e9

Lazy = tuple[Domain, tuple[Any, Array]]


def _lazily(make: Callable[[int, Array], Array], y: Array, rows: int, like: Array) -> Any:
    """A Dask array whose block k is ``make(k, its labels)``."""
    import dask
    import dask.array as da

    shared, parts = dask.delayed(make, traverse=False), np.split(y, range(rows, len(y), rows))
    return da.concatenate([
        da.from_delayed(shared(k, part), (len(part), like.shape[1]), like.dtype)
        for k, part in enumerate(parts)
    ])  # fmt: skip


def _wide_block(k: int, y: Array, shift: float = 0.1, kill: Path | None = None) -> Array:
    """Classes that overlap in a few factors, under noise in every feature."""
    if kill and k == 20:
        with (kill / "reads").open("a") as file:
            second_pass = file.tell() == 1
            file.write(".")
        if second_pass:
            os._exit(1)
    fixed, rng = np.random.default_rng(0), np.random.default_rng([k + 2, 1])
    centres, loadings = fixed.normal(size=(CLASSES, FACTORS)), fixed.normal(size=(FACTORS, WIDTH))
    factors = 0.8 * centres[y] + rng.normal(size=(len(y), FACTORS)) + shift
    X = rng.standard_normal((len(y), WIDTH), np.float32)
    X += factors.astype(np.float32) @ (0.2 * loadings).astype(np.float32)
    return X


def wide(folder: Folder, size: int, kill: Path | None = None) -> Lazy:
    rng = np.random.default_rng(0)
    ys = rng.integers(CLASSES, size=20_000)
    yt = np.sort(rng.choice(CLASSES, size, p=rng.dirichlet([4] * CLASSES))).astype(np.int8)
    Xs = _wide_block(-1, ys, 0)
    return (Xs, ys), (_lazily(partial(_wide_block, kill=kill), yt, WIDE_BLOCK, Xs), yt)


def _redrawn_block(X: Array, k: int, rows: Array) -> Array:
    noise = np.random.default_rng(k).normal(size=(len(rows), X.shape[1]))
    return X[rows] + 0.05 * X.std(axis=0) * noise


def cytometry(folder: Folder, size: int) -> Lazy:
    source, (X, y) = data.hipc(folder, "W2_1"), data.hipc(folder, "W2_4")
    rows = np.random.default_rng(0).integers(len(y), size=size, dtype=np.int32)
    return source, (_lazily(partial(_redrawn_block, X), rows, CELLS_BLOCK, X), y[rows])


def _fit(build: Callable[[Folder], Lazy], folder: Folder, whole: bool = False) -> list[str]:
    (Xs, ys), (Xt, yt) = build(folder)
    size, Xt = Xt.nbytes, Xt.compute() if whole else Xt
    start = time.perf_counter()
    model = ot_son.SONClassTransport().fit(Xs, ys, Xt)
    seconds, accuracy = time.perf_counter() - start, np.mean(model.labels_ == yt)
    return [
        f"{size / 1e9:.2f}",
        f"{seconds:.0f}",
        f"{measure.peak_gigabytes():.2f}",
        f"{accuracy:.3f}",
    ]


def _fit_on_a_cluster(folder: Folder) -> list[str]:
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        tempfile.TemporaryDirectory() as kill,
        Client(n_workers=2, memory_limit=WORKER_BYTES, **local),
    ):
        row = _fit(partial(wide, size=1_100_000, kill=Path(kill)), folder)
        if Path(kill, "reads").stat().st_size < 3:
            raise RuntimeError("no worker was killed")
    return row


def in_parts(folder: Folder, out: Path) -> None:
    cases: dict[str, tuple[Any, ...]] = {
        "1,000,000 cells, in memory": (_fit, partial(cytometry, size=10**6), folder, True),
        "the same, lazy": (_fit, partial(cytometry, size=10**6), folder),
        "10,000,000 cells, lazy": (_fit, partial(cytometry, size=10**7), folder),
        "100,000 x 600, sorted by class, in memory": (
            _fit,
            partial(wide, size=10**5),
            folder,
            True,
        ),
        "the same, lazy ": (_fit, partial(wide, size=10**5), folder),
        "2,000,000 x 600, lazy": (_fit, partial(wide, size=2 * 10**6), folder),
        f"1,100,000 x 600, on 2 workers of {WORKER_BYTES / 1e9} GB, one killed": (
            _fit_on_a_cluster,
            folder,
        ),
    }
    rows = [[name.strip(), *measure.in_fresh_process(*case)] for name, case in cases.items()]
    header = ["Target", "Its GB", "Seconds", "Peak GB", "Accuracy"]
    report.write_table(out / "speed-parts", header, rows)
