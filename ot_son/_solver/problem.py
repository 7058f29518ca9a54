"""The problem in the solvers' units: unit mass, and costs of order 1 with a floor of 0.

With row offsets r and column offsets c, the user's objective at ``mass * X`` is
``floor + mass * scale * f(X)``, where f is the objective for the costs
``(M - r - c) / scale``. On a relaxed side the offsets move the target masses too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import _kernels
from .._geometry.graphs import Graph
from .._input.costs import checked_costs
from .._types import Array
from .inputs import Inputs

EPS = float(np.finfo(np.float64).eps)
# Rounding keeps mass off cells that cost more than this many scales, where it can.
COSTLY = 1e3
# Weights and penalties further than this from the costs would overflow when squared.
WIDEST_RATIO = 1e100
# The reciprocal of a smaller scale could overflow.
LEAST_SCALE = float(np.finfo(np.float64).tiny)
# Below this, the rounding of the masses would set the translation of the potentials.
LEAST_CURVATURE = 1e-12


@dataclass(frozen=True)
class Side:
    """The rows or the columns."""

    masses: Array
    inv_reg_m: float  # 1 / reg_m: zero for an exact marginal
    offsets: Array
    graph: Graph

    @property
    def exact(self) -> bool:
        return self.inv_reg_m == 0

    def marginal(self, potential: Array) -> Array:
        """The sums that this side must have at that potential."""
        return self.masses - self.inv_reg_m * potential

    def dual_value(self, potential: Array) -> float:
        return float(np.sum(potential * (self.masses - self.inv_reg_m * potential / 2)))

    def most_penalty(self) -> float:
        """What the edges charge if each row holds all its mass in a cell of its own."""
        lengths = np.hypot(self.masses[self.graph.heads], self.masses[self.graph.tails])
        return float(np.sum(self.graph.weights * lengths))

    def best_potential(self, ceiling: Array) -> Array:
        """The finite potential, at most `ceiling`, that maximises `dual_value`."""
        if self.exact:
            return np.where(np.isfinite(ceiling), ceiling, 0)
        return np.minimum(ceiling, self.masses / self.inv_reg_m)


@dataclass(frozen=True)
class Problem:
    M: Array  # in the user's units, and possibly the user's own array
    rows: Side
    columns: Side
    mass: float
    scale: float
    floor: float
    costly: Array | None  # a mask of the cells beyond COSTLY; None if there are none

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.masses), len(self.columns.masses)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.rows, self.columns

    @property
    def balanced(self) -> bool:
        return self.rows.exact and self.columns.exact

    @property
    def has_edges(self) -> bool:
        return bool(len(self.rows.graph) or len(self.columns.graph))

    def costs(self, workers: int = 1) -> Array:
        """``(M - r - c) / scale``."""
        costs = np.empty(self.shape)
        _kernels.scaled_costs(self, costs, workers)
        return costs

    def weakened(self, factor: float) -> Problem:
        """The same problem with `reg` multiplied by `factor`, at most 1."""
        rows, columns = (replace(side, graph=side.graph.scaled(factor)) for side in self.sides)
        return replace(self, rows=rows, columns=columns)

    def user_value(self, value: float) -> float:
        return self.floor + self.mass * self.scale * value

    def translate(self, u: Array, v: Array) -> None:
        """Move to the best ``(u + t, v - t)``, in place. The reduced costs stay as they are.

        Only a relaxed marginal prices that move, so projections make it very slowly if it is nearly
        exact (Sejourne, Vialard and Peyre 2022).
        """
        if not self.balanced:
            rows, columns = self.sides
            surplus = rows.marginal(u).sum() - columns.marginal(v).sum()
            t = surplus / (rows.inv_reg_m * len(u) + columns.inv_reg_m * len(v) + LEAST_CURVATURE)
            u += t
            v -= t

    def first_masses(self) -> tuple[Array, Array]:
        """Two vectors whose outer product is a plan to start from."""
        a, b = (side.masses / (side.masses.sum() or 1) for side in self.sides)
        return a, b


def row_minima(costs: Array, v: Array, workers: int) -> Array:
    out = np.empty(costs.shape[0])
    _kernels.row_minima(costs, v, out, workers)
    return out


def column_minima(costs: Array, u: Array, workers: int) -> Array:
    out = np.empty(costs.shape[1])
    _kernels.column_minima(costs, u, out, workers)
    return out


def normalise(inputs: Inputs, reg: float, workers: int) -> Problem:
    sides = [
        Side(masses, 1 / penalty, np.zeros(len(masses)), weights.graph(reg))
        for masses, penalty, weights in zip(
            (inputs.a, inputs.b), inputs.reg_m, (inputs.R, inputs.S), strict=True
        )
    ]
    heaviest = max(side.graph.heaviest for side in sides)
    M, highest = checked_costs(inputs.M, heaviest)
    offsets = r, c = _offsets(M, sides[0], sides[1], workers)
    floor = sides[0].dual_value(r) + sides[1].dual_value(c)
    strictness = [side.masses.max() / side.inv_reg_m for side in sides if side.inv_reg_m]
    scale = (
        _cost_scale(M, r, c, heaviest)
        or _mean_cost(M, r, c)
        or heaviest
        or float(min(strictness, default=1))
    )
    scale = max(scale, LEAST_SCALE)
    targets = [
        np.maximum(s.masses - s.inv_reg_m * o, 0) for s, o in zip(sides, offsets, strict=True)
    ]
    mass = float(max(target.sum() for target in targets) or inputs.a.sum())
    if not heaviest / scale < WIDEST_RATIO:
        raise ValueError(f"reg times R or S is over {WIDEST_RATIO:g} times the costs in M")
    if not max(side.inv_reg_m for side in sides) * scale / mass < WIDEST_RATIO:
        raise ValueError(f"reg_m is over {WIDEST_RATIO:g} times smaller than the costs in M")
    rows, columns = (
        Side(
            target / mass,
            side.inv_reg_m * scale / mass,
            offset,
            side.graph.scaled(1 / scale),
        )
        for side, target, offset in zip(sides, targets, offsets, strict=True)
    )
    costly = None
    if highest - r.min() - c.min() > COSTLY * scale:
        mask = M - r[:, None] > c + COSTLY * scale
        costly = mask if mask.any() else None
    return Problem(M, rows, columns, mass, scale, floor, costly)


def _offsets(M: Array, rows: Side, columns: Side, workers: int) -> tuple[Array, Array]:
    """Potentials with ``r + c <= M``; their dual value is the floor of the gap."""
    ceiling = row_minima(M, columns.offsets, workers)
    r = np.where(np.isfinite(ceiling), ceiling, 0)
    c = column_minima(M, r, workers)
    if rows.inv_reg_m or columns.inv_reg_m:
        r = rows.best_potential(ceiling + _balancing_shift(ceiling, c, rows, columns))
        c = column_minima(M, r, workers)
    return r, columns.best_potential(c)


def _balancing_shift(r: Array, c: Array, rows: Side, columns: Side) -> float:
    """The s for which the offsets r + s and c - s leave both sides the same mass."""

    def left(side: Side, offsets: Array, shift: float, total: float) -> float:
        if side.exact:
            return total
        return float(np.maximum(side.masses - side.inv_reg_m * (offsets + shift), 0).sum())

    totals = rows.masses.sum(), columns.masses.sum()
    finite = np.concatenate([r[np.isfinite(r)], c[np.isfinite(c)], [0]])
    high = np.abs(finite).max() + sum(totals) / min(
        s.inv_reg_m for s in (rows, columns) if s.inv_reg_m
    )
    low = -high
    for _ in range(200):
        middle = (low + high) / 2
        if middle in (low, high):
            break
        if left(rows, r, middle, totals[0]) > left(columns, c, -middle, totals[1]):
            low = middle
        else:
            high = middle
    return float(high)


def _cost_scale(M: Array, r: Array, c: Array, heaviest: float) -> float:
    """The spread of the costs that a plan can care about, or 0 if none is seen."""
    if max(M.shape) > (most := _kernels.SCALE_SAMPLE):
        rows, columns = (np.linspace(0, k - 1, min(k, most), dtype=int) for k in M.shape)
        M, r, c = M[np.ix_(rows, columns)], r[rows], c[columns]
    return _kernels.cost_scale(M, r, c, heaviest)


def _mean_cost(M: Array, r: Array, c: Array) -> float:
    costs = M - r[:, None] - c
    return max(float(costs.sum(where=np.isfinite(costs))) / M.size, 0)
