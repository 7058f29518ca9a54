"""The paper's two tables and further tasks, under each protocol."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ot_son import TaskComparison

from .. import report
from ..methods import METHODS, with_plan
from ..runner import Record
from ..tasks import SUITES
from . import scores
from .protocols import PROTOCOLS, Run
from .scores import grouped, setting_of, with_interval

DEFAULT_METHODS = (
    "none",
    "EMD",
    "Sinkhorn",
    "lpl1",
    "l1l2",
    "Laplace",
    "SON",
    "SON by class",
    "SONClass",
)
SCORES = ("nearest", "propagated")
# 1-NN accuracy as Rahbar et al. print it, best on their grid.
PAPER_METHODS = ("SON", "l1l2", "lpl1", "Sinkhorn")
PAPER = {
    "real1": (0.550, 0.421, 0.457, 0.414),
    "real2": (0.564, 0.507, 0.521, 0.521),
    "real3": (0.608, 0.500, 0.516, 0.508),
    "real4": (0.628, 0.621, 0.592, 0.621),
    "A-C": (0.3552, 0.3229, 0.3565, 0.3018),
    "A-D": (0.3274, 0.3097, 0.3539, 0.3008),
    "A-W": (0.3144, 0.2577, 0.3092, 0.2422),
    "C-A": (0.4601, 0.3714, 0.4120, 0.3548),
    "C-D": (0.3982, 0.3274, 0.4424, 0.3362),
    "C-W": (0.3556, 0.2474, 0.3144, 0.2474),
    "D-A": (0.3248, 0.2812, 0.3248, 0.2812),
    "D-C": (0.2720, 0.2658, 0.2956, 0.2621),
    "D-W": (0.7216, 0.7628, 0.5876, 0.7525),
    "W-A": (0.2661, 0.2225, 0.2616, 0.2210),
    "W-C": (0.2149, 0.1962, 0.2124, 0.2012),
    "W-D": (0.8230, 0.7964, 0.6637, 0.8141),
    "W-C balanced": (0.260, 0.244, 0.247, 0.243),
}


def cell(records: Sequence[Record], score: str) -> str:
    if failed := sum(bool(record["error"]) and record[score] is None for record in records):
        return f"failed ({failed} of {len(records)})"
    return with_interval(records, score)


def printed(records: list[Record], method: str) -> list[float]:
    """The paper's figure for each task of the `records`, or NaN."""
    names = (PAPER.get(task, ()) for task in grouped(records, "task"))
    return [dict(zip(PAPER_METHODS, own, strict=False)).get(method, np.nan) for own in names]


def write_protocol(records: list[Record], protocol: str, score: str, stem: Path) -> None:
    """`compare_tasks`' table, and beside it what its mean leaves out or mixes in."""
    picks = {
        name: PROTOCOLS[protocol](runs, score) for name, runs in grouped(records, "method").items()
    }
    header, *rows = TaskComparison(
        r | {"task": r["task"] + " (dev)" * r["development"], "accuracy": r[score]}
        | {"error": r[score] is None and r["error"]}
        for runs in picks.values() for r in runs if r["in_mean"]
    )._cells()  # fmt: skip
    tests = header[header.index("mean") + 1 :]
    apart = list(grouped((r for r in records if not r["in_mean"]), "task"))
    for row, runs in zip(rows, picks.values(), strict=True):
        row += [cell([r for r in runs if r["task"] == task], score) for task in apart]
        row += [cell([r for r in runs if r["in_mean"] and not r["development"]], score)]
        row += [setting_of(runs) if protocol.endswith("fixed") else "-"]
    if (protocol, score) == ("oracle", "nearest") and records[0]["task"] in PAPER:
        for name in PAPER_METHODS:
            counted, others = (
                printed([r for r in records if r["in_mean"] is k], name) for k in (True, False)
            )
            figures = [*counted, float(np.mean(counted)), *[None] * len(tests), *others, None, None]
            rows.append([f"paper: {name}", *map(scores.cell, figures)])
    header = [f"method ({protocol})", *header[1:], *apart, "held-out mean", "setting"]
    report.write_table(stem, header, rows)


def write_spread(records: list[Record], stem: Path) -> None:
    """How the suite's mean accuracy varies over each grid, among the settings that never fail."""
    rows = []
    counted = (record for record in records if record["on_grid"] and record["in_mean"])
    for name, runs in grouped(counted, "method").items():
        row = [name, f"{sum(r['nearest'] is None for r in runs)} of {len(runs)}"]
        for score in SCORES:
            found = [[r[score] for r in group] for group in grouped(runs, "setting").values()]
            means = [np.mean(values) for values in found if None not in values]
            row += [f"{q:.3f}" for q in np.quantile(means, (0, 0.5, 1))] if means else ["-"] * 3
        rows.append(row)
    columns = [f"{score}: {end}" for score in SCORES for end in ("worst", "median", "best")]
    report.write_table(stem, ["method (oracle)", "failed runs", *columns], rows)


def write_means(records: list[Record], stem: Path) -> None:
    """The suite's mean under each protocol."""
    methods = grouped((record for record in records if record["in_mean"]), "method")
    titles = {"one setting": "fixed", "reverse validation": "selected", "oracle": "oracle"}
    rows = [
        [title, *(cell(PROTOCOLS[name](runs, "nearest"), "nearest") for runs in methods.values())]
        for title, name in titles.items()
    ]
    if records[0]["task"] in PAPER:
        means = (float(np.mean(printed(runs, name))) for name, runs in methods.items())
        rows.append(["printed in the paper (oracle)", *map(scores.cell, means)])
    report.write_table(stem, ["Protocol", *methods], rows)


def write_tables(records: list[Record], folder: Path, suite: str) -> None:
    for protocol in PROTOCOLS:
        for score in SCORES:
            write_protocol(records, protocol, score, folder / f"{suite}-{protocol}-{score}")
    write_spread(records, folder / f"{suite}-grid-spread")
    write_means(records, folder / f"{suite}-means")


def accuracy(options: Namespace, run: Run) -> None:
    tasks = SUITES[options.suite](options.data, options.draws)
    methods = {name: with_plan(METHODS[name]) for name in options.methods or DEFAULT_METHODS}
    write_tables(run(tasks, methods), options.out, options.suite)
