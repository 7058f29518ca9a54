"""1-NN on moved sources that the fit has not seen, and on those of a relaxed plan."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from ot_son import SONClassTransport, SONTransport
from ot_son._types import Array

from .. import report
from ..data import Domain
from ..methods import nearest_labels
from ..runner import Record
from ..tasks import Task, only
from .families import families
from .protocols import Run
from .scores import by_family, cell, grouped, mean

STRICTNESS = (None, 1, 0.3, 0.05)


def _record(task: Task, row: str, column: str, moved: Array, ys: Array, target: Domain) -> Record:
    score = np.mean(nearest_labels(moved, ys, target[0]) == target[1])
    return {"task": task.name, "row": row, "column": column, "score": score}


def _new_sources(task: Task) -> Iterable[Record]:
    """Half of the source is fitted, and the other half is new."""
    (Xs, new), (ys, new_ys) = (np.array_split(part, 2) for part in task.source)
    for model in (SONTransport(), SONClassTransport()):
        name, fitted = f"`{type(model).__name__}`", model.fit_transform(Xs, ys, task.target[0])
        yield _record(task, name, "fitted sources", fitted, ys, task.target)
        for kind in ("continuous", "ferradans"):
            moved = np.asarray(model.set_params(out_of_sample_map=kind).transform(new))
            yield _record(task, name, f'new, by "{kind}"', moved, new_ys, task.target)
        yield _record(task, name, "new, not moved", new, new_ys, task.target)


def _relaxed(task: Task) -> Iterable[Record]:
    """The target lacks half of its classes, if it has more than two."""
    classes = np.random.default_rng(task.draw).permutation(np.unique(task.target[1]))
    (Xs, ys), target = task.source, only(task.target, classes[len(classes) // 2 :])
    for reg_m in STRICTNESS if len(classes) > 2 else ():
        moved = SONTransport(reg_m=reg_m, tol=1e-3).fit_transform(Xs, ys, target[0])
        yield _record(task, f"`reg_m={reg_m}`", "mean", moved, ys, target)


def _run(experiment: Callable[[Task], Iterable[Record]], task: Task) -> list[Record]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return list(experiment(task))


def _write_relaxed(records: list[Record], out: Path) -> None:
    rows = [
        [
            name,
            cell(mean(own, "score")),
            *(cell(x, digits=2) for x in by_family(own, "score").values()),
        ]
        for name, own in grouped(records, "row").items()
    ]
    report.write_table(out / "relaxed", ["Fit", "mean", *by_family(records, "score")], rows)


def accuracy(options: Namespace, run: Run) -> None:
    tasks = list(families(options.data, options.draws, ["found"]))

    def records(experiment: Callable[[Task], Iterable[Record]]) -> list[Record]:
        found = Parallel(options.jobs)(delayed(_run)(experiment, task) for task in tasks)
        return [record for own in found for record in own]

    new = records(_new_sources)
    rows = [
        [name, *(cell(mean(runs, "score")) for runs in grouped(own, "column").values())]
        for name, own in grouped(new, "row").items()
    ]
    report.write_table(options.out / "new-samples", ["Estimator", *grouped(new, "column")], rows)
    _write_relaxed(records(_relaxed), options.out)
