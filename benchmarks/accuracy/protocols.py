"""The ways to pick one run of a method for each task and draw."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..runner import Record

Protocol = Callable[[list[Record], str], list[Record]]


def grouped(records: Iterable[Record], *fields: str) -> dict[Any, list[Record]]:
    groups = defaultdict(list)
    for record in records:
        values = tuple(record[field] for field in fields)
        groups[values if len(values) > 1 else values[0]].append(record)
    return dict(groups)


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
