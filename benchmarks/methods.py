"""The methods compared. To add one, add a `Method` to METHODS."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ot_son import SONClassTransport, SONTransport
from ot_son._comparison.baselines import (
    FIXED,
    Setting,
    emd,
    grid,
    l1l2,
    lpl1,
    shared_problem,
    sinkhorn,
    spread,
    unadapted,
)
from ot_son._comparison.estimators import estimator_guess
from ot_son._comparison.protocol import Guess, nearest_labels
from ot_son._types import Array

from . import baselines

__all__ = [
    "FIXED", "METHODS", "Guess", "Method", "Setting", "accuracies", "emd", "grid", "l1l2",
    "lpl1", "nearest_labels", "shared_problem", "sinkhorn", "son", "son_class", "son_map",
    "spread", "unadapted",
]  # fmt: skip


@dataclass(frozen=True)
class Method:
    """``plan(Xs, ys, Xt, **setting)`` returns a plan, a `Guess`, or None for no adaptation.

    With a `default`, that is the method's fixed setting; otherwise it is picked from `grid`.
    """

    plan: Callable[..., Any]
    grid: Sequence[Setting] = ({},)
    default: Setting | None = None


def son(Xs: Array, ys: Array | None, Xt: Array, **setting: Any) -> Array:
    return SONTransport(**setting).fit(Xs, ys, Xt).coupling_


def son_map(Xs: Array, ys: Array, Xt: Array, **setting: Any) -> Guess:
    """The estimator's own map and labels, where `son` gives a plan to take barycentres under."""
    return estimator_guess(SONTransport(**setting), None, Xs, ys, Xt)


def with_plan(method: Method) -> Method:
    """The paper moves every source to its barycentre, so its tasks need our plan, not our map."""
    return replace(method, plan=son) if method.plan is son_map else method


def son_class(Xs: Array, ys: Array, Xt: Array, **setting: Any) -> Guess:
    return estimator_guess(SONClassTransport(**setting), None, Xs, ys, Xt)


def accuracies(plan: Array | None, Xs: Array, ys: Array, Xt: Array, yt: Array) -> list[str]:
    """Both accuracies, as table cells."""
    found = Guess.of(plan, Xs, ys, Xt)
    return ["-" if y is None else f"{np.mean(y == yt):.3f}" for y in (found.nearest, found.labels)]


STRENGTHS = grid(reg_src=(0.03, 0.25, 1, "auto"), reg_tgt=(0.03, 0.3, "auto"))
METHODS = {
    "none": Method(unadapted),
    "logistic": Method(baselines.logistic, grid(C=(1, 3, 10, 100, 1000), scaled=(False, True))),
    "SVM": Method(baselines.svm, grid(C=(1, 10, 100), gamma=(0.03, 0.1, 0.3, 1))),
    "smoothed logistic": Method(
        baselines.smoothed, grid(C=(3, 30, 300), alpha=(0.25, 0.5, 0.75, 0.9))
    ),
    "EMD": Method(emd),
    "Sinkhorn": Method(sinkhorn, grid(reg=(0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.5, 2, 3, 5, 10))),
    "lpl1": Method(lpl1, grid(reg=(1, 2, 3, 5), eta=(0.3, 1, 3))),
    "l1l2": Method(l1l2, grid(reg=(0.5, 1, 2, 4), eta=(3, 10, 30))),
    "Laplace": Method(baselines.laplace, grid(eta=(0.01, 0.1, 1, 10), neighbours=(3, 8, 20))),
    "unbalanced Sinkhorn": Method(
        baselines.unbalanced, grid(reg=(0.1, 0.3, 1, 3), reg_m=(0.003, 0.03, 0.3))
    ),
    "JCPOT": Method(baselines.jcpot, grid(reg=(0.3, 1, 3))),
    "CORAL": Method(baselines.coral, grid(reg=(0.5, 0.9, 0.99))),
    "linear OT": Method(baselines.linear_ot, grid(reg=(0.01, 0.1, 1))),
    "SON": Method(son_map, STRENGTHS, default={}),
    "SON, tuned": Method(son_map, STRENGTHS),
    "SON, Gaussian": Method(son_map, [{"kernel": "gaussian"}]),
    "SON by class": Method(son_map, [{"two_stage": "classes"}]),
    "SONClass": Method(son_class),
    "SONClass, source shares": Method(son_class, [{"proportions": "source"}]),
    "SONClass, no penalty": Method(son_class, [{"strength": 0}]),
}
TUNED = [name for name, method in METHODS.items() if method.grid[1:] and method.default is None]
UNADAPTED = ("none", "logistic", "SVM", "smoothed logistic")
