"""The ground costs of a fit, and the part of them that a plan can feel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ot
import scipy.sparse as sp
from sklearn.metrics import pairwise_distances

from .._input.backends import dense
from .._input.costs import FORBIDDEN_COST, FORBIDDEN_LEAD, finite_stand_in
from .._input.domains import Domain, Domains
from .._input.labels import UNKNOWN, differ
from .._input.options import choice
from .._input.screening import outlier_message
from .._types import Array, Features
from .distances import ordinary, squared_distances

Metric = str | Callable[[Array, Array], float]
NORMS = ("median", "max", "log", "loglog")
LIMIT_MAX = 10  # POT's default for l1l2
SPARSE_METRICS = ("cosine", "cityblock")
# With a spread of this share of the costs, outliers aside, all plans cost the same.
TIED = 1e-14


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
