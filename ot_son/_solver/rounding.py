"""Turn an iterate into a plan that meets the exact marginals."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import _kernels
from .._checks.arrays import Array
from .graph import group_by
from .problem import Problem, Side

EPS = float(np.finfo(np.float64).eps)
# Rescalings of rows and columns before routing; on real data more than this gains nothing.
SCALING_ROUNDS = 3


def row_sums(problem: Problem, plan: Array, weights: Array | None = None) -> Array:
    out = np.empty(plan.shape[0])
    y = np.ones(plan.shape[1]) if weights is None else weights
    _kernels.row_sums(plan, y, out, problem.team.workers)
    return out


def column_sums(problem: Problem, plan: Array, weights: Array | None = None) -> Array:
    out = np.empty(plan.shape[1])
    x = np.ones(plan.shape[0]) if weights is None else weights
    _kernels.column_sums(plan, x, out, problem.team.workers)
    return out


def fused_groups(side: Side, fused: Array) -> Array:
    """Label the groups that the edges in `fused` join, where the masses let them be equal."""
    if side.exact and side.masses.min() < side.masses.max():
        heads, tails = side.masses[side.graph.heads], side.masses[side.graph.tails]
        fused = fused & (np.abs(heads - tails) <= 4 * EPS * heads)
    return side.graph.components(fused)


def round_plan(problem: Problem, iterate: Array, groups: tuple[Array, Array]) -> Array | None:
    """A feasible plan near the non-negative `iterate`, equal within each group.

    Returns None if forbidden cells leave no such plan.
    """
    plan = np.empty(problem.shape)
    _kernels.widen(iterate, plan, problem.team.workers)
    if problem.costly is not None:
        plan[problem.costly & (plan == 0)] = -np.inf  # spreads to the cell's whole block
    _average(problem, plan, groups)
    if problem.costly is not None:
        np.maximum(plan, 0, out=plan)
    if problem.balanced:
        if not _route(problem, plan, _scale_under_marginals(problem, plan), groups):
            return None
    elif problem.rows.exact or problem.columns.exact:
        if not _scale_exact_side(problem, plan):
            return None
    else:
        return plan
    _average(problem, plan, groups)
    return plan


def require_feasible(problem: Problem) -> None:
    """Raise if the forbidden cells leave no plan at all."""
    if problem.costly is None or not np.isinf(problem.M).any():
        return
    m, n = problem.shape
    if round_plan(problem, np.zeros((m, n), np.float32), (np.arange(m), np.arange(n))) is None:
        raise ValueError(
            "M forbids so many cells (costs of inf or 1e15) that no plan meets the marginals; "
            "allow more cells, or relax the marginals with reg_m"
        )


def _average(problem: Problem, plan: Array, groups: tuple[Array, Array]) -> None:
    kernels = (_kernels.average_rows, _kernels.average_columns)
    for kernel, labels in zip(kernels, groups, strict=True):
        shared = np.flatnonzero(np.bincount(labels)[labels] > 1)
        if len(shared):
            names, renamed = np.unique(labels[shared], return_inverse=True)
            starts, members = group_by(renamed, len(names))
            kernel(plan, starts, shared[members], problem.team.workers)


def _ratio(wanted: Array, held: Array) -> Array:
    return np.divide(wanted, held, out=np.zeros_like(wanted), where=held > 1e-30 * wanted)


def _scale_under_marginals(problem: Problem, plan: Array) -> Array:
    """Rescale `plan` to just under both marginals; return what rows, then columns, lack."""
    a, b = problem.rows.masses, problem.columns.masses
    held = row_sums(problem, plan, (b > 0).astype(float))
    for _ in range(SCALING_ROUNDS):
        x = _ratio(a, held)
        y = _ratio(b, column_sums(problem, plan, x))
        held = row_sums(problem, plan, y)
    x = np.minimum(x, _ratio(a, held))
    wanted = np.concatenate([a, b])
    lack = wanted - np.concatenate([x * held, y * column_sums(problem, plan, x)])
    _kernels.scale_plan(plan, x, y, problem.team.workers)
    return np.where(lack > 4 * EPS * wanted, lack, 0)


def _open_cells(problem: Problem, plan: Array, groups: tuple[Array, Array]) -> Iterator[Array]:
    """Ever wider sets of cells that may take the lacking mass."""
    yield plan > 0
    if problem.costly is None:
        yield np.ones(problem.shape, bool)
        return
    for closed in (problem.costly, np.isinf(problem.M)):
        blocks = closed.astype(np.float64)
        _average(problem, blocks, groups)
        yield blocks == 0


def _route(problem: Problem, plan: Array, lack: Array, groups: tuple[Array, Array]) -> bool:
    m = len(plan)
    scratch = np.empty((3, len(lack)), np.int64)
    for cells in _open_cells(problem, plan, groups):
        _kernels.route(plan, cells.view(np.uint8), lack, scratch)
        if min(lack[:m].sum(), lack[m:].sum()) <= 32 * EPS:
            return True
    return False


def _scale_exact_side(problem: Problem, plan: Array) -> bool:
    """Meet the one exact marginal. A line with no mass to scale takes its cheapest cell."""
    by_rows = problem.rows.exact
    exact, other = problem.sides if by_rows else problem.sides[::-1]
    held = (row_sums if by_rows else column_sums)(problem, plan)
    factors = _ratio(exact.masses, held), np.ones(len(other.masses))
    x, y = factors if by_rows else factors[::-1]
    _kernels.scale_plan(plan, x, y, problem.team.workers)
    lines, costs = (plan, problem.M) if by_rows else (plan.T, problem.M.T)
    for i in np.flatnonzero((factors[0] == 0) & (exact.masses > 0)):
        j = np.argmin(costs[i] - other.offsets)
        if np.isinf(costs[i, j]):
            return False
        lines[i, j] = exact.masses[i]
    return True
