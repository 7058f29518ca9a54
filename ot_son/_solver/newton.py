"""Semismooth Newton steps on both potentials at once (as in Lorenz, Manns and Meyer 2021).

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

# Conjugate gradients end at this share of the first residual.
CG_TOLERANCE = 0.07
SEARCH_ROUNDS = 20
# Below this share of cells with mass, sparse products are faster.
SPARSE_SHARE = 0.1


def marginals(matrix: Any) -> Array:
    m, n = matrix.shape
    return np.concatenate([matrix @ np.ones(n, matrix.dtype), np.ones(m, matrix.dtype) @ matrix])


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
