"""Semismooth Newton steps on one potential, or on both (as in Lorenz, Manns and Meyer 2021).

For a plan ``max(P + steps * (u + v), 0)``, the potentials that meet the marginals maximise a
concave, piecewise quadratic function. Its gradient is the marginal residual, and its Hessian the
signless Laplacian of the plan's support. Vectors list the rows, then the columns.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from .._types import Array
from .marginals import Marginal

# Conjugate gradients end at this share of the first residual.
CG_TOLERANCE = 0.07
SEARCH_ROUNDS = 20
# Below this share of cells with mass, sparse products are faster.
SPARSE_SHARE = 0.1
# In a step on both potentials each row counts this share of one more cell, so that parts which no
# cell joins move finitely. It takes this many conjugate gradients at most.
DAMPING, CG_ROUNDS = 0.01, 30
# The steps on one potential end when one moves this share of the first one's mass, or are so many.
SETTLED, MOST_ROUNDS = 0.05, 30


def plan_sums(matrix: Any) -> Array:
    m, n = matrix.shape
    return np.concatenate([matrix @ np.ones(n, matrix.dtype), matrix.T @ np.ones(m, matrix.dtype)])


def on_support(plan: Array, steps: Array | None = None) -> Any:
    """The Hessian's block between rows and columns: the `steps`, or 1, where `plan` is positive."""
    support, (m, n) = plan > 0, plan.shape
    if np.count_nonzero(support) > SPARSE_SHARE * support.size - 10_000:
        return support.astype(plan.dtype) if steps is None else steps * support
    cells = np.flatnonzero(support)
    starts = np.searchsorted(cells, n * np.arange(m + 1, dtype=np.int64))
    values = np.ones(len(cells), plan.dtype) if steps is None else steps.take(cells)
    return sp.csr_matrix((values, cells % n, starts), (m, n))


def newton_step(
    residual_after: Callable[[Array], Array],
    residual: Array,
    cross: Any,
    diagonal: Array,
    *,
    iterations: int,
    longest: float = math.inf,
) -> tuple[Array, Array]:
    """A move of the potentials, of at most `longest`, and the marginal `residual_after` it.

    The damped Hessian has this `diagonal`, and the blocks `cross` and its transpose.
    """
    m, transposed, scale = cross.shape[0], cross.T, diagonal**-0.5

    def product(x: Array) -> Array:  # with the Hessian, scaled to a unit diagonal
        y = (scale * x).astype(cross.dtype)
        return x + scale * np.concatenate([cross @ y[m:], transposed @ y[:m]])

    hessian, right = LinearOperator((len(scale),) * 2, product, dtype=float), scale * residual
    enough = CG_TOLERANCE * float(np.linalg.norm(right))
    move = scale * cg(hessian, right, maxiter=iterations, atol=enough)[0]
    move /= max(np.abs(move).max() / longest, 1)
    # Backtrack by secants, until the dual's derivative has fallen by at most half beyond zero.
    for _ in range(SEARCH_ROUNDS):
        first, last = residual @ move, (after := residual_after(move)) @ move
        if not last < -first / 2:
            break
        # Rounding can leave conjugate gradients with a move that does not ascend at all.
        move *= max(first / (first - last) if first > 0 else 0, 0.1)
    return move, after


def meeting_one(
    marginal: Marginal, potential: Array, step: float,
    measured: Callable[[Array], tuple[Array, Array]],
) -> Array:  # fmt: skip
    """Return the potential at which the rows of a plan meet their `marginal`.

    ``measured(shifts)`` sums and counts the positive entries of each row, as if it had its shift. A
    row that has none counts its largest.
    """
    found, first = potential, 0.0
    for _ in range(MOST_ROUNDS):
        sums, counts = measured(step * (found - potential))
        last, found = found, marginal.root(found, sums, counts, step)
        held = np.maximum(sums + step * counts * (found - last), 0)
        moved = float(np.abs(held - np.maximum(sums, 0)).sum())
        if moved <= SETTLED * (first := first or moved):
            break
    return found


def meeting_both(
    rows: Marginal, u: Array, columns: Marginal, v: Array, step: float, cross: Any,
    shift: Callable[[Array], Array],
) -> tuple[Array, Array]:  # fmt: skip
    """Return the potentials after a damped step toward both marginals, of at most half a mean mass.

    Projections of rows and of columns in turn carry a surplus only one cell further in each epoch.
    That is slow on a sparse plan, and slower still between clusters that no cell joins. `cross` is
    1 on the plan's support, and ``shift(by)`` moves its rows and columns and returns their sums.
    """
    m, n = len(u), len(v)
    wanted = np.concatenate([rows.sums(u), columns.sums(v)])
    softening, made = np.empty(m + n), np.zeros(m + n)
    softening[:m], softening[m:] = rows.curvature(u) / step, columns.curvature(v) / step

    def residual_after(shifts: Array) -> Array:
        sums = shift(shifts - made)
        made[:] = shifts
        return wanted - softening * shifts - sums

    diagonal, longest = plan_sums(cross) + softening + DAMPING, 0.5 / max(m, n)
    newton_step(
        residual_after, residual_after(made), cross, diagonal, iterations=CG_ROUNDS, longest=longest
    )
    return u + made[:m] / step, v + made[m:] / step
