"""The optimum without edges, for any kind of marginal, from one exact transport."""

from __future__ import annotations

import numpy as np

from .._types import Array
from .exact import exact_transport
from .marginals import Marginal, Partial, translation
from .minima import column_minima
from .problem import Problem

Optimum = tuple[Array, Array] | None  # a plan, which may be padded, and the rows' potential


def linear_optimum(problem: Problem, costs: Array, u: Array, v: Array) -> Optimum:
    """A penalised marginal is held at its sums for the potentials u and v. None on failure."""
    rows, columns = problem.rows.marginal, problem.columns.marginal
    if problem.balanced:
        return exact_transport(rows.masses, columns.masses, costs)
    if isinstance(rows, Partial) and isinstance(columns, Partial):
        return _partial(rows, columns, costs)
    return _penalised(rows, u, columns, v, costs)


def _partial(rows: Partial, columns: Partial, costs: Array) -> Optimum:
    """A dummy row and column take what is not moved, at the prices that it forgoes."""
    wide = np.block([[costs, -rows.prices[:, None]], [-columns.prices, np.inf]])
    a = np.append(rows.masses, max(columns.masses.sum() - 1, 0))
    b = np.append(columns.masses, max(rows.masses.sum() - 1, 0))
    exact = exact_transport(a, b, wide)
    return exact and (exact[0], exact[1][:-1])


def _penalised(rows: Marginal, u: Array, columns: Marginal, v: Array, costs: Array) -> Optimum:
    shift = translation(rows, u, columns, v)
    allowed = costs < np.inf  # KL leaves a trace of mass even to a sample that has no such cell
    a = rows.sums(u + shift).clip(0) * allowed.any(axis=1)
    b = columns.sums(v - shift).clip(0) * allowed.any(axis=0)
    if not (a.any() and b.any() and (exact := exact_transport(a / a.sum(), b / b.sum(), costs))):
        return None
    # Exact transport leaves a constant in the potentials open, which the penalties settle.
    found = np.where(a > 0, exact[1], -np.inf)
    v = columns.best_potential(column_minima(costs, found, 1))
    u = np.where(a > 0, found, u)
    return a.sum() * exact[0], found + translation(rows, u, columns, v)
