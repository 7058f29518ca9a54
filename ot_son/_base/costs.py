"""The ground costs of a fit, and the part of them that a plan can feel."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ot
import scipy.sparse as sp
from ot.da import distribution_estimation_uniform
from sklearn.metrics import pairwise_distances

from .distances import ordinary, squared_distances
from .domains import SOURCE, TARGET, Domain, Domains, Given, unwrapped
from .labels import UNKNOWN, differ
from .memory import require_memory
from .names import in_row_order
from .screening import outlier_message
from .validation import Array, Features, choice, cost_array, dense, place, row_names

Metric = str | Callable[[Array, Array], float]
NORMS = ("median", "max", "log", "loglog")
LIMIT_MAX = 10  # POT's default for l1l2
SPARSE_METRICS = ("cosine", "cityblock")
# With a spread of this share of the costs, outliers aside, all plans cost the same.
TIED = 1e-14
# Costs from 1e15 up (as float32 rounds it) are forbidden, like inf, if they stand this
# far above all other costs and weights. Otherwise they are just large units.
FORBIDDEN_COST = 0.999999e15
FORBIDDEN_LEAD = 1e6


def pairwise_costs(Xs: Features, Xt: Features, metric: Any) -> Array:
    if metric in ("sqeuclidean", "euclidean"):
        costs = squared_distances(Xs, Xt)
        return np.sqrt(costs, out=costs) if metric == "euclidean" else costs
    if metric in SPARSE_METRICS and (sp.issparse(Xs) or sp.issparse(Xt)):
        return pairwise_distances(sp.csr_matrix(Xs), sp.csr_matrix(Xt), metric=metric)
    try:
        return np.ascontiguousarray(ot.dist(dense(Xs), dense(Xt), metric=metric), np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metric={metric!r} failed: {error}") from error


def checked_costs(given: Array, heaviest: float) -> tuple[Array, float]:
    """Return M as float64, with inf in each forbidden cell, and its maximum."""
    M = np.require(given, np.float64, ["C", "A"])
    lowest, highest = float(M.min()), float(M.max())
    if not lowest > -np.inf:
        raise ValueError(f"M contains NaN or -inf, {place(None, ~(-np.inf < M))}")
    if highest >= FORBIDDEN_COST > lowest:
        huge = M >= FORBIDDEN_COST
        rest = max(M.max(where=~huge, initial=heaviest), -lowest)
        if M.min(where=huge, initial=np.inf) > FORBIDDEN_LEAD * rest:
            return np.where(huge, np.inf, M), np.inf
    if max(-lowest, M.max(where=np.inf > M, initial=0) if highest > 1e300 else 0) > 1e300:
        raise ValueError("M has finite entries beyond 1e300, whose differences overflow")
    return M, highest


def precomputed_costs(given: Any, name: str) -> Array:
    """Return a copy of the user's costs, with inf in each cell that the solver would forbid."""
    size = 16 * math.prod(getattr(given, "shape", ()))
    require_memory(size, f"Reading the costs in {name}", "Use fewer samples.")
    costs = np.array(cost_array(given, name), np.float64, order="C")
    if not costs.size:
        raise ValueError(f"{name} is empty: its shape is {costs.shape}")
    if not np.isfinite(costs.min()):
        faults = ~(costs > -np.inf)
        where = f", {place(given, faults)}" if faults.any() else ""
        raise ValueError(f"{name} must hold costs: some finite, and none NaN or -inf{where}")
    return checked_costs(costs, 0)[0]


def read_problem(
    source: tuple[Any, Any, Any], target: tuple[Any, Any, Any], cost: Any, metric: Any,
    estimate_masses: Any = distribution_estimation_uniform, *, one_space: bool = False,
) -> tuple[Domains, Array | None, bool]:  # fmt: skip
    """Check two domains, which come as (X, y, weight), and any precomputed costs.

    Return those, and whether the costs are all there is. They put the domains in two spaces, unless
    there are features and `one_space` is set.
    """
    Xs, Xt, cost = unwrapped(source[0]), unwrapped(target[0]), unwrapped(cost)
    if metric != "precomputed" and cost is not None:
        raise ValueError('cost needs metric="precomputed"')
    if metric == "precomputed" and cost is None and (Xs is None or Xt is not None):
        raise ValueError('cost is required by metric="precomputed", unless Xs alone holds it')
    only_costs = metric == "precomputed" and (cost is None or (Xs is None and Xt is None))
    precomputed = rows = columns = None
    if only_costs:  # whose rows and columns serve as the features
        matrix, name = (Xs, "Xs") if cost is None else (cost, "cost")
        precomputed = precomputed_costs(matrix, name)
        rows, columns = row_names(matrix), row_names(matrix, 1)
        Xs = finite_stand_in(precomputed)
        Xt = Xs.T
    first = Given.of(Xs, source[1], source[2], SOURCE, rows)
    second = Given.of(Xt, target[1], target[2], TARGET, columns)
    if cost is not None and not only_costs:
        precomputed = precomputed_costs(in_row_order(cost, "cost", first.rows, second.rows), "cost")
    same_space = precomputed is None or (one_space and not only_costs)
    domains = Domains.read(
        [first], second, estimate_masses, same_space=same_space, refuse_fill=True
    )
    shape = len(domains.source), len(domains.target)
    if precomputed is not None and precomputed.shape != shape:
        raise ValueError(f"cost must have shape {shape}, got {precomputed.shape}")
    return domains, precomputed, only_costs


