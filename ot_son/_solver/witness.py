"""What a method hands over for the lower bound, and the costs that the certificate makes of it.

Every witness stands for a dual vector on each edge, within that edge's ball. G adds each to the
row or column at one end, and takes it from the other. The potential is only a guess at the rows'.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._types import Array
from .huber import Level, smoothed_gradient
from .problem import EPS, Problem


class EdgeDuals(NamedTuple):
    """A row for each edge, which may be padded. The certificate clips it to its ball."""

    rows: Any
    columns: Any
    potential: Array


class ListedDuals(NamedTuple):
    """The duals of one side alone, of which the k-th belongs to the edge ``order[k]``."""

    axis: int
    duals: Array
    order: Array
    potential: Array


class SmoothedPlan(NamedTuple):
    """The duals ``w * (x_l - x_k) / max(|x_l - x_k|, huber)``, which are too many to store."""

    plan: Array
    huber: float
    potential: Array


Witness = EdgeDuals | ListedDuals | SmoothedPlan


def require(condition: object, fault: str) -> None:
    if not condition:
        raise RuntimeError(f"{fault}. That is a fault in ot_son; try another method.")


def require_duals(problem: Problem, axis: int, duals: Any) -> None:
    edges, length = len(problem.sides[axis].graph), problem.shape[1 - axis]
    require(len(duals) == edges and duals.shape[1] >= length, "The edge duals have a wrong shape")


def dual_costs(problem: Problem, witness: Witness, workers: int) -> Array:
    """The costs plus G, in float64. They may be in column-major order."""
    if isinstance(witness, SmoothedPlan):
        return _smoothed_costs(problem, witness)
    if isinstance(witness, ListedDuals):
        return _listed_costs(problem, witness, workers)
    require_duals(problem, 0, witness.rows)
    require_duals(problem, 1, witness.columns)
    costs = np.empty(problem.shape)
    _kernels.dual_costs(problem, witness.rows, witness.columns, costs, workers)
    return costs


def _listed_costs(problem: Problem, witness: ListedDuals, workers: int) -> Array:
    axis, duals, order, _ = witness
    require_duals(problem, axis, duals)
    rows = np.ascontiguousarray(problem.costs(workers).T) if axis else problem.costs(workers)
    graph = problem.sides[axis].graph
    listed = len(order) == len(duals) and _kernels.add_listed_duals(rows, duals, order, graph)
    require(listed, "The edge duals are not one for each edge")
    return rows.T if axis else rows


def _smoothed_costs(problem: Problem, witness: SmoothedPlan) -> Array:
    plan = np.array(witness.plan, np.float64, order="C")
    require(plan.shape == problem.shape, "The smoothed plan has a wrong shape")
    with np.errstate(all="ignore"):
        found = smoothed_gradient(Level.whole(problem, np.float64), plan, witness.huber)
        # G is lowered by the most that rounding can add to its sums over a whole side, so that
        # stiff edges cannot spoil the bound.
        error = 2 * (max(plan.shape) + 2) * EPS * float(np.abs(plan).max())
        costs = found.gradient - error * found.curvatures[0][:, None]
        costs -= error * found.curvatures[1]
    costs[costs == np.inf] = np.nan  # an overflow must not pass for a forbidden cell
    if problem.costly is not None:
        costs[np.isinf(problem.M)] = np.inf
    return costs
