"""Solve the problem with its fused groups held equal, by FISTA, for any kind of marginal.

FISTA takes exact and quadratic marginals. KL is replaced by its quadratic model at the present
potentials, and a partial plan gets a dummy row and column, which hold what is not moved.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .fista import Fista, Fused
from .huber import Groups, Level
from .marginals import Quadratic
from .problem import CLOSED_COST, Problem
from .rounding import slack_of

# The Huber parameter falls from the first of these to the second.
HUBER_RANGE = 0.03, 1e-3


class Solved(NamedTuple):
    """The vectors list all the rows, then all the columns."""

    fused: Fused
    potentials: Array
    room: Array  # by which each potential may rise without changing its sum


def solve_on_groups(
    problem: Problem, groups: Groups, plan: Array, u: Array, v: Array, tol: float
) -> Solved | None:
    """Start from that plan and those potentials. None if the groups cannot hold the mass."""
    level = Level.whole(problem, np.float64, sparse=True)
    if not problem.partial:
        rows, columns = problem.rows.marginal.linearised(u), problem.columns.marginal.linearised(v)
        model = Quadratic(
            np.r_[rows.masses, columns.masses], np.r_[rows.softness, columns.softness]
        )
        level = replace(level, marginal=model)
    fused = Fused(Fista(level, plan, np.r_[u, v], HUBER_RANGE[0], tol), groups)
    if problem.partial:
        return _solve_partial(problem, fused, u, v)
    fused.settle(HUBER_RANGE[1])
    # The members of a group have one sum, whatever their masses.
    descent, soft = fused.descent, model.softness > 0
    sums = descent.level.marginal.sums(descent.potentials) / np.concatenate(groups.sizes)
    potentials = descent.potentials[groups.joined]
    np.divide(model.masses - sums[groups.joined], model.softness, out=potentials, where=soft)
    return Solved(fused, potentials, np.where(soft, 0, np.inf))


def _solve_partial(problem: Problem, fused: Fused, u: Array, v: Array) -> Solved | None:
    rows: Any = problem.rows.marginal
    columns: Any = problem.columns.marginal
    groups, start, (m, n) = fused.groups, fused.descent, problem.shape
    slack = slack_of(problem, list(groups.labels), start.plan.sum(1), start.plan.sum(0))
    if slack is None:
        return None
    prices, k = np.r_[rows.prices, columns.prices], len(start.plan)
    mean_prices = groups.means(prices)
    costs = np.block([[start.level.costs, -mean_prices[:k, None]], [-mean_prices[k:], CLOSED_COST]])
    plan = np.block([[start.plan, slack[0].unmoved[:, None]], [slack[1].unmoved, 0]])
    masses = np.r_[slack[0].masses, slack[1].masses]
    sizes = np.append(groups.sizes[0], m), np.append(groups.sizes[1], n)
    marginal = Quadratic(masses, np.zeros(len(masses)))
    wide = replace(start.level, costs=costs, marginal=marginal, sizes=sizes, inner=start.level)
    potentials = np.r_[
        start.potentials[:k], -columns.level(v), start.potentials[k:], -rows.level(u)
    ]
    fused.descent = descent = Fista(wide, plan, potentials, start.huber, start.tol)
    fused.settle(HUBER_RANGE[1])

    potentials = np.delete(descent.potentials, [k, -1])
    fused.descent = Fista(start.level, descent.plan[:-1, :-1], potentials, descent.huber, start.tol)
    levels = np.repeat([-descent.potentials[-1], -descent.potentials[k]], problem.shape)
    priced = np.minimum((potentials + mean_prices)[groups.joined], levels)
    return Solved(fused, priced - prices, levels - priced)
