"""The ways to choose a method's setting."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from ..methods import Method
from ..runner import Record
from ..tasks import Task
from .scores import grouped

Protocol = Callable[[list[Record], str], list[Record]]
Score = Callable[[list[Record]], float]
Run = Callable[[Iterable[Task], Mapping[str, Method]], list[Record]]


def _best_setting(records: list[Record], judges: list[Record], score: str) -> list[Record]:
    """The records of the setting that does best on `judges`, where a failure scores 0."""
    settings = grouped((record for record in judges if record["on_grid"]), "setting")
    best = max(settings, key=lambda name: np.mean([r[score] or 0 for r in settings[name]]))
    return [record for record in records if record["setting"] == best]


def _best_of_each(records: list[Record], score: str) -> list[Record]:
    draws = grouped((record for record in records if record["on_grid"]), "task", "draw")
    return [
        max(runs, key=lambda r: -1 if r[score] is None else r[score]) for runs in draws.values()
    ]


def fixed(records: list[Record], score: str) -> list[Record]:
    """The method's default, or else its best setting on the development tasks."""
    defaults = [record for record in records if record["default"]]
    judges = [record for record in records if record["development"]]
    if not (defaults or judges):
        return [record for record in records if record["setting"] == records[0]["setting"]]
    return defaults or _best_setting(records, judges, score)


def selected(records: list[Record], score: str) -> list[Record]:
    """Reverse validation, which uses no target labels."""
    return _best_of_each(records, "reverse")


def oracle(records: list[Record], score: str) -> list[Record]:
    """The paper's protocol: the best on the grid for each task and draw."""
    return _best_of_each(records, score)


def oracle_fixed(records: list[Record], score: str) -> list[Record]:
    """The one setting that is best over the whole suite, in hindsight."""
    return _best_setting(records, [record for record in records if record["in_mean"]], score)


PROTOCOLS: dict[str, Protocol] = {
    "fixed": fixed,
    "selected": selected,
    "oracle": oracle,
    "oracle-fixed": oracle_fixed,
}


def tuned(
    run: Run, name: str, method: Method, tasks: list[Task], search: list[Task], score: Score
) -> list[Record]:
    """Run `tasks` at one setting: the default, or else the one that scores best on `search`.

    Unlike the PROTOCOLS, this does not need every setting to have run on every task.
    """
    setting = method.grid[0] if method.default is None else method.default
    if method.default is None and len(method.grid) > 1:
        tried = grouped(run(search, {name: method}), "setting")
        setting = json.loads(max(tried, key=lambda own: score(tried[own])))
    return run(tasks, {name: replace(method, grid=[setting])})
