"""Accuracy on the paper's tasks, on other authors' protocols, and on 18 families of real data."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import joblib

from .. import report, runner
from ..methods import METHODS
from ..tasks import SUITES
from . import (
    classifiers,
    clusters,
    family_tables,
    few_labels,
    mappings,
    paper,
    published,
    training,
    unseen,
)
from .families import MIXES
from .paper import write_tables

__all__ = ["main", "write_tables"]

# These draw the families, and share a file of records.
ON_FAMILIES = {
    "families": family_tables.accuracy,
    "unseen": unseen.accuracy,
    "labels": few_labels.accuracy,
    "classifiers": classifiers.accuracy,
    "mappings": mappings.accuracy,
    "clusters": clusters.accuracy,
    "training": training.accuracy,
}


def main(arguments: Sequence[str] | None = None) -> None:
    suites = dict.fromkeys(SUITES, paper.accuracy) | {"published": published.accuracy} | ON_FAMILIES
    parser, protocols = report.parser(__doc__), list(published.BENCHMARKS)
    parser.add_argument("suite", choices=suites)
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="default: the suite's own")
    parser.add_argument("--draws", type=int, help="default: 3 of the families, and otherwise 10")
    parser.add_argument("--mixes", nargs="+", choices=MIXES, default=MIXES, help="of the families")
    parser.add_argument(
        "--benchmarks", nargs="+", choices=protocols, default=protocols, help="of the published"
    )
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler")
    options = parser.parse_args(arguments)
    on_families = options.suite in ON_FAMILIES
    if options.draws is None:
        options.draws = 3 if on_families else 10
    if options.draws < 1:
        parser.error("--draws must be at least 1")
    path = options.out / f"{'families' if on_families else options.suite}.jsonl"
    run = partial(runner.run, path=path, n_jobs=options.jobs, reverse=options.suite in SUITES)
    with ExitStack() as stack:
        if options.dask:
            from dask.distributed import Client

            stack.enter_context(Client(options.dask))
            stack.enter_context(joblib.parallel_config("dask"))
        suites[options.suite](options, run)
