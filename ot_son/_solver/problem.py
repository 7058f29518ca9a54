"""The problem in the solvers' units: unit mass, and costs of order 1 with a floor of 0.

With row offsets r and column offsets c, the user's objective at ``mass * X`` is
``floor + mass * scale * f(X)``, where f is the objective for the costs
``(M - r - c) / scale``. On a relaxed side the offsets change the marginal too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _kernels
from .._geometry.graphs import Graph
from .._input.costs import checked_costs
from .._machine.devices import as_dtype, beside, is_tensor, on_host, take
from .._types import Array
from .inputs import Inputs
from .marginals import Exact, Marginal, Partial, balancing_shift, translation
from .minima import column_minima, row_minima

EPS = float(np.finfo(np.float64).eps)
# Rounding keeps mass off cells that cost more than this many scales, where it can.
COSTLY = 1e3
# Weights and penalties further than this from the costs would overflow when squared.
WIDEST_RATIO = 1e100
# The reciprocal of a smaller scale could overflow.
LEAST_SCALE = float(np.finfo(np.float64).tiny)
# Costs are cut to this, which keeps forbidden cells at zero and within float32's range.
CLOSED_COST = 1e20


@dataclass(frozen=True)
class Side:
    """The rows or the columns."""

    marginal: Marginal
    offsets: Array
    graph: Graph

    @property
    def masses(self) -> Array:
        return self.marginal.masses

    @property
    def exact(self) -> bool:
        return isinstance(self.marginal, Exact)

    def most_penalty(self) -> float:
        """What the edges charge if each row holds all its mass in a cell of its own."""
        lengths = np.hypot(self.masses[self.graph.heads], self.masses[self.graph.tails])
        return float(np.sum(self.graph.weights * lengths))


@dataclass(frozen=True)
class Problem:
    M: Any  # in the user's units, and possibly the user's own array or tensor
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
    def partial(self) -> bool:
        return isinstance(self.rows.marginal, Partial)

    @property
    def has_edges(self) -> bool:
        return bool(len(self.rows.graph) or len(self.columns.graph))

    def costs(self, workers: int = 1) -> Any:
        """``(M - r - c) / scale``, in float64."""
        if is_tensor(self.M):
            shifted = self.M - beside(self.rows.offsets, self.M)[:, None]
            return shifted.sub_(beside(self.columns.offsets, self.M)).div_(self.scale)
        costs = np.empty(self.shape)
        _kernels.scaled_costs(self, costs, workers)
        return costs

    def weakened(self, factor: float) -> Problem:
        """The same problem with `reg` multiplied by `factor`, at most 1."""
        if factor == 1:
            return self
        rows, columns = (replace(side, graph=side.graph.scaled(factor)) for side in self.sides)
        return replace(self, rows=rows, columns=columns)

    def user_value(self, value: float) -> float:
        return self.floor + self.mass * self.scale * value

    def translate(self, u: Array, v: Array) -> None:
        """Move to the best ``(u + t, v - t)``, in place. The reduced costs stay as they are.

        Only a relaxed marginal prices that move, so projections make it very slowly if it is nearly
        exact (Sejourne, Vialard and Peyre 2022).
        """
        if t := translation(self.rows.marginal, u, self.columns.marginal, v):
            u += t
            v -= t

    def dual_value(self, u: Array, v: Array) -> float:
        return self.rows.marginal.dual_value(u) + self.columns.marginal.dual_value(v)

    def first_masses(self) -> tuple[Array, Array]:
        """Two vectors whose outer product is a plan to start from."""
        a, b = (side.masses / (side.masses.sum() or 1) for side in self.sides)
        return a, b


def normalise(inputs: Inputs, reg: float, workers: int) -> Problem:
    """Costs that are a tensor must be finite."""
    (rows, columns), R, S = inputs.marginals, inputs.R.graph(reg), inputs.S.graph(reg)
    heaviest = max(R.heaviest, S.heaviest)
    M, highest = (inputs.M, -np.inf) if is_tensor(inputs.M) else checked_costs(inputs.M, heaviest)
    r, c = _offsets(M, rows, columns, workers)
    scale = (
        _cost_scale(M, r, c, heaviest)
        or _mean_cost(M, r, c)
        or heaviest
        or _marginal_scale(rows, columns)
    )
    scale = max(scale, LEAST_SCALE)
    mass = float(max(rows.sums(r).clip(0).sum(), columns.sums(c).clip(0).sum()) or inputs.a.sum())
    if not heaviest / scale < WIDEST_RATIO:
        raise ValueError(f"reg times R or S is over {WIDEST_RATIO:g} times the costs in M")
    first = Side(rows.normalised(r, scale, mass), r, R.scaled(1 / scale))
    second = Side(columns.normalised(c, scale, mass), c, S.scaled(1 / scale))
    if not max(first.marginal.softness, second.marginal.softness) < WIDEST_RATIO:
        name = inputs.relaxation.name
        raise ValueError(f"{name} is over {WIDEST_RATIO:g} times smaller than the costs in M")
    costly = None
    if highest - r.min() - c.min() > COSTLY * scale:
        mask = M - r[:, None] > c + COSTLY * scale
        costly = mask if mask.any() else None
    floor = rows.dual_value(r) + columns.dual_value(c)
    return Problem(M, first, second, mass, scale, floor, costly)


def _offsets(M: Any, rows: Marginal, columns: Marginal, workers: int) -> tuple[Array, Array]:
    """Potentials with ``r + c <= M``; their dual value is the floor of the gap."""
    ceiling = row_minima(M, np.zeros(M.shape[1]), workers)
    if rows.softness or columns.softness:
        c = column_minima(M, np.where(np.isfinite(ceiling), ceiling, 0), workers)
        ceiling += balancing_shift(rows, ceiling, columns, c)
    r = rows.best_potential(ceiling)
    return r, columns.best_potential(column_minima(M, r, workers))


def _cost_scale(M: Any, r: Array, c: Array, heaviest: float) -> float:
    """The spread of the costs that a plan can care about, or 0 if none is seen."""
    if max(M.shape) > (most := _kernels.SCALE_SAMPLE):
        rows, columns = (np.linspace(0, k - 1, min(k, most), dtype=int) for k in M.shape)
        M, r, c = take(M, rows, columns), r[rows], c[columns]
    return _kernels.cost_scale(on_host(as_dtype(M, "float64")), r, c, heaviest)


def _mean_cost(M: Any, r: Array, c: Array) -> float:
    costs = M - beside(r, M)[:, None] - beside(c, M)
    costs[costs == np.inf] = 0
    return max(float(costs.mean()), 0)


def _marginal_scale(*marginals: Marginal) -> float:
    """The least potential at which a penalised side has lost all its mass, or else 1."""
    reaches = (own.best_potential(np.full(len(own.masses), np.inf)).max() for own in marginals)
    return float(min(filter(None, reaches), default=1))
