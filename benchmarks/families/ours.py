"""Our estimators, and the class-level loop with its SON step or a constant changed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import ot

from ot_son import SONClassTransport
from ot_son._checks.arrays import Array
from ot_son._classwise.assignment import Assignment
from ot_son._classwise.recipe import Recipe
from ot_son._solver.driver import Solution

from .. import methods
from ..methods import Guess, Method, grid


class Entropic(Assignment):
    """Unbalanced Sinkhorn in place of the SON step. It ignores the graph."""

    reg, relaxation = 0.1, 0.1

    def solve(self, costs: Array, masses: Array, graph: Any) -> Solution:
        reg_m = self.relaxation, np.inf
        plan = ot.sinkhorn_unbalanced(self.shares, masses, costs, self.reg, reg_m)
        return Solution(plan, {"gap": np.nan, "niter": 0, "u": np.zeros(len(plan))})


def _labels(Xs: Array, ys: Array, Xt: Array, **attributes: Any) -> Guess:
    model = SONClassTransport()
    for name, value in attributes.items():
        setattr(model, name, value)
    return Guess(labels=model.fit(Xs, ys, Xt).labels_, shares=model.proportions_)


def entropic(Xs: Array, ys: Array, Xt: Array, reg: float, reg_m: float) -> Guess:
    return _labels(Xs, ys, Xt, _step=type("Step", (Entropic,), {"reg": reg, "relaxation": reg_m}))


def varied(Xs: Array, ys: Array, Xt: Array, **constants: Any) -> Guess:
    return _labels(Xs, ys, Xt, _recipe=replace(Recipe(), **constants))


OURS = {
    "SONClassTransport": Method(methods.son_class),
    "SONTransport": Method(methods.son),
    "loop, no graph": Method(varied, [{"strength": 0}]),
    "loop, cheapest class": Method(varied, [{"strength": 0, "pull": 1e-6}]),
    "loop, unbalanced Sinkhorn": Method(entropic, grid(reg=(0.03, 0.1, 0.3), reg_m=(0.03, 0.2))),
}
# The constants that weigh most, each at half and at twice its value.
VARIATIONS = [
    {name: factor * getattr(Recipe(), name)}
    for name in ("strength", "pull", "shrinkage", "drift")
    for factor in (0.5, 2)
]
