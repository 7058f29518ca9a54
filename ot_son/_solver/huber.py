"""The problem whose norms are Huber functions (Nesterov 2005), on the whole plan or on groups.

An edge of length d has the dual ``w * (x_l - x_k) / max(d, huber)``, so G is a product with a dense
Laplacian.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _kernels
from .._geometry.graphs import Graph
from .._kernels import unit_step
from .._types import Array
from .marginals import Quadratic
from .problem import CLOSED_COST, EPS, Problem


@dataclass(frozen=True)
class Level:
    """A cell of its plans is the mass of a block. Vectors list the rows, then the columns."""

    costs: Array
    weights: tuple[Array | None, Array | None]  # summed over the pairs between two groups
    dense: tuple[bool, bool]
    marginal: Quadratic  # of both sides, with no softness where it is exact
    unit_step: float
    sizes: tuple[Array, Array] | None = None  # of the groups; None on the whole problem
    inner: Level | None = None  # without the last row and column, if no edge sees those

    @classmethod
    def whole(cls, problem: Problem, dtype: type, *, sparse: bool = False) -> Level:
        """A level with `sparse` weights can only be reduced."""
        pairs = Graph.matrix if sparse else lambda graph: _symmetric(graph, dtype)
        rows, columns = (pairs(side.graph) if len(side.graph) else None for side in problem.sides)
        costs, masses = problem.costs(), np.concatenate([side.masses for side in problem.sides])
        softness = np.repeat([side.marginal.softness for side in problem.sides], problem.shape)
        return cls(
            np.minimum(costs, CLOSED_COST, out=costs).astype(dtype, copy=False),
            (rows, columns),
            (problem.rows.graph.dense, problem.columns.graph.dense),
            Quadratic(masses, softness),
            unit_step(problem.rows, problem.columns),
        )

    def reduced(self, groups: Groups) -> Level:
        rows, columns = (
            None if weights is None else _without_diagonal(add @ (add @ weights).T)
            for weights, add in zip(self.weights, groups.adders, strict=True)
        )
        return replace(
            self,
            costs=groups.block_sums(self.costs) / np.outer(*groups.sizes),
            weights=(rows, columns),
            marginal=Quadratic(
                groups.sums(self.marginal.masses), groups.sums(self.marginal.softness)
            ),
            sizes=groups.sizes,
        )


def _symmetric(graph: Graph, dtype: type) -> Array:
    upper: Array = np.zeros((graph.size, graph.size), dtype)
    upper[graph.heads, graph.tails] = graph.weights
    return upper + upper.T


def _without_diagonal(matrix: Any) -> Array:
    matrix = matrix.toarray() if sp.issparse(matrix) else matrix
    np.fill_diagonal(matrix, 0)
    return np.ascontiguousarray(matrix)


class Groups:
    """A partition of the rows, and one of the columns, each with labels from 0 up."""

    def __init__(self, rows: Array, columns: Array) -> None:
        self.labels, self.joined = (rows, columns), np.r_[rows, columns + rows.max() + 1]
        self.adders = [
            sp.csr_matrix((np.ones(len(labels)), (labels, np.arange(len(labels)))))
            for labels in self.labels
        ]
        self.sizes = np.bincount(rows).astype(float), np.bincount(columns).astype(float)

    def sums(self, vector: Array) -> Array:
        return np.bincount(self.joined, vector)

    def means(self, vector: Array) -> Array:
        return self.sums(vector) / np.concatenate(self.sizes)

    def group_means(self, rows: Array, axis: int) -> Array:
        """The mean row of each group of that side, in the precision of `rows`."""
        sums = self.adders[axis].astype(rows.dtype) @ rows
        return np.asarray(sums / self.sizes[axis].astype(rows.dtype)[:, None])

    def block_sums(self, matrix: Array) -> Array:
        return np.ascontiguousarray((self.adders[1] @ (self.adders[0] @ matrix).T).T)

    def spread(self, plan: Array) -> Array:
        """Share each block's mass evenly among its cells."""
        return self.repeat(plan / np.outer(*self.sizes))

    def repeat(self, blocks: Array) -> Array:
        """Give each cell its block's value."""
        rows, columns = self.labels
        return blocks.take(columns, axis=1).take(rows, axis=0)


@dataclass(frozen=True)
class Gradient:
    gradient: Array  # the costs plus G
    curvatures: list[Array]  # of each row, and of each column
    smoothing_error: float  # the penalty less ``<G, X>``


def typical_norms(level: Level, plan: Array) -> list[float]:
    """The root mean square norm of the whole problem's rows, and of its columns."""
    if level.sizes is None:
        norm, counts = np.linalg.norm(plan), plan.shape
    else:
        norm = np.linalg.norm(plan / np.sqrt(np.outer(*level.sizes)))
        counts = tuple(size.sum() for size in level.sizes)
    return [max(float(norm) / math.sqrt(count), 1e-12) for count in counts]


def smoothed_gradient(level: Level, plan: Array, huber: float) -> Gradient:
    if level.inner:
        found, gradient = smoothed_gradient(level.inner, plan[:-1, :-1], huber), level.costs.copy()
        gradient[:-1, :-1] = found.gradient
        curvatures = [np.append(own, 0) for own in found.curvatures]
        return Gradient(gradient, curvatures, found.smoothing_error)
    gradient, smoothing_error = level.costs, 0.0
    curvatures = [np.zeros(count, plan.dtype) for count in plan.shape]
    cells = plan / np.outer(*level.sizes) if level.sizes else plan
    for axis, norm in enumerate(typical_norms(level, plan)):
        if (weights := level.weights[axis]) is None:
            continue
        rows = cells.T if axis else cells
        if level.sizes:
            rows = rows * np.sqrt(level.sizes[1 - axis])
        laplacian = rows @ rows.T
        # Rounding must not shorten an edge, or its dual would leave its ball.
        norms = laplacian.diagonal() * (1 + 2 * EPS * (rows.shape[1] + 4))
        lost, stiffest = np.zeros((2, len(norms)), norms.dtype)
        _kernels.smooth_edges(laplacian, weights, norms, huber * norm, lost, stiffest)
        degrees = -(laplacian @ np.ones_like(norms))
        np.fill_diagonal(laplacian, degrees)
        # Twice the degrees bound any Laplacian; among many edges only the stiffest counts twice.
        curvatures[axis] = degrees + (stiffest if level.dense[axis] else degrees)
        if level.sizes:
            laplacian /= level.sizes[axis][:, None]
            curvatures[axis] /= level.sizes[axis]
        part = cells @ laplacian.T if axis else laplacian @ cells
        gradient = np.add(part, gradient, out=part)
        smoothing_error += float(lost.sum()) / 2
    return Gradient(gradient, curvatures, smoothing_error)
