"""A few labelled targets, chosen fairly or as people do, and the accuracy on the others."""

from __future__ import annotations

import warnings
import zlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ot
from joblib import Parallel, delayed
from sklearn.linear_model import LogisticRegression

from ot_son import SONClassTransport
from ot_son._types import Array

from .. import report
from ..baselines import in_span
from ..methods import Guess, grid, nearest_labels, shared_problem
from ..runner import Record
from ..tasks import Task
from .families import families, mix_of
from .protocols import Run
from .published import published, simulated
from .scores import cell, grouped, mean

LABELS = 20
MISTAKES, UNSURE, OF_ONE_CLASS = 10, 10, 15
UNAIDED = "SONClass without them"
MIXES, ANGLES = ("found", "dominant"), ("70", "90")
SHIFTS = ("covariate", "target", "conditional", "subspace")
# Each yields its settings' names, with the labels that they give all the targets.
Guesses = Iterator[tuple[str, Array]]


def _ours(Xs: Array, ys: Array, Xt: Array, known: Array, labelling: Any = "fair") -> Guesses:
    yield "", SONClassTransport(labelling=labelling).fit(Xs, ys, Xt, known).labels_


def _nearest(Xs: Array, ys: Array, Xt: Array, known: Array) -> Guesses:
    yield "", nearest_labels(Xt[known >= 0], known[known >= 0], Xt)


def _logistic(Xs: Array, ys: Array, Xt: Array, known: Array) -> Guesses:
    """A labelled target counts as `weight` sources."""
    (Xs, Xt), labelled = in_span(Xs, Xt), known >= 0
    X, y = np.r_[Xs, Xt[labelled]], np.r_[ys, known[labelled]]
    for setting in grid(C=(1, 10, 100), weight=(1, 10, 100, 1000)):
        weights = np.where(np.arange(len(y)) < len(ys), 1, setting["weight"])
        model = LogisticRegression(C=setting["C"], max_iter=300)
        yield str(setting), model.fit(X, y, weights / weights.mean()).predict(Xt)


def _sinkhorn(Xs: Array, ys: Array, Xt: Array, known: Array) -> Guesses:
    """Unlike labels cost ten times the most, as in ``ot.da``. The labelled targets join 1-NN."""
    (a, b, M), labelled = shared_problem(Xs, Xt), known >= 0
    M[labelled & (ys[:, None] != known)] = 10 * M.max()
    for reg in (0.1, 0.3, 1, 3):
        plan = ot.sinkhorn(a, b, M, reg)
        if np.isfinite(plan).all() and plan.sum(axis=0).all():
            guess = Guess.of(plan, Xs, ys, Xt)
            assert guess.moved and guess.labels is not None
            X, y = np.r_[guess.moved[0], Xt[labelled]], np.r_[guess.moved[1], known[labelled]]
            yield f"reg {reg}, 1-NN", nearest_labels(X, y, Xt)
            yield f"reg {reg}, labels", guess.labels


METHODS: dict[str, Callable[..., Guesses]] = {
    "SONClass": _ours,
    "1-NN on the labels alone": _nearest,
    "logistic on both domains": _logistic,
    "semi-supervised Sinkhorn": _sinkhorn,
}


def _records(column: str, task: Task) -> list[Record]:
    (Xs, ys), (Xt, yt) = task.source, task.target
    classes, ys = np.unique(ys, return_inverse=True)
    yt, records = np.searchsorted(classes, yt), []
    rng = np.random.default_rng([zlib.crc32(task.name.encode()), task.draw])
    about = {"column": column, "task": task.name, "draw": task.draw}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        unaided, count = SONClassTransport().fit(Xs, ys, Xt), min(LABELS, len(yt) // 2)
        fair = {
            "20 random": rng.choice(len(yt), count, replace=False),
            "20 suggested": unaided.suggest_labels(count),
        }
        unfair = {
            "10 mistakes": rng.permutation(np.flatnonzero(unaided.labels_ != yt))[:MISTAKES],
            "10 least sure": np.argsort(unaided.predict_proba(Xt).max(axis=1))[:UNSURE],
            "15 of one class": rng.permutation(np.flatnonzero(yt == rng.choice(yt)))[:OF_ONE_CLASS],
        }
        for choice, rows in (fair | unfair).items():
            known = np.where(np.isin(np.arange(len(yt)), rows[:count]), yt, -1)
            guesses: list[tuple[Any, ...]] = [(UNAIDED, "", unaided.labels_)]
            told: dict[str, Any] = {"SONClass": partial(_ours, labelling="corrections")}
            for name, method in (METHODS if choice in fair else told).items():
                guesses += [(name, *guess) for guess in method(Xs, ys, Xt, known)]
            for name, setting, labels in guesses:
                run = {"method": name, "choice": choice, "setting": setting}
                records.append(about | run | {"score": np.mean((labels == yt)[known < 0])})
    return records


def _tasks(options: Namespace) -> Iterator[tuple[str, Task]]:
    """Each with its column."""
    for task in families(options.data, options.draws, MIXES):
        yield mix_of(task.name), task
    for task in published("moons", None, options.draws):
        if task.name.split()[1] in ANGLES:
            yield task.name, task
    for shift in SHIFTS:
        yield from ((shift, task) for task in simulated(shift, None, options.draws))


def _best(records: list[Record]) -> float:
    """The score of the setting that is best in hindsight, among those that never failed."""
    settings = grouped(records, "setting").values()
    return max(mean(runs, "score") for runs in settings if len(runs) == max(map(len, settings)))


def accuracy(options: Namespace, run: Run) -> None:
    results = Parallel(options.jobs)(delayed(_records)(*case) for case in _tasks(options))
    records, rows = [record for result in results for record in result], []
    for names, runs in grouped(records, "choice", "method").items():
        scores = [_best(column) for column in grouped(runs, "column").values()]
        scores.append(float(np.mean(scores[len(MIXES) :])))
        rows.append([*names, *map(cell, scores)])
    header = ["Labels", "Method", *grouped(records, "column"), "simulated"]
    report.write_table(options.out / "few-labels-by-task", header, rows)
    header, *rows = ([*row[: 2 + len(MIXES)], row[-1]] for row in (header, *rows))
    report.write_table(options.out / "few-labels", header, rows)
