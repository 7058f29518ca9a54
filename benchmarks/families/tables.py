"""Accuracy on 18 families of real data, under seven class mixes of the target."""

from __future__ import annotations

import json
import warnings
from argparse import Namespace
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from sklearn.metrics import roc_auc_score

from ot_son import SONClassTransport

from .. import report
from ..accuracy.protocols import grouped
from ..methods import Method
from ..runner import Record, run
from ..tasks import Task, only
from . import scoring
from .baselines import ADAPTING, UNADAPTED
from .ours import OURS, VARIATIONS, varied
from .scoring import READINGS, by_family, mean
from .suite import MIXES, families
from .summary import setting_of, write_summary

METHODS = UNADAPTED | ADAPTING | OURS
# The classes that each task's source goes without, one at a time.
UNSEEN_CLASSES = 2


def _tasks(options: Namespace, *, raw: bool = False) -> list[Task]:
    every = families(options.data, options.draws, raw=raw)
    return [task for task in every if scoring.mix_of(task.name) in options.mixes]


def _runner(options: Namespace) -> scoring.Run:
    return partial(run, path=options.out / "families.jsonl", n_jobs=options.jobs, reverse=False)


def _cells(values: Iterable[float]) -> list[str]:
    return [f"{value:.3f}" for value in values]


def _across_families(records: list[Record], score: str) -> list[str]:
    return [scoring.with_interval(records, score), *_cells(by_family(records, score).values())]


def accuracy(options: Namespace) -> None:
    """Accuracy by mix and by family, the error of the class shares, and confidence."""
    tasks, by_mix, accuracies, shares, confidence = _tasks(options), [], [], [], []
    results = {}
    for name in options.methods:
        choose = scoring.best_for_each_mix if name in UNADAPTED else scoring.best_overall
        columns = results[name] = choose(tasks, name, METHODS[name], _runner(options))
        records = columns["all"]
        setting = setting_of(records)
        finished = [record for record in records if not record["error"]]
        for score, reading in READINGS.items():
            if by_family(finished, score):
                title, failed = f"{name}: {reading}", len(records) - len(finished)
                by_mix.append([title, *_cells(mean(runs, score) for runs in columns.values())])
                accuracies.append([title, *_across_families(records, score), setting, failed])
        shares.append([name, *_across_families(finished, "share_error")])
        for score in ("error_auc", "calibration"):
            if by_family(finished, score):
                means = (mean(runs, score) for runs in columns.values())
                confidence.append([f"{name}: {score}", *_cells(means)])
    header = ["method", "mean", *dict.fromkeys(task.name.split()[0] for task in tasks)]
    report.write_table(options.out / "families-mixes", ["method", *columns], by_mix)
    report.write_table(
        options.out / "families-accuracy", [*header, "setting", "failed"], accuracies
    )
    report.write_table(options.out / "families-shares", header, shares)
    report.write_table(options.out / "families-confidence", ["method", *columns], confidence)
    if set(results) == set(METHODS) and set(options.mixes) == set(MIXES):
        write_summary(results, options.out)


def units(options: Namespace) -> None:
    """The tables in their raw units, and standardised."""
    raw = _tasks(options, raw=True)
    names, rows = {task.name.removesuffix(" raw") for task in raw}, []
    standardised = [task for task in _tasks(options) if task.name in names]
    for title, tasks in (("standardised", standardised), ("raw", raw)):
        records = _runner(options)(tasks, {"SONClassTransport": OURS["SONClassTransport"]})
        rows.append([title, *_across_families(records, "propagated")])
    header = ["units", "mean", *by_family(records, "propagated")]
    report.write_table(options.out / "families-units", header, rows)


def constants(options: Namespace) -> None:
    """For each family, take the variation that is best on the others."""
    method = Method(varied, [{}, *VARIATIONS])
    records = _runner(options)(scoring.first_pairs(_tasks(options)), {"varied": method})
    scores = {s: by_family(runs, "propagated") for s, runs in grouped(records, "setting").items()}
    table = np.array([list(row.values()) for row in scores.values()])
    chosen = (table.sum(axis=1, keepdims=True) - table).argmax(axis=0)
    left_out = table[chosen, np.arange(table.shape[1])]
    named = zip([*scores, "each family left out"], [*table, left_out], strict=True)
    rows = [[name, *_cells((row.mean(), *row))] for name, row in named]
    report.write_table(options.out / "families-constants", ["change", "mean", *scores["{}"]], rows)
    names = (", ".join(f"{k} {v:g}" for k, v in json.loads(s).items()) or "none" for s in scores)
    named = zip([*names, "the best on the other families"], [*table, left_out], strict=True)
    rows = [[name, *_cells((row.mean(), min(row - table[0])))] for name, row in named]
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


def unseen(options: Namespace) -> None:
    """Take one class of the target out of the source, and fit with ``reject=True``."""
    cases = without_a_class(_tasks(options))
    records = Parallel(options.jobs)(delayed(_detection)(*case) for case in cases)
    rows = [
        [kind, *(f"{v:.2f}" for v in (mean(records, kind), *by_family(records, kind).values()))]
        for kind in ("unseen", "known", "AUC", "oracle")
    ]
    header = ["rejected", "mean", *by_family(records, "known")]
    report.write_table(options.out / "families-unseen", header, rows)


EXPERIMENTS = {f.__name__: f for f in (accuracy, units, constants, unseen)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("experiment", nargs="?", choices=EXPERIMENTS, default="accuracy")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--mixes", nargs="+", choices=MIXES, default=MIXES)
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args(arguments)
    if options.draws < 1:
        parser.error("--draws must be at least 1")
    EXPERIMENTS[options.experiment](options)
