"""The opening of a small solve, compiled whole: there, Python would take most of the time."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _kernels
from .._checks.options import Options
from .loop import POLISH_AFTER, SHORT_CAP, Run
from .methods.accelerated import SPRINT, momentum, ramp
from .methods.base import NARROW_GAP, NARROW_RANGE
from .methods.step import FIRST_STEP, unit_step
from .methods.stochastic import Lines, Stochastic, aligned_zeros, padded
from .problem import Problem, Side

# Up to this much work an epoch, everything stays in the cache of one core.
MOST_WORK = 1 << 20
FIRST_CHECK = 14


class SmallLines(Lines):
    def __init__(self, side: Side, length: int) -> None:
        super().__init__(side, length, np.float32, None)
        self.bound_potential = np.zeros(len(side.masses))
        self.group = np.zeros(len(side.masses), np.int64)
        self.order = np.arange(len(side.graph), dtype=np.int64)


class Small:
    name = Stochastic.name  # the same iteration, and the same warm start

    @staticmethod
    def suits(problem: Problem, options: Options) -> bool:
        (m, n), (rows, columns) = problem.shape, problem.sides
        entries = len(rows.graph) * n + len(columns.graph) * m
        return (
            options.method == "auto"
            and options.tol >= NARROW_GAP
            and options.max_iter > SHORT_CAP
            and problem.balanced
            and problem.costly is None
            and 0 < entries <= MOST_WORK - 8 * m * n
            and all(
                side.masses.min() * NARROW_RANGE > 1
                and side.graph.weights.max(initial=0) < NARROW_RANGE
                for side in problem.sides
            )
        )

    def __init__(self, problem: Problem, options: Options) -> None:
        m, n = self.shape = problem.shape
        self.rows = SmallLines(problem.rows, n)
        self.columns = SmallLines(problem.columns, m)
        block = aligned_zeros((4 * padded(m), padded(n)), np.float32).reshape(4, padded(m), -1)
        self.centre, self.working, self.last = block[:3]
        self.spare = aligned_zeros((1, padded(max(m, n))), np.float32)[0]
        self.turned = block[3].reshape(padded(n), -1)
        self.costs, self.step = problem.reduced_costs(), FIRST_STEP * unit_step(problem)
        self.centre[:m, :n] = self.last[:m, :n] = np.outer(
            problem.rows.masses, problem.columns.masses
        )
        self.working[:] = _kernels.CLOSED
        self.working[:m, :n] = self.centre[:m, :n] - ramp(1) * self.step * self.costs
        self.sheets, self.lack = np.empty((3, m, n)), np.empty(m + n)
        self.scratch, self.open_cells = np.empty((3, m + n), np.int64), np.empty(m * n, np.uint8)

    def finish(self, run: Run) -> bool:
        """Return False if the general method must take over, with its adaptive step."""
        kernel, best, options = _kernels.SmallSolve(self), run.best, run.options
        length, last = FIRST_CHECK, min(POLISH_AFTER, options.max_iter)
        while True:
            seed = 0 if run.done else int(options.rng.integers(2, 2**63))
            epochs = range(run.done + 1, run.done + length + 2)
            steps = self.step * np.array([ramp(epoch) for epoch in epochs])
            if length > len(SPRINT):
                steps[-1 - len(SPRINT) : -1] *= SPRINT
            shares = np.array([momentum(epoch) for epoch in epochs[:-1]])
            bound, value = kernel.advance(steps, shares, seed, best.value, options.tol)
            if value < best.value:
                best.value, best.plan = value, self.sheets[2].copy()
            if bound > best.lower_bound:
                best.lower_bound = bound
                best.u, best.v = (s.bound_potential.copy() for s in (self.rows, self.columns))
            run.done += length
            if run.record() <= options.tol or run.done == options.max_iter:
                return True
            if run.done == last:
                return False
            length = min(run.next_length(0, Stochastic.longest_growth), last - run.done)

    def state(self) -> dict[str, Any]:
        return {
            "plan": self.last[: self.shape[0], : self.shape[1]],
            "u": self.rows.potential,
            "v": self.columns.potential,
            "step": self.step,
            "rows": self.rows.saved(),
            "columns": self.columns.saved(),
        }
