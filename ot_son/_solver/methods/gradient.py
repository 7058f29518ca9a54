"""The opening phase of method="spectral": gradient steps, while the penalty is smooth.

As long as few rows fuse, the majorising Laplacians are mild and need no eigenbasis.
Each iteration adds their gradient to the costs, and gives the resulting proximal
problem a few epochs of the stochastic method without edges.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._checks.arrays import Array
from ..._checks.options import Options
from ..problem import Problem
from .base import Size, Solver
from .laplacian import laplacian_dual, symmetric, to_laplacian
from .step import unit_step
from .stochastic import Stochastic

# All steps here are in units of `unit_step`. The first, without a gradient, spreads the plan.
OPENING_STEP = 10
# The largest step that a few epochs can follow, and the smallest that still gets anywhere.
LARGEST_STEP, SMALLEST_STEP = 20, 2.5
# No one edge may force a smaller step than this. The cap smooths the edges of duplicates.
EDGE_STEP = 30
# Epochs for each proximal step, and the most such steps on one gradient.
EPOCHS, MOST_STEPS = 3, 8
MOMENTUM = 0.4


class Gradient(Solver):
    name = "spectral"
    uses_blas = True
    first_check = 12

    def __init__(self, problem: Problem, options: Options, start: dict[str, Any] | None) -> None:
        self.problem, self.unit = problem, unit_step(problem)
        start = start and {**start, "method": self.name}
        self.inner = Stochastic(problem.weakened(0), options, start)
        self.inner.rule.due = math.inf
        self.inner.passes = EPOCHS
        dtype = self.inner.centre.dtype.type
        self.weights = [
            symmetric(side.graph, side.graph.weights, dtype) if len(side.graph) else None
            for side in problem.sides
        ]
        if not start:
            self._step(problem.reduced_costs(), OPENING_STEP)
        self.before = self._plan().copy()
        self.stiff = False
        self.gap = math.inf

    @staticmethod
    def memory(size: Size) -> float:
        return 8 * (8 * size.cells + 3 * (size.m**2 + size.n**2))

    def _plan(self) -> Array:
        m, n = self.problem.shape
        return self.inner.centre[:m, :n]

    def _step(self, costs: Array, allowed: float) -> None:
        self.inner.rule.step = min(allowed, LARGEST_STEP) * self.unit
        self.inner.rebuild(costs)
        self.inner.advance(EPOCHS * int(min(max(allowed / LARGEST_STEP, 1), MOST_STEPS)))

    def _laplacian(self, lines: Array, weights: Array) -> Array:
        squares = lines @ lines.T
        norms = squares.diagonal().copy()
        squares *= -2
        squares += norms
        squares += norms[:, None]
        np.maximum(squares, 1e-30, out=squares)
        np.divide(weights, np.sqrt(squares, out=squares), out=squares)
        return to_laplacian(np.minimum(squares, 1 / (EDGE_STEP * self.unit), out=squares))

    def advance(self, iterations: int) -> int:
        for done in range(iterations):
            centre = self._plan()
            ahead = centre + MOMENTUM * (centre - self.before)
            costs, curvature = self.problem.reduced_costs(), 1e-30
            for lines, weights in zip((ahead, ahead.T), self.weights, strict=True):
                if weights is not None:
                    laplacian = self._laplacian(lines, weights)
                    costs += laplacian @ ahead if lines is ahead else ahead @ laplacian
                    curvature += float(laplacian.diagonal().max())
            allowed = 1 / (curvature * self.unit)
            self.stiff = allowed < SMALLEST_STEP
            if self.stiff:
                return done
            self.before[...] = centre
            centre[...] = ahead
            self._step(costs, allowed)
        return iterations

    def dual(self) -> tuple[Array, Array]:
        most = 1 / (EDGE_STEP * self.unit)
        costs, _ = laplacian_dual(self.problem, self._plan().astype(np.float64), (most, most))
        return costs, self.inner.rows.potential

    def primal(self) -> tuple[Array, tuple[Array, Array]]:
        rows, columns = (np.zeros(len(side.graph), bool) for side in self.problem.sides)
        return self.inner.centre, (rows, columns)

    def adapt(self, gap: float, stalled: bool) -> bool:
        # On a smooth problem the gap falls geometrically, and far faster than this.
        slow, self.gap = gap > 0.5 * self.gap, gap
        return not (self.stiff or slow)

    def state(self) -> dict[str, Any]:
        state = self.inner.state()
        return {key: state[key] for key in ("plan", "u", "v", "step")}
