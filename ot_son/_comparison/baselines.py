"""POT's plans, on costs that are scaled so that one grid of settings suits all data."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import ot

from .._geometry.distances import squared_distances
from .._input.options import number
from .._machine.memory import require_memory
from .._types import Array, Features

Setting = dict[str, Any]

# POT's class-aware methods hold about this many matrices of the plan's size.
POT_MATRICES = 10


def grid(**axes: Sequence[Any]) -> list[Setting]:
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


# The settings that an oracle chooses from, and one of each that is good on most data.
GRIDS = {
    "Sinkhorn": grid(reg=(0.1, 0.3, 1, 3)),
    "lpl1": grid(reg=(1, 3), eta=(0.3, 1)),
    "l1l2": grid(reg=(0.5, 1), eta=(3, 30)),
}
FIXED: dict[str, Setting] = {
    "Sinkhorn": {"reg": 1},
    "lpl1": {"reg": 3, "eta": 1},
    "l1l2": {"reg": 1, "eta": 30},
}


def spread(M: Array) -> float:
    return float((M - M.mean(axis=0) - M.mean(axis=1, keepdims=True) + M.mean()).std())


def require_room(Xs: Features, Xt: Features) -> None:
    m, n = Xs.shape[0], Xt.shape[0]
    require_memory(8 * POT_MATRICES * m * n, f"A {m} x {n} plan", "Lower max_samples.")


def shared_problem(Xs: Features, Xt: Features) -> tuple[Array, Array, Array]:
    """Uniform masses, and squared distances in the units that `SONTransport` uses.

    Taking out row and column minima changes no plan, and saves Sinkhorn from underflow.
    """
    require_room(Xs, Xt)
    M = squared_distances(Xs, Xt)
    M /= spread(M) or 1
    M -= M.min(axis=1, keepdims=True)
    return ot.unif(M.shape[0]), ot.unif(M.shape[1]), M - M.min(axis=0)


def unadapted(Xs: Features, ys: Array, Xt: Features) -> None:
    return None


def emd(Xs: Features, ys: Array, Xt: Features) -> Array:
    return ot.emd(*shared_problem(Xs, Xt), numItermax=10**8)


def sinkhorn(Xs: Features, ys: Array, Xt: Features, reg: float) -> Array:
    return ot.sinkhorn(*shared_problem(Xs, Xt), number(reg, "reg", positive=True))


def lpl1(Xs: Features, ys: Array, Xt: Features, reg: float, eta: float) -> Array:
    reg, eta = number(reg, "reg", positive=True), number(eta, "eta")
    a, b, M = shared_problem(Xs, Xt)
    return ot.da.sinkhorn_lpl1_mm(a, np.unique(ys, return_inverse=True)[1], b, M, reg, eta)


def l1l2(Xs: Features, ys: Array, Xt: Features, reg: float, eta: float) -> Array:
    reg, eta = number(reg, "reg", positive=True), number(eta, "eta")
    a, b, M = shared_problem(Xs, Xt)
    return ot.da.sinkhorn_l1l2_gl(a, np.unique(ys, return_inverse=True)[1], b, M, reg, eta)