def finite_stand_in(costs: Array) -> Array:
    """Return a copy of the costs, with each forbidden cell at the highest of the others."""
    return np.minimum(costs, costs.max(where=costs < np.inf, initial=costs.min()))


def with_mass(matrix: Array, a: Array, b: Array) -> Array:
    """Return the rows and the columns that have mass. If all do, nothing is copied."""
    return matrix if a.all() and b.all() else matrix[np.ix_(a > 0, b > 0)]


def padded(part: Array, a: Array, b: Array, fill: float) -> Array:
    """Undo `with_mass`, by putting `fill` in the rows and the columns that have none."""
    if a.all() and b.all():
        return part
    matrix = np.full((len(a), len(b)), fill, float)
    matrix[np.ix_(a > 0, b > 0)] = part
    return matrix


def ground_costs(
    domains: Domains, metric: Any, norm: Any = None, precomputed: Array | None = None
) -> tuple[Array, float | None]:
    """Return finite costs as POT defines them, and the divisor that `norm` applied.

    Only the samples with mass count toward that divisor.
    """
    source, target, divisor = domains.source, domains.target, None
    if norm is not None:
        choice(norm, "norm", NORMS)
    with np.errstate(all="ignore"):
        M = (
            pairwise_costs(source.X, target.X, metric)
            if precomputed is None
            else finite_stand_in(precomputed)
        )
        if norm in ("median", "max"):
            statistic: Any = np.median if norm == "median" else np.max
            divisor = abs(float(statistic(with_mass(M, source.masses, target.masses)))) or 1.0
            M /= divisor
        elif norm:
            M = ot.utils.cost_normalization(M, norm)
    cells = with_mass(M, source.masses, target.masses)
    highest = cells.max()
    for names, rows in zip(domains.names, domains.outliers, strict=True):
        # The solver would take their costs for forbidden.
        if len(rows) and not highest < max(FORBIDDEN_COST, FORBIDDEN_LEAD * np.median(cells)):
            raise ValueError(outlier_message(names.X, rows))
    if not np.isfinite([cells.min(), highest]).all():
        arguments = " and ".join(names.X for names in domains.names)
        raise ValueError(
            f"metric={metric!r} and norm={norm!r} give NaN or infinite costs on {arguments}"
        )
    return M, divisor


def penalise_mismatches(M: Array, source: Domain, target: Domain, limit_max: float) -> float:
    """Raise the costs between different known classes to one level, in place, and return that."""
    cells = with_mass(M, source.masses, target.masses)
    base = min(cells.min(), 0)  # negative costs are measured from the lowest
    level = base + limit_max * (cells.max() - base or 1)
    if (target.codes != UNKNOWN).any():
        np.maximum(M, level, out=M, where=differ(source.codes, target.codes))
    return float(level)


def doubly_centred(M: Array) -> tuple[Array, float]:
    """Return the costs without row and column constants, which no plan feels, and their deviation.

    The first is float32, in units of the second. It is 0 in the rows and columns of far outliers.
    """
    C, unit = np.zeros(M.shape, np.float32), float(max(M.max(), -M.min())) or 1.0
    kept_rows, kept_columns = np.arange(M.shape[0]), np.arange(M.shape[1])
    while True:
        part = M / unit
        part -= part.mean(axis=0)
        part -= part.mean(axis=1, keepdims=True)
        row_squares = np.einsum("ij,ij->i", part, part)
        rows = ordinary(np.sqrt(row_squares))
        columns = ordinary(np.sqrt(np.einsum("ij,ij->j", part, part)))
        if rows.all() and columns.all():
            break
        # Outliers have spoilt the means, so start again without them.
        M, kept_rows, kept_columns = (
            M[np.ix_(rows, columns)],
            kept_rows[rows],
            kept_columns[columns],
        )
    spread = float(np.sqrt(row_squares.sum() / part.size) * unit)
    if spread <= TIED * unit and spread <= TIED * max(M.max(), -M.min()):
        return C, unit
    part /= spread / unit
    C[np.ix_(kept_rows, kept_columns) if part.size < C.size else ...] = part
    return C, spread
