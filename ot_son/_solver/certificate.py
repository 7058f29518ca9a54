"""The two bounds on the optimum, which the kernels compute in float64, and the best of each."""

from __future__ import annotations

import math

import numpy as np

from .. import _kernels
from .._machine.threads import Team
from .._types import Array
from .problem import Problem


def dual_costs(problem: Problem, row_duals: Array, column_duals: Array, workers: int) -> Array:
    """The costs plus G, the divergence of the edge duals once clipped to their balls."""
    costs = np.empty(problem.shape)
    _kernels.dual_costs(problem, row_duals, column_duals, costs, workers)
    return costs


def round_plan(problem: Problem, iterate: Array) -> Array | None:
    """A feasible plan near `iterate`, or None if forbidden cells leave none."""
    plan = np.empty(problem.shape)
    return plan if _kernels.Evaluator(problem, None, 1).round(iterate, plan) else None


def require_feasible(problem: Problem) -> None:
    if problem.costly is None or not np.isinf(problem.M).any():
        return
    if round_plan(problem, np.zeros(problem.shape, np.float32)) is None:
        raise ValueError(
            "M forbids so many cells (costs of inf or 1e15) that no plan meets the marginals; "
            "allow more cells, or relax the marginals with reg_m"
        )


class Certificate:
    """The best plan and the best lower bound so far, in the problem's units."""

    def __init__(self, problem: Problem, team: Team) -> None:
        self.problem, self.team = problem, team
        self.plan = np.zeros((0, 0))
        self.value, self.lower_bound, self.gap = math.inf, 0.0, 1.0
        self.u, self.v = (np.zeros(size) for size in problem.shape)

    def offer_dual(self, costs: Array, guess: Array) -> None:
        """Try the bound from `dual_costs` and a guess at the row potential."""
        u, v = np.empty_like(self.u), np.empty_like(self.v)
        bound = _kernels.lower_bound(self.problem, costs, guess, u, v, self.team.workers)
        if self.lower_bound < bound < math.inf:
            self.lower_bound, self.u, self.v = bound, u, v
            self._update_gap()

    def offer_plan(self, iterate: Array, fused: tuple[Array, Array] | None = None) -> bool:
        """Round `iterate`, with the ends of the `fused` edges made equal. True if any were."""
        plan = np.empty(self.problem.shape)
        evaluator = _kernels.Evaluator(self.problem, fused, self.team.workers)
        if evaluator.round(iterate, plan) and (value := evaluator.objective(plan)) < self.value:
            self.value, self.plan = value, plan
            self._update_gap()
        return evaluator.group_counts != self.problem.shape

    def _update_gap(self) -> None:
        self.gap = _kernels.gap(self.problem, self.value, self.lower_bound, self.u, self.v)
