"""`SONClassTransport` on the families, with a class of the target taken out of the source."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Iterable

import numpy as np
from joblib import Parallel, delayed
from sklearn.metrics import roc_auc_score

from ot_son import SONClassTransport

from .. import report
from ..runner import Record
from ..tasks import Task, only
from .families import families
from .protocols import Run
from .scores import by_family, mean

# The classes that each task's source goes without, one at a time.
UNSEEN_CLASSES = 2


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


def accuracy(options: Namespace, run: Run) -> None:
    """Take one class of the target out of the source, and fit with ``reject=True``."""
    cases = without_a_class(list(families(options.data, options.draws, options.mixes)))
    records = Parallel(options.jobs)(delayed(_detection)(*case) for case in cases)
    rows = [
        [kind, *(f"{v:.2f}" for v in (mean(records, kind), *by_family(records, kind).values()))]
        for kind in ("unseen", "known", "AUC", "oracle")
    ]
    header = ["rejected", "mean", *by_family(records, "known")]
    report.write_table(options.out / "families-unseen", header, rows)
