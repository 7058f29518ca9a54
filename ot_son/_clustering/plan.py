"""The SON plan between the points of a scene, and its singular values."""

from __future__ import annotations

import math
from typing import Any

from sklearn.utils.extmath import randomized_svd

from .._geometry.costs import doubly_centred
from .._input.costs import finite_stand_in
from .._input.options import Options
from .._solver.choice import choose
from .._solver.diagnosis import is_empty, warn_if_short
from .._solver.method import Size
from .._types import Array
from ..functional import son_regularized
from .joint_graph import Neighbours, normalised
from .scene import Scene

# The singular values that are found, and so the most blocks that a plan is seen to have.
MOST_BLOCKS = 100


def require_room(m: int, n: int, near: int, options: Options, *, has_cells: bool) -> None:
    size = Size(m, n, m * min(near, m - 1) // 2, n * min(near, n - 1) // 2, options.tol)
    try:  # beside the costs, the joint graph and its Laplacian
        choose(size, options.method, extra=20 * size.cells + 16 * (m + n) ** 2)
    except MemoryError as error:
        raise MemoryError(f"{error} Or lower rank." if has_cells else str(error)) from None


def plan_of(
    scene: Scene, a: Array, b: Array, *, near: int, strength: float, reg_m: float, options: Options
) -> tuple[Array, dict[str, Any]]:
    """Solve for costs of unit spread, with both marginals relaxed."""
    M = scene.costs / doubly_centred(finite_stand_in(scene.costs))[1]
    # Under relaxed marginals, a point with high costs to all the others would only shed its mass.
    M -= finite_stand_in(M).min(axis=1, keepdims=True)
    M -= finite_stand_in(M).min(axis=0)
    R = Neighbours.of(scene.sources, near).graph.with_row_sum(math.sqrt(len(b)))
    S = Neighbours.of(scene.targets, near).graph.with_row_sum(math.sqrt(len(a)))
    plan, log = son_regularized(
        a, b, M, strength, R, S, reg_m=(reg_m / a.mean(), reg_m / b.mean()),
        numItermax=options.max_iter, stopThr=options.tol, numThreads=options.threads,
        random_state=options.seed, log=True, warn=False,
    )  # fmt: skip
    del log["warmstart"]  # which would keep the solver's memory alive
    warn_if_short([log], options)
    if is_empty(plan, a, b):
        raise ValueError("strength is so high, beside reg_m, that no mass is moved; lower it")
    return plan, log


def singular_values(plan: Array) -> Array:
    count = min(MOST_BLOCKS, *plan.shape)
    return randomized_svd(normalised(plan), count, n_iter=2, random_state=0)[1]
