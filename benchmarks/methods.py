"""The methods compared. To add one, add a `Method` to METHODS."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import ot

from ot_son import SONClassTransport, SONTransport
from ot_son._checks.arrays import Array

Setting = dict[str, Any]
# A plan that misplaces more of its mass than this has failed.
MARGINAL_SLACK = 0.05


@dataclass(frozen=True)
class Method:
    """``plan(Xs, ys, Xt, **setting)`` returns a plan, a `Guess`, or None for no adaptation.

    With a `default`, that is the method's fixed setting; otherwise it is picked from `grid`.
    """

    plan: Callable[..., Any]
    grid: Sequence[Setting] = ({},)
    default: Setting | None = None


@dataclass(frozen=True)
class Guess:
    """What a method says of the target."""

    nearest: Array | None = None  # by the nearest moved source
    labels: Array | None = None  # its own, or propagated by its plan
    shares: Array | None = None  # of the sorted classes, if it estimates them
    confidence: Array | None = None  # the probability that it gives each of its `labels`

    @classmethod
    def of(
        cls, plan: Array | None, Xs: Array, ys: Array, Xt: Array, shares: Array | None = None
    ) -> Guess:
        if plan is None:
            return cls(nearest_labels(None, Xs, ys, Xt))
        if not (np.isfinite(plan).all() and plan.sum(axis=0).all()):
            raise FloatingPointError("the plan is not finite, or leaves out a target")
        live = plan.sum(axis=1) > 0
        nearest = nearest_labels(plan[live], Xs[live], ys[live], Xt)
        return cls(nearest, propagated_labels(plan, ys), shares)


def grid(**axes: Sequence[Any]) -> list[Setting]:
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def spread(M: Array) -> float:
    return float((M - M.mean(axis=0) - M.mean(axis=1, keepdims=True) + M.mean()).std())


def shared_problem(Xs: Array, Xt: Array) -> tuple[Array, Array, Array]:
    """Uniform masses, and squared distances in the units that `SONTransport` uses.

    Taking out row and column minima changes no plan, and saves Sinkhorn from underflow.
    """
    M = ot.dist(Xs, Xt)
    M /= spread(M)
    M -= M.min(axis=1, keepdims=True)
    return ot.unif(len(Xs)), ot.unif(len(Xt)), M - M.min(axis=0)


def unadapted(Xs: Array, ys: Array, Xt: Array) -> None:
    return None


def emd(Xs: Array, ys: Array, Xt: Array) -> Array:
    return ot.emd(*shared_problem(Xs, Xt), numItermax=10**8)


def sinkhorn(Xs: Array, ys: Array, Xt: Array, reg: float) -> Array:
    return ot.sinkhorn(*shared_problem(Xs, Xt), reg)


def lpl1(Xs: Array, ys: Array, Xt: Array, reg: float, eta: float) -> Array:
    a, b, M = shared_problem(Xs, Xt)
    return ot.da.sinkhorn_lpl1_mm(a, ys, b, M, reg, eta)


def l1l2(Xs: Array, ys: Array, Xt: Array, reg: float, eta: float) -> Array:
    a, b, M = shared_problem(Xs, Xt)
    return ot.da.sinkhorn_l1l2_gl(a, np.unique(ys, return_inverse=True)[1], b, M, reg, eta)


def laplace(Xs: Array, ys: Array, Xt: Array, eta: float, neighbours: int) -> Array:
    """`eta` is per sample, and the features are in the costs' units, so one grid fits all."""
    unit = np.sqrt(spread(ot.dist(Xs, Xt)))
    a, b, M = shared_problem(Xs, Xt)
    return ot.da.emd_laplace(
        a, b, Xs / unit, Xt / unit, M, sim_param=neighbours, eta=eta * len(Xs),
        numItermax=20, numInnerItermax=10**8,
    )  # fmt: skip


def son(Xs: Array, ys: Array | None, Xt: Array, **setting: Any) -> Array:
    return SONTransport(**setting).fit(Xs, ys, Xt).coupling_


def son_class(Xs: Array, ys: Array, Xt: Array, **setting: Any) -> Guess:
    model = SONClassTransport(**setting).fit(Xs, ys, Xt)
    nearest = nearest_labels(None, model.transform(Xs), ys, Xt)
    return Guess(nearest, model.labels_, model.proportions_, model.predict_proba(Xt).max(axis=1))


def checked(plan: Array) -> Array:
    error = sum(np.abs(plan.sum(axis=1 - k) - 1 / plan.shape[k]).sum() for k in (0, 1))
    if not error <= MARGINAL_SLACK:
        raise FloatingPointError(f"the plan misses its marginals by {error:.2g}")
    return plan


def mapped(plan: Array, Xt: Array) -> Array:
    return plan @ Xt / np.maximum(plan.sum(axis=1, keepdims=True), 1e-300)


def nearest_labels(plan: Array | None, Xs: Array, ys: Array, Xt: Array) -> Array:
    """Label each target by the nearest transported source."""
    return ys[ot.dist(Xt, Xs if plan is None else mapped(plan, Xt)).argmin(axis=1)]


def propagated_labels(plan: Array, ys: Array) -> Array:
    """Label each target by the class that sends it the most mass."""
    classes = np.unique(ys)
    return classes[(plan.T @ (ys[:, None] == classes)).argmax(axis=1)]


def accuracies(plan: Array | None, Xs: Array, ys: Array, Xt: Array, yt: Array) -> list[str]:
    """Both accuracies, as table cells."""
    found = Guess.of(plan, Xs, ys, Xt)
    return ["-" if y is None else f"{np.mean(y == yt):.3f}" for y in (found.nearest, found.labels)]


# One good setting of each, for the demo and the timings. The accuracy tables tune them.
BASELINES: dict[str, Setting] = {
    "Sinkhorn": {"reg": 1},
    "lpl1": {"reg": 3, "eta": 1},
    "l1l2": {"reg": 1, "eta": 30},
}
METHODS = {
    "none": Method(unadapted),
    "EMD": Method(emd),
    "Sinkhorn": Method(sinkhorn, grid(reg=(0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.5, 2, 3, 5, 10))),
    "lpl1": Method(lpl1, grid(reg=(1, 2, 3, 5), eta=(0.3, 1, 3))),
    "l1l2": Method(l1l2, grid(reg=(0.3, 1, 2, 4), eta=(3, 10, 30))),
    "Laplace": Method(laplace, grid(eta=(0.01, 0.1, 1, 10), neighbours=(3, 8, 20))),
    "SON": Method(son, grid(reg_src=(0.25, 0.5, 0.9, 1.6), reg_tgt=(0.15, 0.3, 0.5)), default={}),
    "SONClass": Method(son_class),
}
