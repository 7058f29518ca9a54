"""The rows of a comparison, and the settings that each of them runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._input.options import choice, has_methods
from ..da import SONClassTransport, SONTransport
from . import baselines
from .baselines import FIXED, GRIDS, Setting
from .estimators import BARYCENTRES, NO_MAP, estimator_guess, has_raw_costs, map_of, parameters


@dataclass(frozen=True)
class Row:
    """A method, which is tuned if it has a `grid`. `plan` is as in `scored`."""

    plan: Callable[..., Any]
    default: Setting = field(default_factory=dict)
    grid: list[Setting] = field(default_factory=list)
    raw_costs: bool = False
    map: str = BARYCENTRES  # how it moves the source
    built_in: bool = True

    def settings(self) -> list[Setting]:
        """Those to run: the grid, and then the default, unless it is on the grid."""
        return self.grid if any(map(self.is_default, self.grid)) else [*self.grid, self.default]

    def is_default(self, setting: Setting) -> bool:
        pairs = ((value, self.default[name]) for name, value in setting.items())
        return all(value is own or np.array_equal(value, own) for value, own in pairs)


def rows_of(
    methods: Any, estimators: Mapping[str, Any] | None, grids: Mapping[str, Any] | None,
    classifier: Any, settings: str,
) -> dict[str, Row]:  # fmt: skip
    choice(settings, "baselines", ("oracle", "fixed", "both"))
    if not (classifier is None or has_methods(classifier, "fit", "predict")):
        raise TypeError("classifier must be an instance with a fit and a predict method")
    rows = {"no adaptation": Row(baselines.unadapted, map=NO_MAP), "EMD": Row(baselines.emd)}
    for name, grid in GRIDS.items():
        plan = getattr(baselines, name.lower())
        rows[name] = Row(plan, FIXED[name], [] if settings == "fixed" else grid)
    ours = {
        "SONTransport": SONTransport(),
        "SONTransport by class": SONTransport(two_stage="classes"),
        "SONClassTransport": SONClassTransport(),
    }
    rows |= {name: _row_of(estimator, classifier) for name, estimator in ours.items()}
    rows = {name: rows[name] for name in _chosen(methods, list(rows))}
    given = _by_name(estimators, "estimators", "estimators")
    if not (rows or given):
        raise ValueError("methods is empty, and there are no estimators")
    for name, estimator in given.items():
        if name in rows or (settings == "both" and name.endswith(", fixed")):
            raise ValueError(f"estimators has the name {name!r}, which is taken")
        if not any(has_methods(estimator, "fit", last) for last in ("transform", "predict")):
            raise TypeError(
                f"estimators[{name!r}] must be an instance with fit, and transform or predict"
            )
        rows[name] = replace(_row_of(estimator, classifier), built_in=False)
    for name, axes in _by_name(grids, "grids", "{parameter: values}").items():
        if name not in rows:
            raise ValueError(f"grids has the name {name!r}, but the rows are {list(rows)}")
        estimator = (ours | given).get(name)
        current = rows[name].default if estimator is None else parameters(estimator)
        axes = _axes(axes, f"grids[{name!r}]", current)
        default = rows[name].default | {parameter: current[parameter] for parameter in axes}
        grid = [default | setting for setting in baselines.grid(**axes)]
        if len(grid) == 1:  # nothing is chosen
            default, grid = grid[0], []
        rows[name] = replace(rows[name], default=default, grid=grid)
        if "mapping" in axes:
            rows[name] = replace(rows[name], map="the one that its setting of mapping names")
    return rows


def _row_of(estimator: Any, classifier: Any) -> Row:
    plan = partial(estimator_guess, estimator, classifier)
    return Row(plan, raw_costs=has_raw_costs(estimator), map=map_of(estimator))


def _chosen(methods: Any, built_in: list[str]) -> list[str]:
    if methods is None:
        return built_in
    if isinstance(methods, Mapping) or not isinstance(methods, Iterable):
        raise TypeError("methods must list names of built-in rows; your own go in estimators")
    names = [methods] if isinstance(methods, str) else methods
    return [choice(name, "methods", built_in) for name in names]


def _by_name(given: Any, name: str, values: str) -> dict[str, Any]:
    if not (given is None or isinstance(given, Mapping)):
        raise TypeError(f"{name} must be a dict from names to {values}")
    return {str(key): value for key, value in (given or {}).items()}


def _axes(axes: Any, name: str, known: Setting) -> dict[str, list[Any]]:
    """The checked values of each parameter."""
    if not (isinstance(axes, Mapping) and axes):
        raise TypeError(f"{name} must be a dict from parameters to lists of values, and not empty")
    lists = {}
    for parameter, values in axes.items():
        if parameter not in known:
            raise ValueError(f"{name} has {parameter!r}, but that row has {sorted(known)}")
        is_list = isinstance(values, Iterable) and not isinstance(values, (str, Mapping))
        lists[parameter] = list(values) if is_list else []
        if not lists[parameter]:
            raise TypeError(f"{name}[{parameter!r}] must be a list of values, and not empty")
    return lists
