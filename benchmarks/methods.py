"""The methods compared. To add one, add a `Method` to METHODS."""

from __future__ import annotations

from typing import Any

import numpy as np
import ot

from ot_son import SONClassTransport, SONTransport
from ot_son._checks.arrays import Array
from ot_son._comparison.baselines import (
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
from ot_son._comparison.compare import estimator_guess
from ot_son._comparison.protocol import Guess, Method, nearest_labels

__all__ = [
    "BASELINES", "METHODS", "Guess", "Method", "Setting", "accuracies", "emd", "grid", "l1l2",
    "laplace", "lpl1", "nearest_labels", "shared_problem", "sinkhorn", "son", "son_class", "spread",
    "unadapted",
]  # fmt: skip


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
    return estimator_guess(SONClassTransport(**setting), Xs, ys, Xt)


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
    "SON by class": Method(son, [{"two_stage": "classes"}]),
    "SONClass": Method(son_class),
}
