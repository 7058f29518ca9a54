"""The paper's two tables and further tasks, under each protocol."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import report
from ..methods import METHODS
from ..runner import Record
from ..tasks import SUITES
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


def row_tasks(records: list[Record]) -> dict[str, set[str]]:
    """Each row's title, and the tasks that it averages."""
    tasks = {name: runs[0] for name, runs in grouped(records, "task").items()}
    rows = {name + " (dev)" * task["development"]: {name} for name, task in tasks.items()}
    rows["mean"] = {name for name, task in tasks.items() if task["in_mean"]}
    held_out = {name for name in rows["mean"] if not tasks[name]["development"]}
    return rows | ({"held-out mean": held_out} if held_out else {})


def write_protocol(records: list[Record], protocol: str, score: str, stem: Path) -> None:
    picks = {
        name: PROTOCOLS[protocol](runs, score) for name, runs in grouped(records, "method").items()
    }
    header, rows = [f"task ({protocol})", *picks], []
    with_paper = (protocol, score) == ("oracle", "nearest") and records[0]["task"] in PAPER
    for title, names in row_tasks(records).items():
        row = [
            title,
            *(cell([r for r in runs if r["task"] in names], score) for runs in picks.values()),
        ]
        if with_paper:
            printed = [PAPER[name] for name in sorted(names)]  # the order decides a tie in rounding
            row += [f"{value:.3f}" for value in np.mean(printed, axis=0)]
        rows.append(row)
    if with_paper:
        header += [f"paper: {name}" for name in PAPER_METHODS]
    if protocol.endswith("fixed"):
        rows.append(["setting", *map(setting_of, picks.values())])
    report.write_table(stem, header, rows)


def write_spread(records: list[Record], stem: Path) -> None:
    """How the suite's mean accuracy varies over each grid, among the settings that never fail."""
    rows = []
    counted = (record for record in records if record["on_grid"] and record["in_mean"])
    for name, runs in grouped(counted, "method").items():
        row = [name, f"{sum(r['nearest'] is None for r in runs)} of {len(runs)}"]
        for score in SCORES:
            scores = [[r[score] for r in group] for group in grouped(runs, "setting").values()]
            means = [np.mean(values) for values in scores if None not in values]
            row += [f"{q:.3f}" for q in np.quantile(means, (0, 0.5, 1))] if means else ["-"] * 3
        rows.append(row)
    columns = [f"{score}: {end}" for score in SCORES for end in ("worst", "median", "best")]
    report.write_table(stem, ["method (oracle)", "failed runs", *columns], rows)


def write_means(records: list[Record], stem: Path) -> None:
    """The suite's mean under each protocol."""
    methods = grouped((record for record in records if record["in_mean"]), "method")
    titles = {
        "one setting": ("fixed", "nearest"),
        "the same, by label propagation": ("fixed", "propagated"),
        "reverse validation": ("selected", "nearest"),
        "oracle": ("oracle", "nearest"),
    }
    rows = [
        [title, *(cell(PROTOCOLS[protocol](runs, score), score) for runs in methods.values())]
        for title, (protocol, score) in titles.items()
    ]
    report.write_table(stem, ["Protocol", *methods], rows)


def write_tables(records: list[Record], folder: Path, suite: str) -> None:
    for protocol in PROTOCOLS:
        for score in SCORES:
            write_protocol(records, protocol, score, folder / f"{suite}-{protocol}-{score}")
    write_spread(records, folder / f"{suite}-grid-spread")
    write_means(records, folder / f"{suite}-means")


def accuracy(options: Namespace, run: Run) -> None:
    tasks = SUITES[options.suite](options.data, options.draws)
    methods = {name: METHODS[name] for name in options.methods or DEFAULT_METHODS}
    write_tables(run(tasks, methods), options.out, options.suite)
