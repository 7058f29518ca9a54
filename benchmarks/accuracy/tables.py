"""The paper's two tables and further tasks, under each protocol."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import joblib
import numpy as np
from scipy import stats

from .. import report
from ..methods import METHODS
from ..runner import Record, run
from ..tasks import SUITES
from .protocols import PROTOCOLS, grouped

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
    """The mean, with a 95% interval over the draws if there are several."""
    if failed := sum(record["nearest"] is None for record in records):
        return f"failed ({failed} of {len(records)})"
    if any(record[score] is None for record in records):
        return "-"
    means = [np.mean([r[score] for r in runs]) for runs in grouped(records, "draw").values()]
    if len(means) == 1:
        return f"{means[0]:.3f}"
    return f"{np.mean(means):.3f} ± {stats.t.ppf(0.975, len(means) - 1) * stats.sem(means):.3f}"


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
        settings = (json.loads(runs[0]["setting"]).items() for runs in picks.values())
        rows.append(
            ["setting", *(", ".join(f"{k} {v}" for k, v in s) or "default" for s in settings)]
        )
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


def main(arguments: Sequence[str] | None = None) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--draws", type=int, default=10, help="for the suites that subsample")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler")
    options = parser.parse_args(arguments)
    if options.draws < 1:
        parser.error("--draws must be at least 1")
    tasks = list(SUITES[options.suite](options.data, options.draws))
    methods = {name: METHODS[name] for name in options.methods}
    with ExitStack() as stack:
        if options.dask:
            from dask.distributed import Client

            stack.enter_context(Client(options.dask))
            stack.enter_context(joblib.parallel_config("dask"))
        records = run(tasks, methods, options.out / f"{options.suite}.jsonl", options.jobs)
    write_tables(records, options.out, options.suite)
