"""`SONClassTransport` on the families: in raw units, with other constants, and without a class."""

from __future__ import annotations

import json
import warnings
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.metrics import roc_auc_score

from ot_son import SONClassTransport
from ot_son._classwise.constants import Constants
from ot_son._types import Array

from .. import report
from ..methods import METHODS, Guess, Method
from ..runner import Record
from ..tasks import Task, only
from .families import families, first_pairs
from .protocols import Run
from .scores import across_families, by_family, grouped, mean

VARIATIONS = [
    {name: factor * getattr(Constants(), name)}
    for name in ("strength", "shrinkage", "sharpness", "ridge", "discrepancy", "small_class")
    for factor in (0.5, 2)
] + [{"blend": 0}, {"blend": 0.5}, {"discrepancy": 0}]
# The classes that each task's source goes without, one at a time.
UNSEEN_CLASSES = 2


def _tasks(options: Namespace, *, raw: bool = False) -> list[Task]:
    return list(families(options.data, options.draws, options.mixes, raw=raw))


def varied(Xs: Array, ys: Array, Xt: Array, **constants: Any) -> Guess:
    model = SONClassTransport()
    model._constants = replace(Constants(), **constants)
    return Guess(labels=model.fit(Xs, ys, Xt).labels_)


def units(options: Namespace, run: Run) -> None:
    """The tables in their raw units, and standardised."""
    raw = _tasks(options, raw=True)
    names, rows = {task.name.removesuffix(" raw") for task in raw}, []
    standardised = [task for task in _tasks(options) if task.name in names]
    for title, tasks in (("standardised", standardised), ("raw", raw)):
        records = run(tasks, {"SONClass": METHODS["SONClass"]})
        rows.append([title, *across_families(records, "propagated")])
    header = ["units", "mean", *by_family(records, "propagated")]
    report.write_table(options.out / "families-units", header, rows)


def constants(options: Namespace, run: Run) -> None:
    """For each family, take the variation that is best on the others."""
    method = Method(varied, [{}, *VARIATIONS])
    records = run(first_pairs(_tasks(options)), {"varied": method})
    scores = {s: by_family(runs, "propagated") for s, runs in grouped(records, "setting").items()}
    table = np.array([list(row.values()) for row in scores.values()])
    chosen = (table.sum(axis=1, keepdims=True) - table).argmax(axis=0)
    left_out = table[chosen, np.arange(table.shape[1])]
    names = (", ".join(f"{k} {v:g}" for k, v in json.loads(s).items()) or "none" for s in scores)
    named = zip([*names, "the best on the other families"], [*table, left_out], strict=True)
    rows = [[name, f"{row.mean():.3f}", f"{min(row - table[0]):.3f}"] for name, row in named]
    header = ["Change", "Mean", "Worst effect on a family"]
    report.write_table(options.out / "summary-constants", header, rows)


def without_a_class(tasks: list[Task]) -> Iterable[tuple[Task, int]]:
    rng = np.random.default_rng(0)
    for task in tasks:
        if task.name.endswith("found") and len(classes := np.unique(task.target[1])) > 2:
            for gone in rng.choice(classes, UNSEEN_CLASSES, replace=False):
                yield task, gone


def _detection(task: Task, gone: int) -> Record:
    (Xt, yt), source = task.target, only(task.source, set(task.source[1]) - {gone})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Xt as a whole")
        model = SONClassTransport(reject=True).fit(*source, Xt)
    new, scores = yt == gone, model.novelty_
    return {
        "task": task.name,
        "unseen": model.rejected_[new].mean(),
        "known": model.rejected_[~new].mean(),
        "AUC": roc_auc_score(new, scores),
        "oracle": np.mean(scores[new] > np.quantile(scores[~new], 0.95)),
    }


def unseen(options: Namespace, run: Run) -> None:
    """Take one class of the target out of the source, and fit with ``reject=True``."""
    cases = without_a_class(_tasks(options))
    records = Parallel(options.jobs)(delayed(_detection)(*case) for case in cases)
    rows = [
        [kind, *(f"{v:.2f}" for v in (mean(records, kind), *by_family(records, kind).values()))]
        for kind in ("unseen", "known", "AUC", "oracle")
    ]
    header = ["rejected", "mean", *by_family(records, "known")]
    report.write_table(options.out / "families-unseen", header, rows)
