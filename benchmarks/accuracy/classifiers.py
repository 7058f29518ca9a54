"""Four classifiers that learn from the moved source, on the families as they were found."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

from ot_son import SONClassTransport, SONTransport
from ot_son._comparison.baselines import GRIDS
from ot_son._input.domains import Domain
from ot_son._input.labels import UNKNOWN
from ot_son._mapping.barycentres import weighted_means
from ot_son._mapping.fitted_plan import FittedPlan
from ot_son._types import Array

from .. import methods, report
from ..methods import Setting
from ..runner import Record
from ..tasks import Task
from .families import families
from .protocols import Run
from .scores import by_family, cell, grouped, mean

CLASSIFIERS = {
    "1-NN": KNeighborsClassifier(1),
    "`SVC()`": SVC(),
    "logistic": LogisticRegression(max_iter=300),
    "forest": RandomForestClassifier(random_state=0),
}


def _emd(Xs: Array, ys: Array, Xt: Array) -> Array:
    return weighted_means(methods.emd(Xs, ys, Xt), Xt)


def _lpl1(Xs: Array, ys: Array, Xt: Array, **setting: Any) -> Array:
    return weighted_means(methods.lpl1(Xs, ys, Xt, **setting), Xt)


def _lpl1_spread(Xs: Array, ys: Array, Xt: Array, **setting: Any) -> Array:
    """lpl1's plan, read as `SONTransport` reads its own."""
    a, b, M = methods.shared_problem(Xs, Xt)
    source = Domain(Xs, np.unique(ys, return_inverse=True)[1], a)
    target = Domain(Xt, np.full(len(Xt), UNKNOWN), b)
    return FittedPlan(methods.lpl1(Xs, ys, Xt, **setting), M, source, target).spread.images


def _son(Xs: Array, ys: Array, Xt: Array, **setting: Any) -> Array:
    return SONTransport(**setting).fit_transform(Xs, ys, Xt)


def _son_class(Xs: Array, ys: Array, Xt: Array) -> Array:
    return SONClassTransport().fit_transform(Xs, ys, Xt)


BARYCENTRIC = '`SONTransport(mapping="barycentric")`'
# A map with several settings gets the one that is best for each classifier, as an oracle's.
MAPS: dict[str, tuple[Callable[..., Array], list[Setting]]] = {
    "no adaptation": (lambda Xs, ys, Xt: Xs, [{}]),
    "EMD": (_emd, [{}]),
    "lpl1 (oracle)": (_lpl1, GRIDS["lpl1"]),
    "lpl1 with our second stage (oracle)": (_lpl1_spread, GRIDS["lpl1"]),
    BARYCENTRIC: (_son, [{"mapping": "barycentric"}]),
    "`SONTransport`": (_son, [{}]),
    "`SONClassTransport`": (_son_class, [{}]),
}


def _records(task: Task) -> list[Record]:
    (Xs, ys), (Xt, yt), records = task.source, task.target, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, (move, settings) in MAPS.items():
            for setting in settings:
                start = time.perf_counter()
                moved = move(Xs, ys, Xt, **setting)
                record: Record = {"task": task.name, "map": name, "setting": str(setting)}
                record["seconds"] = time.perf_counter() - start
                for column, classifier in CLASSIFIERS.items():
                    record[column] = clone(classifier).fit(moved, ys).score(Xt, yt)
                records.append(record)
    return records


def accuracy(options: Namespace, run: Run) -> None:
    tasks = families(options.data, options.draws, ["found"])
    records = [r for own in Parallel(options.jobs)(map(delayed(_records), tasks)) for r in own]
    maps, summary, details = grouped(records, "map"), [], []
    for name, runs in maps.items():
        settings, cells = grouped(runs, "setting").values(), []
        for column in CLASSIFIERS:
            best = max(settings, key=lambda own: mean(own, column))
            cells.append(cell(mean(best, column)))
            details.append([name, column, *map(cell, by_family(best, column).values())])
        seconds = mean(runs, "seconds") / mean(maps[BARYCENTRIC], "seconds")
        summary.append([name, *cells, f"{seconds:.2f}x"])
    report.write_table(options.out / "classifiers", ["Map", *CLASSIFIERS, "Time"], summary)
    header = ["Map", "Classifier", *by_family(records, "seconds")]
    report.write_table(options.out / "classifiers-families", header, details)
