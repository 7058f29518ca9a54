"""Accuracy on eight families of real data, with the target's class mix as found and changed."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats
from sklearn.metrics import recall_score

from ot_son import SONClassTransport

from .. import report
from ..accuracy.protocols import grouped
from ..methods import Method
from ..runner import Record, run
from ..tasks import Task, only
from .baselines import BASELINES
from .ours import OURS, VARIATIONS, varied
from .suite import families

METHODS = BASELINES | OURS
READINGS = {"nearest": "1-NN", "propagated": "labels"}


def by_family(records: Sequence[Record], score: str) -> dict[str, float]:
    """A failed run scores 0."""
    named = [{"family": r["task"].split()[0], "score": r.get(score) or 0} for r in records]
    runs = grouped(named, "family")
    return {name: float(np.mean([r["score"] for r in runs[name]])) for name in runs}


def mean(records: Sequence[Record], score: str) -> float:
    return float(np.mean(list(by_family(records, score).values())))


def at_best_setting(tasks: list[Task], name: str, path: Path, jobs: int) -> list[Record]:
    """Search the grid on the first draw, and run its best setting on every draw."""
    method, first = METHODS[name], [task for task in tasks if task.draw == 0]
    settings = grouped(run(first, {name: method}, path, jobs, reverse=False), "setting")
    best = max(settings, key=lambda s: max(mean(settings[s], score) for score in READINGS))
    return run(tasks, {name: replace(method, grid=[json.loads(best)])}, path, jobs, reverse=False)


def _row(records: list[Record], score: str) -> list[str]:
    draws = [mean(runs, score) for runs in grouped(records, "draw").values()]
    overall = f"{np.mean(draws):.3f}"
    if len(draws) > 1:
        overall += f" ± {stats.t.ppf(0.975, len(draws) - 1) * stats.sem(draws):.3f}"
    return [overall, *(f"{value:.3f}" for value in by_family(records, score).values())]


def accuracy(tasks: list[Task], names: Sequence[str], out: Path, jobs: int) -> None:
    rows, errors = [], []
    for name in names:
        records = at_best_setting(tasks, name, out / "families.jsonl", jobs)
        setting = ", ".join(f"{k} {v}" for k, v in json.loads(records[0]["setting"]).items())
        failed = sum(record["error"] is not None for record in records)
        for score, reading in READINGS.items():
            if mean(records, score):
                rows.append([f"{name}: {reading}", *_row(records, score), setting, failed])
        errors.append([name, *_row([r for r in records if not r["error"]], "share_error")])
    header = ["method", "mean", *by_family(records, "nearest")]
    report.write_table(out / "families-accuracy", [*header, "setting", "failed"], rows)
    report.write_table(out / "families-shares", header, errors)


def constants(tasks: list[Task], names: Sequence[str], out: Path, jobs: int) -> None:
    """For each family, take the setting that is best on the others, on the first draw."""
    first, method = [task for task in tasks if task.draw == 0], Method(varied, [{}, *VARIATIONS])
    records = run(first, {"varied": method}, out / "families.jsonl", jobs, reverse=False)
    scores = {s: by_family(runs, "propagated") for s, runs in grouped(records, "setting").items()}
    table = np.array([list(row.values()) for row in scores.values()])
    chosen = (table.sum(axis=1, keepdims=True) - table).argmax(axis=0)
    left_out = table[chosen, np.arange(table.shape[1])]
    named = zip([*scores, "each family left out"], [*table, left_out], strict=True)
    rows = [[name, *(f"{value:.3f}" for value in (row.mean(), *row))] for name, row in named]
    report.write_table(out / "families-constants", ["change", "mean", *scores["{}"]], rows)


def unseen(tasks: list[Task], names: Sequence[str], out: Path, jobs: int) -> None:
    """Take one class of the target out of the source, and fit with ``reject=True``."""
    records = []
    for task in tasks:
        Xt, yt = task.target
        if task.name.endswith("found") and len(classes := np.unique(yt)) > 2:
            gone = np.random.default_rng(task.draw).choice(classes)
            source = only(task.source, set(task.source[1]) - {gone})
            rejected = SONClassTransport(reject=True).fit(*source, Xt).rejected_
            kept, found = recall_score(yt == gone, rejected, average=None)
            records.append({"task": task.name, "unseen": found, "known": 1 - kept})
    rates = {kind: by_family(records, kind) for kind in ("unseen", "known")}
    rows = [
        [kind, *(f"{v:.2f}" for v in (mean(records, kind), *row.values()))]
        for kind, row in rates.items()
    ]
    report.write_table(out / "families-unseen", ["rejected", "mean", *rates["known"]], rows)


EXPERIMENTS = {f.__name__: f for f in (accuracy, constants, unseen)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("experiment", nargs="?", choices=EXPERIMENTS, default="accuracy")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args(arguments)
    if options.draws < 1:
        parser.error("--draws must be at least 1")
    tasks = list(families(options.data, options.draws))
    EXPERIMENTS[options.experiment](tasks, options.methods, options.out, options.jobs)
