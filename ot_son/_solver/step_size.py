"""The two adaptive rules for the proximal step."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._kernels import unit_step
from .._types import Array
from .method import Start
from .problem import CLOSED_COST, Problem

# The first step, in units of `unit_step`. The best fixed step on real data was 2 to 10.
FIRST_STEP = 4.5
# The step aims at this multiple of primal over dual movement. Each change sets the lower bound
# back, so it moves only if it is off by this same factor, and then by at most that.
GAIN = 3
# Movement is measured on about this many entries of each array, in evenly spaced rows.
SAMPLE_ENTRIES = 1 << 16

MOMENTUM = 0.6
# The step shrinks while the cells' residual is below the first multiple of the edges', and grows
# while it is above the second, by at least this ratio an epoch.
BALANCE, RATIO = (3, 60), 0.93
# Far above, it grows by this power of the excess.
GROWTH_POWER = 0.15
# The marginal residual calls for a Newton step above this share of the cells' residual.
NEWTON_SHARE = 0.1
# Long steps start when the residuals are down to this many tolerances, times the first of them.
FIRST_TRIGGER = 1.55


def spaced_rows(count: int, length: int) -> slice:
    return slice(0, count, max(1, min(count // 16, count * length // SAMPLE_ENTRIES)))


def _mean_square(array: Array) -> float:
    """Computed without BLAS, whose threads would fight OpenMP's."""
    return float(np.mean(np.square(array, dtype=np.float64))) if array.size else 0.0


def first_step(problem: Problem) -> float:
    """Without edges the optimum holds its mass in about m + n cells, which are larger for it."""
    (m, n), step = problem.shape, FIRST_STEP * unit_step(problem.rows, problem.columns)
    return step if problem.has_edges else step * math.sqrt(m * n / (m + n))


class MovementBalancing:
    """Match the step to the ratio of primal to dual movement, over windows that grow with the run.

    That is the primal weight of PDLP (Applegate et al. 2021).
    """

    def __init__(self, problem: Problem, start: Start) -> None:
        self.step = start["step"] if "rows" in start else first_step(problem)
        self.problem, self.due = problem, 5
        self._last: tuple[Array, ...] = ()

    def update(self, iteration: int, *samples: Array) -> float:
        """Move the step, and return the ratio of the new one to the old.

        `samples` are new arrays: `spaced_rows` of the plan, of the reduced costs, and of the edge
        duals of the rows and of the columns.
        """
        self.due = iteration + max(5, iteration // 10)
        last, self._last = self._last, samples
        if not last:
            return 1.0
        plan, reduced_costs, *duals = (new - old for new, old in zip(samples, last, strict=True))
        primal = _mean_square(plan)
        dual = _mean_square(reduced_costs * (np.abs(samples[1]) < CLOSED_COST))
        # Edge duals can circulate without changing G, so they count in their own right.
        for side, change in zip(self.problem.sides, duals, strict=True):
            dual += 2 * len(side.graph) / side.graph.size * _mean_square(change)
        if primal == dual == 0:
            return 1.0
        wanted = GAIN * math.sqrt(primal / dual) / self.step if dual else math.inf
        ratio = 1 if 1 / GAIN < wanted < GAIN else min(max(math.sqrt(wanted), 1 / GAIN), GAIN)
        self.step *= ratio
        return ratio


def momentum(epoch: int) -> float:
    """Nesterov's sequence, capped."""
    return min(MOMENTUM, (epoch - 1) / (epoch + 2))


def long_steps(epoch: int) -> list[float]:
    """The multiples of the step in the last two epochs before a check."""
    last = min(max(epoch / 3, 4), 30)
    return [math.sqrt(last), last]


class Residuals(NamedTuple):
    """The parts of the gap, by complementary slackness, and the plan's infeasibility."""

    cells: float  # the plan's reduced cost, beyond each row's least
    marginals: float  # the mass by which the rows miss their sums
    edges: float  # the unfused edges' penalty, beyond its linear bound by their duals
    fused: float  # the same of the fused edges


class ResidualBalancing:
    """A `factor` of the first step that keeps the cells' residual near the edges'.

    A longer step lowers the former and raises the latter, as the penalty of ADMM does its two
    (He, Yang and Wang 2000). Their sum estimates the gap, and so says when to check.
    """

    def __init__(self, tol: float) -> None:
        self.tol, self.trigger, self.residual = tol, FIRST_TRIGGER * tol, math.inf
        self.rising = self.needs_newton = False
        # A longer first step is quicker to a loose gap.
        self.factor = 0.6 if tol >= 1e-3 else 0.4

    def closing_steps(self, epoch: int, checked: int, latest: int) -> list[float]:
        """The `long_steps` that follow `epoch`, if a check is due after them.

        The last check came after the epoch `checked`, and the next comes at the `latest`.
        """
        steps = long_steps(epoch)
        spare = latest - epoch - len(steps)
        due = self.residual <= self.trigger * steps[0] and 10 * (epoch - checked) >= epoch
        return steps if epoch > 5 and (spare == 0 or (spare > 0 and due)) else []

    def update(self, residuals: Residuals, value: float) -> None:
        """React to the residuals of an epoch, whose dual objective is about `value`.

        Rounding removes the fused edges' residual, so the gap does not feel it. But if it is large,
        their duals lag behind the plan. Then a fast growth of the step is not safe, and a Newton
        step, which takes those duals as fixed, gains nothing.
        """
        cells, marginals, edges, fused = residuals
        residual = (cells + edges) / value if value > 0 else math.inf
        self.residual, self.rising = residual, residual > self.residual
        self.needs_newton = marginals > max(NEWTON_SHARE * cells, fused)
        if cells < BALANCE[0] * edges:
            self.factor = max(self.factor * RATIO, 1e-3)
        elif cells > BALANCE[1] * edges:
            balanced = BALANCE[1] * (edges + fused)
            growth = (cells / balanced) ** GROWTH_POWER if balanced else math.inf
            self.factor = min(self.factor * min(max(growth, 1 / RATIO), 1.5), 1e4)

    def after_correction(self) -> None:
        """The plan was solved on its fused groups. A short step holds it while the duals follow."""
        self.factor, self.residual = 0.1, math.inf

    def after_check(self, epoch: int, gap: float) -> None:
        """It failed, so the residuals must now fall as the gap must, and a fifth more."""
        needed = 0.8 * self.residual * self.tol / gap
        self.trigger = min(needed / long_steps(epoch)[0], self.trigger)
