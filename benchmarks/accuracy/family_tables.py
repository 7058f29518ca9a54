"""Run the methods on the families, and write the manual's tables and its figure."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np

from ot_son._comparison.charts import dot_chart

from .. import report
from ..methods import METHODS, TUNED, UNADAPTED
from ..runner import Record
from ..tasks import Task
from .families import MILD, MIXES, families, first_pairs, mix_of
from .protocols import Run, tuned
from .scores import across_families, by_family, by_tasks, cell, mean, setting_of, with_interval

Results = dict[str, dict[str, list[Record]]]  # by method, and then by column of mixes

# The columns of a table by mix, and the mixes that each averages.
COLUMNS = {"all": MIXES, "mild": MILD} | {mix: (mix,) for mix in MIXES}
READINGS = {"nearest": "1-NN", "propagated": "labels"}
EXACT = ("SON by class", "SON", "l1l2", "lpl1", "Sinkhorn")
FREE = ("SONClass", "SONClass, no penalty", "logistic", "smoothed logistic")
DEFAULT_METHODS = (
    *FREE, *EXACT, "none", "SVM", "unbalanced Sinkhorn", "JCPOT", "CORAL", "linear OT",
)  # fmt: skip


def accuracy(options: Namespace, run: Run) -> None:
    tasks = list(families(options.data, options.draws, options.mixes))
    results = {name: _by_column(tasks, name, run) for name in options.methods or DEFAULT_METHODS}
    _write_families(results, options.out)
    _write_mixes(results, options.out)
    _write_confidence(results, options.out)
    _draw(results, options.out)


def _by_column(tasks: list[Task], name: str, run: Run) -> dict[str, list[Record]]:
    """A method that does not adapt is quick, and is tuned for each column on the first draw.

    Any other gets one setting, from the mild mixes of the `first_pairs`.
    """
    first, columns = first_pairs(tasks), {}
    search = [task for task in first if mix_of(task.name) in MILD] or first
    for column, mixes in COLUMNS.items():
        own = [task for task in tasks if mix_of(task.name) in mixes]
        if name in UNADAPTED:
            search = [task for task in own if task.draw == 0]
        columns[column] = tuned(run, name, METHODS[name], own, search, _score) if own else []
    return columns


def _reading(records: list[Record]) -> str:
    """The one in which the method does best."""
    return max(READINGS, key=lambda score: sum(by_family(records, score).values()))


def _score(records: list[Record]) -> float:
    return mean(records, _reading(records))


def _write_families(results: Results, out: Path) -> None:
    rows = []
    for name, columns in results.items():
        finished = [record for record in columns["all"] if not record["error"]]
        notes = setting_of(columns["all"]), len(columns["all"]) - len(finished)
        rows += [
            [f"{name}: {reading}", *across_families(columns["all"], score), *notes]
            for score, reading in READINGS.items()
            if by_family(finished, score)
        ]
    names = list(dict.fromkeys(record["task"].split()[0] for record in columns["all"]))
    header = ["method", "mean", *names, "setting", "failed"]
    report.write_table(out / "families-accuracy", header, rows)

    blocks = []
    for group, mixes, score in ((FREE, "all", "propagated"), (EXACT, "mild", "nearest")):
        scores = {k: by_family(results[k][mixes], score) for k in group if k in results}
        if any(scores.values()):
            heads, *block = by_tasks(scores, TUNED)
            blocks += block
    if blocks:  # on its side, since the families are many
        titles, *lines = zip(["family", *heads[1:]], *blocks, strict=True)
        report.write_table(out / "summary-families", titles, lines)


def _write_mixes(results: Results, out: Path) -> None:
    ranked = sorted(results, key=lambda name: -_score(results[name]["all"]))
    rows = []
    for name in ranked:
        columns, score = results[name], _reading(results[name]["all"])
        cells = (cell(mean(columns[mix], score)) for mix in ("mild", *MIXES))
        rows.append([name, READINGS[score], with_interval(columns["all"], score), *cells])
    report.write_table(out / "summary-mixes", ["Method", "Scored by", "All", "Mild", *MIXES], rows)


def _write_confidence(results: Results, out: Path) -> None:
    asked = {
        "Error AUC": ("all", "error_auc"),
        "Calibration error": ("all", "calibration"),
        "With no shift": ("same", "calibration"),
        "Error of the shares": ("all", "share_error"),
    }
    rows = [
        [name, *(cell(mean(results[name][mix], score)) for mix, score in asked.values())]
        for name in (FREE[0], *FREE[2:])
        if name in results
    ]
    report.write_table(out / "summary-confidence", ["Method", *asked], rows)


def _draw(results: Results, out: Path) -> None:
    axes, mixes = report.panels(1, 1, (8, 4.6)), ("same", *MILD, "small", "dominant", "few")
    series = {
        name: [(mean(results[name][mix], _reading(results[name]["all"])), np.nan) for mix in mixes]
        for name in (FREE[0], EXACT[0], EXACT[1], "logistic", "l1l2", "Sinkhorn")
        if name in results
    }
    dot_chart(mixes, series, axes[0, 0]).set_ylabel("the target's class mix")
    report.save(axes, out / "summary-mixes.png")
