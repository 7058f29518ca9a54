"""Fit an estimator as its own library expects, and read what it says of the target."""

from __future__ import annotations

import inspect
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from ot.da import BaseTransport, SinkhornL1l2Transport, SinkhornLpl1Transport, SinkhornTransport
from sklearn.base import clone
from sklearn.neighbors import KNeighborsClassifier

from .._estimator import Transport
from .._input.arrays import features
from .._input.backends import to_numpy
from .._types import Array, Features
from ..da import SONClassTransport, SONTransport
from .baselines import Setting, require_room
from .protocol import Guess, checked, nearest_labels, propagated_labels

# POT returns a plan from these even if it underflowed, so their marginals are checked.
BALANCED = (SinkhornTransport, SinkhornLpl1Transport, SinkhornL1l2Transport)
POT_STRENGTHS = ("reg_e", "reg_cl", "reg_m", "reg_lap")
NO_MAP, BARYCENTRES = "none", "the barycentres of the plan"
SPREAD = "transport of each class to the targets whose nearest barycentre is of that class"


def parameters(estimator: Any) -> Setting:
    """Those of nested estimators too. A plain object's parameters are its attributes."""
    return estimator.get_params() if hasattr(estimator, "get_params") else dict(vars(estimator))


def has_raw_costs(estimator: Any) -> bool:
    """Whether it has an entropic strength, under POT's name, and leaves its costs unscaled."""
    own = parameters(estimator)
    prefixes = (name.removesuffix("reg_e") for name in own if name.endswith("reg_e"))
    return any(own.get(f"{prefix}norm") is None for prefix in prefixes)


def map_of(estimator: Any) -> str:
    """Say how it moves the source, as the end of a sentence."""
    if isinstance(estimator, SONTransport):
        return SPREAD if estimator.mapping == "auto" else BARYCENTRES
    if isinstance(estimator, SONClassTransport):
        return "transport within the classes that the model predicts"
    predicts_only = hasattr(estimator, "predict") and not _moves_sources(estimator)
    return NO_MAP if predicts_only else "the estimator's own transform"


def estimator_guess(
    estimator: Any, classifier: Any, Xs: Features, ys: Array, Xt: Features, /, **setting: Any
) -> Guess:
    """Fit a clone, on copies that it cannot spoil for the other methods."""
    model = _with_setting(estimator, setting)
    # POT accepts a negative strength, and then maximises the cost.
    for name, value in parameters(model).items():
        if name.endswith(POT_STRENGTHS) and isinstance(value, Real) and value < 0:
            raise ValueError(f"{name} must be non-negative, got {value!r}")
    source, labels, target = Xs.copy(), ys.copy(), Xt.copy()
    if _is_skada(model):
        return _skada_guess(model, classifier, source, labels, target)
    if isinstance(model, BaseTransport) and not isinstance(model, Transport):
        require_room(Xs, Xt)
    names = inspect.signature(model.fit).parameters
    required = [
        p for p in names.values() if (p.kind, p.default) == (p.POSITIONAL_OR_KEYWORD, p.empty)
    ]
    if {"Xs", "ys", "Xt"} <= set(names):
        model.fit(Xs=source, ys=labels, Xt=target)
    elif "Xt" in names:
        model.fit(source, labels, Xt=target)
    elif len(required) == 3:
        model.fit(source, labels, target)
    else:
        model.fit(source, labels)
    if hasattr(model, "predict") and not _moves_sources(model):
        return Guess(labels=np.reshape(model.predict(target), Xt.shape[0]))
    return _transport_guess(model, source, ys, Xt)


def _with_setting(estimator: Any, setting: Setting) -> Any:
    model = clone(estimator, safe=False)
    setting = {name: clone(value, safe=False) for name, value in setting.items()}
    if hasattr(model, "set_params"):
        model.set_params(**setting)
    else:
        vars(model).update(setting)
    return model


def _moves_sources(model: Any) -> bool:
    return hasattr(model, "transform") and "Xs" in inspect.signature(model.transform).parameters


def _transport_guess(model: Any, Xs: Features, ys: Array, Xt: Features) -> Guess:
    if isinstance(model, BALANCED):
        checked(model.coupling_, model.mu_s, model.mu_t)
    images = model.transform(Xs=Xs) if _moves_sources(model) else model.transform(Xs)
    moved = features(images, "the moved Xs"), ys
    nearest = nearest_labels(*moved, Xt)
    if isinstance(model, SONClassTransport):
        confidence = model.predict_proba(Xt).max(axis=1)
        return Guess(nearest, model.labels_, model.proportions_, confidence, moved)
    if isinstance(model, SONTransport):
        return Guess(nearest, model.predict(Xt), moved=moved)
    if not hasattr(model, "coupling_"):
        return Guess(nearest, moved=moved)
    plan = to_numpy(model.coupling_, "coupling_")
    return Guess(nearest, propagated_labels(plan, ys), moved=moved)


def _is_skada(model: Any) -> bool:
    """A pipeline or a search is, if one of its parts is."""
    kinds = (kind for part in (model, *parameters(model).values()) for kind in type(part).__mro__)
    return "sample_domain" in inspect.signature(model.fit).parameters or any(
        kind.__module__.startswith("skada.") for kind in kinds
    )


def _skada_guess(model: Any, classifier: Any, Xs: Features, ys: Array, Xt: Features) -> Guess:
    """skada takes both domains in one array, with the target's labels masked by -1."""
    m, n, is_adapter = len(ys), Xt.shape[0], not hasattr(model, "predict")
    if is_adapter:
        from skada import make_da_pipeline

        last = KNeighborsClassifier(1) if classifier is None else clone(classifier, safe=False)
        model = make_da_pipeline(model, last)
    X = sp.vstack([Xs, Xt], format="csr") if sp.issparse(Xs) else np.vstack([Xs, Xt])
    model.fit(X, np.r_[ys, np.full(n, -1)], sample_domain=np.repeat([1, -2], [m, n]))
    labels = np.reshape(model.predict(Xt, sample_domain=np.full(n, -2)), n)
    return Guess(nearest=labels) if is_adapter else Guess(labels=labels)
