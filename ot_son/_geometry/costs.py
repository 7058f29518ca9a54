"""The ground costs of a fit, and the part of them that a plan can feel."""

from __future__ import annotations

import math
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
from .._machine.devices import as_dtype, beside, full, is_tensor, take
from .._types import Array, Features
from .distances import middle, ordinary, squared_distances, squared_norms

Metric = str | Callable[[Array, Array], float]
NORMS = ("median", "max", "log", "loglog")
LIMIT_MAX = 10  # POT's default for l1l2
SPARSE_METRICS = ("cosine", "cityblock")
# With a spread of this share of the costs, outliers aside, all plans cost the same.
TIED = 1e-14


def pairwise_costs(Xs: Features, Xt: Features, metric: Any, place: Any = None) -> Any:
    """Euclidean costs of dense features are measured on the device of the tensor `place`."""
    if metric in ("sqeuclidean", "euclidean"):
        if not (sp.issparse(Xs) or sp.issparse(Xt)):
            Xs, Xt = beside(Xs, place), beside(Xt, place)
        costs = squared_distances(Xs, Xt)
        if metric == "euclidean":
            costs **= 0.5
        return costs
    if metric in SPARSE_METRICS and (sp.issparse(Xs) or sp.issparse(Xt)):
        return pairwise_distances(sp.csr_matrix(Xs), sp.csr_matrix(Xt), metric=metric)
    try:
        return np.ascontiguousarray(ot.dist(dense(Xs), dense(Xt), metric=metric), np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metric={metric!r} failed: {error}") from error


def with_mass(matrix: Any, a: Array, b: Array) -> Any:
    """Return the rows and the columns that have mass. If all do, nothing is copied."""
    return matrix if a.all() and b.all() else take(matrix, np.flatnonzero(a), np.flatnonzero(b))


def padded(part: Any, a: Array, b: Array, fill: float) -> Any:
    """Undo `with_mass`, by putting `fill` in the rows and the columns that have none."""
    if a.all() and b.all():
        return part
    matrix = full((len(a), len(b)), fill, part)
    matrix[beside(np.flatnonzero(a)[:, None], part), beside(np.flatnonzero(b), part)] = part
    return matrix


def ground_costs(
    domains: Domains,
    metric: Any,
    norm: Any = None,
    precomputed: Array | None = None,
    place: Any = None,
) -> tuple[Any, float | None]:
    """Return finite costs as POT defines them, and the divisor that `norm` applied.

    Only the samples with mass count toward that divisor. If `place` is a tensor, so are the costs,
    and on its device.
    """
    source, target, divisor = domains.source, domains.target, None
    if norm is not None:
        choice(norm, "norm", NORMS)
    with np.errstate(all="ignore"):
        if precomputed is None:
            M = beside(pairwise_costs(source.X, target.X, metric, place), place)
        else:
            M = beside(finite_stand_in(precomputed), place)
        if norm in ("median", "max"):
            cells = with_mass(M, source.masses, target.masses)
            divisor = abs(_median(cells) if norm == "median" else float(cells.max())) or 1.0
            M /= divisor
        elif norm:
            M = ot.utils.cost_normalization(M, norm)
    cells = with_mass(M, source.masses, target.masses)
    highest = float(cells.max())
    for names, rows in zip(domains.names, domains.outliers, strict=True):
        # The solver would take their costs for forbidden.
        if len(rows) and not highest < max(FORBIDDEN_COST, FORBIDDEN_LEAD * _median(cells)):
            raise ValueError(outlier_message(names.X, rows))
    if not np.isfinite([float(cells.min()), highest]).all():
        arguments = " and ".join(names.X for names in domains.names)
        raise ValueError(
            f"metric={metric!r} and norm={norm!r} give NaN or infinite costs on {arguments}"
        )
    return M, divisor


def _median(costs: Any) -> float:
    return float(middle(costs.reshape(-1, 1))[0] if is_tensor(costs) else np.median(costs))


def penalise_mismatches(M: Any, source: Domain, target: Domain, limit_max: float) -> float:
    """Raise the costs between different known classes to one level, in place, and return that."""
    cells = with_mass(M, source.masses, target.masses)
    base = min(float(cells.min()), 0)  # negative costs are measured from the lowest
    level = base + limit_max * (float(cells.max()) - base or 1)
    if (target.codes != UNKNOWN).any():
        M[differ(beside(source.codes, M), beside(target.codes, M)) & (level > M)] = level
    return float(level)


def doubly_centred(M: Any) -> tuple[Any, float]:
    """Return the costs without row and column constants, which no plan feels, and their deviation.

    The first is float32, in units of the second. It is 0 in the rows and columns of far outliers.
    """
    unit = largest = float(max(M.max(), -M.min())) or 1.0
    kept_rows, kept_columns = np.ones(M.shape[0], bool), np.ones(M.shape[1], bool)
    while True:
        part = as_dtype(M, "float64") / unit
        part -= part.mean(axis=0)
        part -= part.mean(axis=1, keepdims=True)
        row_squares = squared_norms(part)
        rows, columns = ordinary(np.sqrt(row_squares)), ordinary(np.sqrt(squared_norms(part.T)))
        if rows.all() and columns.all():
            break
        # Outliers have spoilt the means, so start again without them.
        M = with_mass(M, rows, columns)
        kept_rows[kept_rows], kept_columns[kept_columns] = rows, columns
        largest = float(max(M.max(), -M.min()))
    spread = math.sqrt(row_squares.sum() / math.prod(part.shape)) * unit
    if spread <= TIED * largest:
        part[...], spread = 0, unit
    part /= spread / unit
    return padded(as_dtype(part, "float32"), kept_rows, kept_columns, 0), spread
