"""Run every method's grid on every task, through joblib, into a file that can be resumed.

The file has one JSON record a line, in format 1: the keys of `describe` and of `evaluate`.
Older records lack "share_error". Only methods with probabilities have the keys of
`confidence_scores`, and only tasks with held-out targets have "held_out".
"""

from __future__ import annotations

import json
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.metrics import roc_auc_score

from ot_son._comparison.protocol import scored
from ot_son._types import Array

from .methods import Guess, Method, Setting
from .tasks import Task

FORMAT = 1
CALIBRATION_BINS = 10
Record = dict[str, Any]


def describe(task: Task, name: str, method: Method, setting: Setting) -> Record:
    return {
        "format": FORMAT,
        "task": task.name,
        "draw": task.draw,
        "development": task.development,
        "in_mean": task.in_mean,
        "method": name,
        "setting": json.dumps(setting, sort_keys=True),
        "on_grid": setting in method.grid,
        "default": setting == method.default,
    }


def key(record: Record) -> tuple[Any, ...]:
    return record["task"], record["draw"], record["method"], record["setting"]


def share_error(found: Guess, ys: Array, yt: Array) -> float:
    """The mass that the estimated class shares misplace; without them, labels are counted."""
    classes = np.unique(ys)
    shares = found.shares
    if shares is None:
        labels = np.asarray(found.nearest if found.labels is None else found.labels)
        shares = np.mean(labels[:, None] == classes, axis=0)
    return float(np.abs(np.mean(yt[:, None] == classes, axis=0) - shares).sum() / 2)


def confidence_scores(confidence: Array, right: Array) -> Record:
    """How well `confidence` ranks right labels above wrong ones, and its calibration error."""
    bins = np.minimum(confidence * CALIBRATION_BINS, CALIBRATION_BINS - 1).astype(int)
    return {
        "error_auc": float(roc_auc_score(right, confidence)) if 0 < right.mean() < 1 else None,
        "calibration": float(np.abs(np.bincount(bins, confidence - right)).sum() / len(right)),
    }


def evaluate(task: Task, method: Method, setting: Setting, reverse: bool = True) -> Record:
    """Fit without the target's labels, then score. `reverse` needs none of them either."""
    (Xs, ys), (Xt, yt) = task.source, task.target
    found, scores = scored(method.plan, setting, Xs, ys, Xt, yt)
    scores["reverse"] = None
    if found is None:
        return scores
    scores["share_error"] = share_error(found, ys, yt)
    if found.confidence is not None:
        scores |= confidence_scores(found.confidence, yt == found.labels)
    if task.held_out and found.moved:
        scores["held_out"] = float(clone(task.classifier).fit(*found.moved).score(*task.held_out))
    if reverse and found.nearest is not None:
        back = scored(method.plan, setting, Xt, found.nearest, Xs, ys)[1]
        scores |= {"reverse": back["nearest"], "error": back["error"]}
    return scores


def load(path: Path) -> list[Record]:
    """Read saved records, passing over lines that an interruption cut short."""
    records = []
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            records.append(json.loads(line))
        except json.JSONDecodeError:
            continue
        if records[-1].get("format") != FORMAT:
            raise ValueError(f"{path} has a format that this version does not know")
    return records


def _job(runs: list[tuple[Record, Task, Method, Setting]], reverse: bool) -> list[Record]:
    return [run[0] | evaluate(*run[1:], reverse) for run in runs]


def run(
    tasks: Iterable[Task],
    methods: Mapping[str, Method],
    path: Path,
    n_jobs: int = -1,
    *,
    reverse: bool = True,
) -> list[Record]:
    """Do the runs that `path` lacks, on joblib's current backend, and return all of them."""
    jobs = {}
    for task in tasks:
        for name, method in methods.items():
            for setting in [*method.grid, *([] if method.default is None else [method.default])]:
                record = describe(task, name, method, setting)
                jobs[key(record)] = record, task, method, setting
    done = {key(old): old | jobs[key(old)][0] for old in load(path) if key(old) in jobs}
    lacking = defaultdict(list)  # a method's settings on one task travel together
    for identity, job in jobs.items():
        if identity not in done:
            lacking[identity[:3]].append(job)
    waiting = [delayed(_job)(runs, reverse) for runs in lacking.values()]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        if file.tell() and not path.read_bytes().endswith(b"\n"):
            file.write("\n")
        finished = Parallel(n_jobs, return_as="generator_unordered")(waiting)
        for record in chain.from_iterable(finished):
            print(json.dumps(record), file=file, flush=True)
            done[key(record)] = record
            print(f"\r{path.stem}: {len(done)} of {len(jobs)} runs", end="", file=sys.stderr)
    print(file=sys.stderr)
    return [done[name] for name in jobs]
