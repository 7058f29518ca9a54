"""The estimator's cost matrix, and the spread that is the unit of its strengths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import ot
import scipy.sparse as sp
from sklearn.metrics import pairwise_distances

from .._checks.arrays import Array, Features, choice, cost_array, dense, place
from .._checks.domains import Domains
from .._checks.labels import UNKNOWN, differ
from .._checks.wild import wild_message
from .._geometry.distances import ordinary, squared_distances
from .._solver.problem import FORBIDDEN_COST, FORBIDDEN_LEAD, checked_costs
from .support import Support

NORMS = ("median", "max", "log", "loglog")
LIMIT_MAX = 10  # POT's default for l1l2
SPARSE_METRICS = ("cosine", "cityblock")
# With a spread of this share of the costs, outliers aside, all plans cost the same.
TIED = 1e-14


@dataclass(frozen=True)
class CostOptions:
    metric: Any
    norm: Any = None
    limit_max: float = LIMIT_MAX
    own: Array | None = None  # precomputed


@dataclass(frozen=True)
class Costs:
    matrix: Array  # as POT defines it, and finite
    divisor: float | None  # that `norm` applied
    lowest: float
    highest: float


def _distances(Xs: Features, Xt: Features, metric: Any) -> Array:
    if metric in ("sqeuclidean", "euclidean"):
        costs = squared_distances(Xs, Xt)
        return np.sqrt(costs, out=costs) if metric == "euclidean" else costs
    if metric in SPARSE_METRICS and (sp.issparse(Xs) or sp.issparse(Xt)):
        return pairwise_distances(sp.csr_matrix(Xs), sp.csr_matrix(Xt), metric=metric)
    try:
        return np.ascontiguousarray(ot.dist(dense(Xs), dense(Xt), metric=metric), np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metric={metric!r} failed: {error}") from error


def own_costs(given: Any, name: str) -> Array:
    """A copy of the user's costs, with inf in each cell that the solver would forbid."""
    costs = np.array(cost_array(given, name), np.float64, order="C")
    if not (costs.size and np.isfinite(costs.min())):
        faults = ~(costs > -np.inf)
        where = f", {place(given, faults)}" if faults.any() else ""
        raise ValueError(f"{name} must hold costs: some finite, and none NaN or -inf{where}")
    return checked_costs(costs, 0)[0]


def finite_stand_in(costs: Array) -> Array:
    """The costs with each forbidden cell at the highest of the others."""
    return np.minimum(costs, costs.max(where=costs < np.inf, initial=costs.min()))


def measure_costs(domains: Domains, options: CostOptions, support: Support) -> Costs:
    """Only the cells of the `support` count toward the divisor and the extremes."""
    metric, norm, own = options.metric, options.norm, options.own
    if norm is not None:
        choice(norm, "norm", NORMS)
    if own is not None and own.shape != support.shape:
        raise ValueError(f"cost must have shape {support.shape}, got {own.shape}")
    with np.errstate(all="ignore"):
        if own is None:
            costs = _distances(domains.source.X, domains.target.X, metric)
        else:
            costs = finite_stand_in(own)
        divisor = None
        if norm in ("median", "max"):
            statistic: Any = np.median if norm == "median" else np.max
            costs /= (divisor := abs(float(statistic(support.cells(costs)))) or 1.0)
        elif norm:
            costs = ot.utils.cost_normalization(costs, norm)
    cells = support.cells(costs)
    lowest, highest = float(cells.min()), float(cells.max())
    for name, rows in zip(("Xs", "Xt"), domains.wild, strict=True):
        # The solver would take their costs for forbidden.
        if len(rows) and not highest < max(FORBIDDEN_COST, FORBIDDEN_LEAD * np.median(cells)):
            raise ValueError(wild_message(name, rows))
    if not np.isfinite([lowest, highest]).all():
        raise ValueError(
            f"metric={metric!r} and norm={norm!r} give NaN or infinite costs on Xs, Xt"
        )
    return Costs(costs, divisor, lowest, highest)


def penalise_mismatches(costs: Costs, source: Array, target: Array, limit_max: float) -> float:
    """Raise the cost between different known classes to a level, and return that."""
    base = min(costs.lowest, 0)  # negative costs are measured from the lowest
    level = base + limit_max * (costs.highest - base or 1)
    if (target != UNKNOWN).any():
        np.maximum(costs.matrix, level, out=costs.matrix, where=differ(source, target))
    return float(level)


def centre_cheapest(costs: Array) -> None:
    """With no exact marginal, a constant in the costs would decide how much mass moves."""
    nearest = costs.min(axis=0)
    if np.isfinite(nearest).any():
        costs -= np.median(nearest[np.isfinite(nearest)])


def interaction(costs: Costs, support: Support) -> tuple[Array, float]:
    """The costs without row and column constants, which no plan feels, and their deviation.

    The first is float32, in units of the second. It is 0 in the rows and columns of far outliers.
    """
    matrix, unit = support.cells(costs.matrix), max(costs.highest, -costs.lowest) or 1.0
    C, kept = np.zeros(matrix.shape, np.float32), [np.arange(size) for size in matrix.shape]
    while True:
        part = matrix / unit
        part -= part.mean(axis=0)
        part -= part.mean(axis=1, keepdims=True)
        row_squares = np.einsum("ij,ij->i", part, part)
        rows = ordinary(np.sqrt(row_squares))
        columns = ordinary(np.sqrt(np.einsum("ij,ij->j", part, part)))
        if rows.all() and columns.all():
            break
        # Outliers have spoilt the means, so start again without them.
        matrix, kept = matrix[np.ix_(rows, columns)], [kept[0][rows], kept[1][columns]]
    spread = float(np.sqrt(row_squares.sum() / part.size) * unit)
    if spread <= TIED * unit and spread <= TIED * max(matrix.max(), -matrix.min()):
        return C, unit
    part /= spread / unit
    C[np.ix_(*kept) if part.size < C.size else ...] = part
    return C, spread
