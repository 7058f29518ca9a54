"""Choose each baseline's setting, and average records within each family and then over them."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from ..accuracy.protocols import grouped
from ..methods import Method
from ..runner import Record
from ..tasks import Task
from .suite import MILD, MIXES

Run = Callable[[Iterable[Task], Mapping[str, Method]], list[Record]]
# The columns of a table by mix, and the mixes that each averages.
COLUMNS = {"all": MIXES, "mild": MILD} | {mix: (mix,) for mix in MIXES}
READINGS = {"nearest": "1-NN", "propagated": "labels"}


def mix_of(name: str) -> str:
    return name.split()[2]


def among(records: Iterable[Record], mixes: Collection[str]) -> list[Record]:
    return [record for record in records if mix_of(record["task"]) in mixes]


def by_family(records: Iterable[Record], score: str) -> dict[str, float]:
    """A failed run scores 0. A run for which the score is not defined is left out."""
    named = [
        {"family": r["task"].split()[0], "score": r.get(score) or 0}
        for r in records
        if r.get("error") or r.get(score) is not None
    ]
    runs = grouped(named, "family")
    return {name: float(np.mean([r["score"] for r in runs[name]])) for name in runs}


def mean(records: Iterable[Record], score: str) -> float:
    return float(np.mean(list(by_family(records, score).values()) or np.nan))


def with_interval(records: Sequence[Record], score: str) -> str:
    """The mean, with a 95% interval over the draws if there are several."""
    draws = [mean(runs, score) for runs in grouped(records, "draw").values()]
    if len(draws) == 1:
        return f"{draws[0]:.3f}"
    return f"{np.mean(draws):.3f} ± {stats.t.ppf(0.975, len(draws) - 1) * stats.sem(draws):.3f}"


def first_pairs(tasks: list[Task]) -> list[Task]:
    """The first draw of each family's first pair."""
    pairs = {task.name.split()[0]: task.name.rsplit(" ", 1)[0] for task in reversed(tasks)}
    return [t for t in tasks if t.draw == 0 and t.name.rsplit(" ", 1)[0] in pairs.values()]


def _best(records: list[Record]) -> str:
    settings = grouped(records, "setting")
    return max(settings, key=lambda s: np.nanmax([mean(settings[s], k) for k in READINGS]))


def _at(setting: str, tasks: Iterable[Task], name: str, method: Method, run: Run) -> list[Record]:
    return run(tasks, {name: replace(method, grid=[json.loads(setting)])})


def best_for_each_mix(
    tasks: list[Task], name: str, method: Method, run: Run
) -> dict[str, list[Record]]:
    """For each of COLUMNS, every draw at the setting that is best there on the first draw."""
    search, found = run((task for task in tasks if task.draw == 0), {name: method}), {}
    for column, mixes in COLUMNS.items():
        if own := [task for task in tasks if mix_of(task.name) in mixes]:
            found[column] = _at(_best(among(search, mixes)), own, name, method, run)
    return found


def best_overall(tasks: list[Task], name: str, method: Method, run: Run) -> dict[str, list[Record]]:
    """The same for a slow method: one setting, from the mild mixes of the `first_pairs`."""
    first = first_pairs(tasks)
    search = run([task for task in first if mix_of(task.name) in MILD] or first, {name: method})
    records = _at(_best(search), tasks, name, method, run)
    return {column: own for column, mixes in COLUMNS.items() if (own := among(records, mixes))}
