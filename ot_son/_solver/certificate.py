"""The two bounds on the optimum, in float64, and the best of each found so far."""

from __future__ import annotations

import math

import numpy as np

from .. import _kernels
from .._checks.arrays import Array
from .graph import Graph
from .problem import Problem, column_minima, row_minima
from .rounding import EPS, column_sums, round_plan, row_sums

# Columns gathered at a time: a few cache lines of each row of the costs.
PANEL = 24
# Rows transposed at a time for column distances; bounds that copy to a few megabytes.
TRANSPOSED_CELLS = 1 << 20
# A squared distance below this share of the squared norms is recomputed directly,
# which holds the relative error of a Gram product's distances near 1e-13.
GRAM_TRUST = 1e-3


def dual_costs(problem: Problem, row_memory: Array, column_memory: Array) -> Array:
    """The costs plus G, the pull of the edge vectors once clipped to their balls."""
    costs = problem.reduced_costs()
    workers = problem.team.workers
    if len(problem.rows.graph):
        _kernels.add_row_duals(costs, row_memory, problem.rows.graph, workers)
    if len(problem.columns.graph):
        scratch = np.empty((workers, PANEL, len(costs)))
        _kernels.add_column_duals(costs, column_memory, problem.columns.graph, scratch)
    return costs


def feasible_potentials(problem: Problem, costs: Array, u: Array) -> tuple[Array, Array]:
    """Two c-transforms from a guess at u, which give ``u + v <= costs``."""
    rows, columns, team = problem.rows, problem.columns, problem.team
    v = columns.best_potential(column_minima(costs, np.where(rows.empty, -np.inf, u), team))
    u = rows.best_potential(row_minima(costs, np.where(columns.empty, -np.inf, v), team))
    if columns.empty.any():
        v = np.minimum(v, column_minima(costs, u, team))
    return u, v


def objective(problem: Problem, plan: Array, groups: tuple[Array, Array]) -> float:
    """The objective of a plan whose rows, and columns, are equal within each group."""
    value = float(row_costs(problem, plan).sum()) / problem.scale
    for side, labels, lines, sums in zip(
        problem.sides, groups, (plan, plan.T), (row_sums, column_sums), strict=True
    ):
        if len(side.graph):
            squares = squared_distances(lines, side.graph, labels, problem.team.workers)
            value += float(np.sum(side.graph.weights * np.sqrt(squares)))
        if not side.exact:
            value += float(np.sum((sums(problem, plan) - side.masses) ** 2)) / (2 * side.softness)
    return value


def row_costs(problem: Problem, plan: Array, *, reduced: bool = True) -> Array:
    """What each row of `plan` costs in the user's units, with or without the offsets."""
    r, c = (side.offsets * reduced for side in problem.sides)
    out = np.empty(len(plan))
    _kernels.row_costs(plan, problem.M, r, c, out, problem.team.workers)
    return out


def squared_distances(lines: Array, graph: Graph, labels: Array, workers: int) -> Array:
    """Each edge's squared length. Lines with the same label are known to be equal."""
    squares = np.zeros(len(graph))
    direct = labels[graph.heads] != labels[graph.tails]
    if graph.dense and direct.any():
        gram = lines @ lines.T
        own = gram.diagonal().copy()
        norms = own[graph.heads] + own[graph.tails]
        squares = (norms - 2 * gram.take(graph.heads * graph.size + graph.tails)) * direct
        direct &= squares < GRAM_TRUST * norms
    if direct.any():
        squares[direct] = _direct_squares(lines, graph.heads[direct], graph.tails[direct], workers)
    return squares


def _direct_squares(lines: Array, heads: Array, tails: Array, workers: int) -> Array:
    part = np.empty(len(heads))
    if lines.flags.c_contiguous:
        _kernels.row_distances(lines, heads, tails, part, workers)
        return part
    total = np.zeros(len(heads))
    height = max(TRANSPOSED_CELLS // len(lines), 256)
    for first in range(0, lines.shape[1], height):
        rows = lines.T[first : first + height]
        panel = np.empty(rows.shape[::-1])
        _kernels.transpose(rows, panel, workers)
        _kernels.row_distances(panel, heads, tails, part, workers)
        total += part
    return total


class Certificate:
    """The best plan and the best lower bound so far, in the problem's units."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.plan = np.zeros((0, 0))
        self.value = math.inf
        self.lower_bound = 0.0
        self.u, self.v = (np.zeros(size) for size in problem.shape)
        self.singletons = np.arange(len(self.u)), np.arange(len(self.v))

    def offer_dual(self, costs: Array, u: Array) -> float:
        """Try the bound from `dual_costs` and a guess at the row potential; return it."""
        u, v = feasible_potentials(self.problem, costs, u)
        bound = self.problem.rows.dual_value(u) + self.problem.columns.dual_value(v)
        if self.lower_bound < bound < math.inf:
            self.lower_bound, self.u, self.v = bound, u, v
        return bound

    def offer_plan(self, iterate: Array, groups: tuple[Array, Array] | None = None) -> float:
        """Round `iterate`, with `groups` made exactly equal, and return its value."""
        groups = groups or self.singletons
        plan = round_plan(self.problem, iterate, groups)
        if plan is None:
            return math.inf
        value = objective(self.problem, plan, groups)
        if value < self.value:
            self.value, self.plan = value, plan
        return value

    @property
    def gap(self) -> float:
        """``(value - lower_bound) / (value - floor)``, or 0 if the bounds differ by rounding."""
        if self.value == math.inf:
            return 1.0
        rows, columns = self.problem.sides
        size = 1 + np.sum(rows.masses * np.abs(self.u)) + np.sum(columns.masses * np.abs(self.v))
        difference = self.value - self.lower_bound
        return 0.0 if difference <= 16 * EPS * size else difference / self.value
