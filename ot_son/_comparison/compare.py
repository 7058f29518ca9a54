"""Compare our estimators with POT's on the user's data."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ot.da import BaseTransport, distribution_estimation_uniform
from sklearn.base import clone
from tqdm.auto import tqdm

from .._checks.arrays import Array, Features, count, features, to_numpy
from .._checks.domains import Domains, Given
from .._checks.labels import MINUS_ONE, UNKNOWN, Labels
from .._checks.options import generator
from .._checks.rows import aligned
from .._estimator.base import Transport
from .._machine.memory import require_memory
from ..da import SONClassTransport, SONTransport
from . import baselines
from .baselines import grid
from .protocol import Guess, Method, nearest_labels, propagated_labels, scored
from .table import Comparison

# With several draws, each leaves out some of the samples, so that the draws differ.
DRAWN_SHARE = 0.8
# POT's class-aware methods hold about this many matrices of the plan's size.
POT_MATRICES = 10


def compare(
    Xs: Any,
    ys: Any,
    Xt: Any,
    yt: Any,
    *,
    estimators: Mapping[str, Any] | None = None,
    n_draws: int = 3,
    max_samples: int | None = 500,
    random_state: Any = 0,
    verbose: bool = True,
) -> Comparison:
    """Score no adaptation, POT's EMD, Sinkhorn, lpl1 and l1l2, and our estimators.

    Each method moves the source, and 1-NN on the moved source labels the target. No fit sees
    `yt`. Ours run at their defaults. POT's get costs of unit spread, and the setting from a small
    grid that scores best over the draws: an oracle's choice, which favours them.

    Parameters
    ----------
    Xs, ys, Xt, yt
        The domains and their class labels. Samples with unknown labels are left out.
    estimators : dict, optional
        Further rows by name: ``ot.da`` classes or ours, fitted as ``fit(Xs=, ys=, Xt=)``, or
        scikit-learn classifiers, fitted to the source alone. Each draw fits a clone, on arrays
        and with the classes numbered from 0.
    n_draws : int
        With more than one, each takes 80% of each class of each domain.
    max_samples : int or None
        About the most samples a side in a draw. POT's lpl1 and l1l2 are slow beyond the default.
    random_state : int, numpy.random.Generator or None
        Seed of the draws.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    Comparison
        A row for each method. One that fails, or would not fit in memory, has the reason there.

    Examples
    --------
    >>> Xs, Xt, y = [[0], [1], [8], [9]], [[6], [7], [14], [15]], [0, 0, 1, 1]
    >>> table = compare(Xs, y, Xt, y, n_draws=1, verbose=False)
    >>> [(row["method"], row["accuracy"]) for row in table[:2]]
    [('no adaptation', 0.5), ('EMD', 1.0)]
    """
    methods, draws = _methods(estimators), count(n_draws, "n_draws")
    most = np.inf if max_samples is None else count(max_samples, "max_samples")
    rng, share = generator(random_state), DRAWN_SHARE if draws > 1 else 1
    domains = _labelled(Xs, ys, Xt, yt)
    picks = [
        [_drawn(d.codes, share, most, rng) for d in (domains.source, domains.target)]
        for _ in range(draws)
    ]

    runs: dict[str, list[list[dict[str, Any]]]] = {name: [] for name in methods}
    fits = draws * sum(len(method.grid) for method in methods.values())
    with tqdm(total=fits, disable=not verbose, unit="fit") as bar:
        for rows, columns in picks:
            source = domains.source.X[rows], domains.source.codes[rows]
            target = domains.target.X[columns], domains.target.codes[columns]
            for name, method in methods.items():
                bar.set_description(name)
                runs[name].append([scored(method, s, *source, *target)[1] for s in method.grid])
                bar.update(len(method.grid))
    return Comparison(_row(name, methods[name], runs[name]) for name in methods)


def _labelled(Xs: Any, ys: Any, Xt: Any, yt: Any) -> Domains:
    # Given both, a fit would take -1 in `ys` for unknown; here it is a class of both or neither.
    given = [Given.of(Xs, ys, None)], Given.of(Xt, None, None)
    domains = Domains.read(*given, distribution_estimation_uniform)
    is_class = not MINUS_ONE.isdisjoint(domains.classes)
    yt = aligned(yt, "yt", domains.rows[1])
    target = Labels.read(yt, "yt", len(domains.target), minus_one_is_class=is_class)
    for name, labels in (("ys", domains.labels), ("yt", target)):
        if labels.continuous or not labels.classes:
            raise ValueError(f"{name} must hold class labels, but is missing or continuous")
    others = target.outside(domains.classes)
    if len(others) == len(target.classes):
        raise ValueError("yt shares no class with ys")
    codes = target.recoded(domains.classes + others).codes
    return replace(domains, target=replace(domains.target, codes=codes))


def _drawn(codes: Array, share: float, most: float, rng: np.random.Generator) -> Array:
    """Rows in random order, with the same share of each class and at least one."""
    share = min(share, most / np.sum(codes != UNKNOWN))
    members = (np.flatnonzero(codes == code) for code in np.unique(codes[codes != UNKNOWN]))
    picks = [rng.permutation(rows)[: max(round(share * len(rows)), 1)] for rows in members]
    return rng.permutation(np.concatenate(picks))


def _methods(estimators: Mapping[str, Any] | None) -> dict[str, Method]:
    methods = {
        "no adaptation": Method(baselines.unadapted),
        "EMD": Method(partial(_if_it_fits, baselines.emd)),
        "Sinkhorn": Method(partial(_if_it_fits, baselines.sinkhorn), grid(reg=(0.1, 0.3, 1, 3))),
        "lpl1": Method(partial(_if_it_fits, baselines.lpl1), grid(reg=(1, 3), eta=(0.3, 1))),
        "l1l2": Method(partial(_if_it_fits, baselines.l1l2), grid(reg=(0.5, 1), eta=(3, 30))),
    }
    ours = {
        "SONTransport": SONTransport(),
        "SONTransport by class": SONTransport(two_stage="classes"),
        "SONClassTransport": SONClassTransport(),
    }
    if not isinstance(estimators := {} if estimators is None else estimators, Mapping):
        raise TypeError("estimators must be a dict from names to estimators")
    for name, estimator in estimators.items():
        if str(name) in methods | ours:
            raise ValueError(f"estimators has the name {name!r}, which is taken")
        if isinstance(estimator, type) or not hasattr(estimator, "fit"):
            raise TypeError(f"estimators[{name!r}] must be an instance with a fit method")
    fitting = {
        str(k): Method(partial(estimator_guess, e)) for k, e in {**ours, **estimators}.items()
    }
    return methods | fitting


def _if_it_fits(
    plan: Callable[..., Any], Xs: Features, ys: Array, Xt: Features, **setting: Any
) -> Any:
    _require_room(Xs, Xt)
    return plan(Xs, ys, Xt, **setting)


def _require_room(Xs: Features, Xt: Features) -> None:
    m, n = Xs.shape[0], Xt.shape[0]
    require_memory(8 * POT_MATRICES * m * n, f"A {m} x {n} plan", "Lower max_samples.")


def estimator_guess(estimator: Any, Xs: Features, ys: Array, Xt: Features) -> Guess:
    """Fit a clone, on copies that it cannot spoil for the other methods."""
    model, source, labels, target = clone(estimator, safe=False), Xs.copy(), ys.copy(), Xt.copy()
    if "Xt" not in inspect.signature(model.fit).parameters:
        return Guess(labels=np.asarray(model.fit(source, labels).predict(target)))
    if isinstance(model, BaseTransport) and not isinstance(model, Transport):
        _require_room(Xs, Xt)
    model.fit(Xs=source, ys=labels, Xt=target)
    moved = features(model.transform(Xs=source), "the moved Xs"), ys
    nearest = nearest_labels(None, *moved, Xt)
    if isinstance(model, SONClassTransport):
        confidence = model.predict_proba(Xt).max(axis=1)
        return Guess(nearest, model.labels_, model.proportions_, confidence, moved)
    if not hasattr(model, "coupling_"):
        return Guess(nearest, moved=moved)
    return Guess(
        nearest, propagated_labels(to_numpy(model.coupling_, "coupling_"), ys), moved=moved
    )


def _row(name: str, method: Method, runs: list[list[dict[str, Any]]]) -> dict[str, Any]:
    """`runs` has a list for each draw. A setting that ever fails is chosen only if all do."""
    by_setting = list(zip(*runs, strict=True))
    means = [
        np.nan_to_num(np.array([run["nearest"] for run in own], float).mean(), nan=-1)
        for own in by_setting
    ]
    best = int(np.argmax(means))
    row: dict[str, Any] = {"method": name}
    for column, key in (("accuracy", "nearest"), ("label_accuracy", "propagated")):
        values = np.array([run[key] for run in by_setting[best]], float)
        row[column] = float(values.mean())
        row[f"{column}_std"] = float(values.std(ddof=1)) if len(values) > 1 else np.nan
    return row | {
        "seconds": float(np.array([run["seconds"] for run in by_setting[best]], float).mean()),
        "setting": dict(method.grid[best]),
        "oracle": len(method.grid) > 1,
        "error": next((run["error"] for run in by_setting[best] if run["error"]), None),
    }
