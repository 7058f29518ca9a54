"""The rows of a comparison: POT's plans, our estimators and the user's."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from ot.da import BaseTransport
from sklearn.base import clone

from .._base.estimator import Transport
from .._base.memory import require_memory
from .._base.validation import Array, Features, choice, features, has_methods, to_numpy
from ..da import SONClassTransport, SONTransport
from . import baselines
from .baselines import FIXED, GRIDS
from .protocol import Guess, Method, nearest_labels, propagated_labels

# POT's class-aware methods hold about this many matrices of the plan's size.
POT_MATRICES = 10


def methods_of(estimators: Mapping[str, Any] | None, settings: str) -> dict[str, Method]:
    choice(settings, "baselines", ("oracle", "fixed", "both"))
    methods = {
        "no adaptation": Method(baselines.unadapted),
        "EMD": Method(partial(_if_it_fits, baselines.emd)),
    }
    for name, grid in GRIDS.items():
        plan = partial(_if_it_fits, getattr(baselines, name.lower()))
        methods[name] = Method(plan, [FIXED[name]] if settings == "fixed" else grid)
        if settings == "both":
            methods[f"{name}, fixed"] = Method(plan, [FIXED[name]])
    ours = {
        "SONTransport": SONTransport(),
        "SONTransport by class": SONTransport(two_stage="classes"),
        "SONClassTransport": SONClassTransport(),
    }
    if not isinstance(estimators := {} if estimators is None else estimators, Mapping):
        raise TypeError("estimators must be a dict from names to estimators")
    for name, estimator in (*ours.items(), *estimators.items()):
        if str(name) in methods:
            raise ValueError(f"estimators has the name {name!r}, which is taken")
        require_methods(estimator, f"estimators[{name!r}]", "fit")
        methods[str(name)] = Method(partial(estimator_guess, estimator))
    return methods


def require_methods(estimator: Any, name: str, *needed: str) -> None:
    if not has_methods(estimator, *needed):
        raise TypeError(f"{name} must be an instance with a {' and a '.join(needed)} method")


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
    nearest = nearest_labels(*moved, Xt)
    if isinstance(model, SONClassTransport):
        confidence = model.predict_proba(Xt).max(axis=1)
        return Guess(nearest, model.labels_, model.proportions_, confidence, moved)
    if not hasattr(model, "coupling_"):
        return Guess(nearest, moved=moved)
    return Guess(
        nearest, propagated_labels(to_numpy(model.coupling_, "coupling_"), ys), moved=moved
    )
