"""The stochastic method, tuned for the first dozens of epochs, in which most solves end.

The edges work on the state itself, in one random order from one check to the next, and the centre
moves with momentum. Two residuals estimate the gap. The cells' is the plan's last move over the
step, and the edges' grows with the step, so the step is moved to keep them in balance. Two long
steps precede each check. Nothing proves that this converges: if the gap stalls or the run is
long, the plain method takes over.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ... import _kernels
from ..._checks.arrays import Array
from ..._checks.options import Options
from ..._machine.memory import fits
from ..problem import Problem
from .base import NARROW_GAP, Size
from .step import StepRule
from .stochastic import Buffers, Lines, Stochastic
from .sweeps import aligned_copy, aligned_zeros, padded

MOMENTUM, MOST_EPOCHS = 0.6, 300
# The step starts at a multiple of the rule's, for this many epochs. A longer one is quicker to a
# loose gap, so the multiple follows the tolerance between these two.
FIRST_EPOCHS, FIRST_FACTORS = 3, {1e-4: 0.4, 1e-3: 0.6}
# Then it shrinks while the cells' residual is below the first multiple of the edges', and grows
# while it is above the second, within this range of multiples.
BALANCE, SHRINK, GROW, REACH = (3, 60), 0.93, 1.1, (1e-3, 1e4)
# The last long step is as long as a third of the run so far, within this range of steps.
LONG_STEP, FIRST_LONG_STEP = (4, 30), 6
# Long steps start when the residuals are down to this many tolerances, times the first of them.
# After a check that fails, the residuals must fall as the gap must, and by this factor more.
FIRST_TRIGGER, AGAIN = 1.55, 0.8
# The residuals are estimated on about this many rows, and as many edges of each side.
SAMPLE = 64
# Edge memories are float16 from this many entries up, at this tolerance or more, and if no
# weight is above this.
HALF_ENTRIES, HALF_GAP, HALF_RANGE = 1 << 23, 1e-4, 1e3


def in_halves(size: Size) -> bool:
    large = size.edge_entries >= HALF_ENTRIES
    return large and size.halves and size.tol >= HALF_GAP and _kernels.has_halves()


def moderate(problem: Problem) -> bool:
    """Whether float16 can hold the edge memories."""
    return all(side.graph.weights.max(initial=0) < HALF_RANGE for side in problem.sides)


def first_factor(tol: float) -> float:
    return float(np.interp(tol, list(FIRST_FACTORS), list(FIRST_FACTORS.values())))


def momentum(epoch: int) -> float:
    return min(MOMENTUM, (epoch - 1) / (epoch + 2))


def long_steps(epoch: int) -> list[float]:
    """The multiples of the step in the last epochs before a check."""
    last = min(max(epoch / 3, LONG_STEP[0]), LONG_STEP[1])
    return [math.sqrt(last), last]


def _edge_residual(lines: Lines, state: Array) -> float:
    """What the edges charge beyond their linear bound. Rounding removes that of the fused ones."""
    graph, apart = lines.side.graph, np.flatnonzero(lines.fused == 0)
    if not len(edges := apart[:: max(len(apart) // SAMPLE, 1)]):
        return 0.0
    total = _kernels.edge_residual(state, lines.memory, graph, edges, np.empty((2, state.shape[1])))
    return max(total * len(apart) / len(edges), 0)


class Accelerated(Stochastic):
    first_check = 60  # `advance` stops sooner, when its estimate calls for a check

    def __init__(self, problem: Problem, options: Options, start: dict[str, Any] | None) -> None:
        self.tol, self.factor = options.tol, first_factor(options.tol)
        super().__init__(problem, options, start)
        self._restart()

    def _restart(self) -> None:
        self.last: Array | None = aligned_copy(self.centre, self.centre.dtype)  # None once stalled
        self.trigger, self.residual = FIRST_TRIGGER * self.tol, math.inf
        self.usual_factor = self.factor  # the factor of the step but for the long ones

    def _memory_dtype(self, dtype: Any) -> Any:
        rows, columns = self.problem.sides
        size = Size(*self.problem.shape, len(rows.graph), len(columns.graph), self.tol)
        halved = dtype == np.float32 and in_halves(size) and moderate(self.problem)
        return np.float16 if halved else dtype

    @staticmethod
    def memory(size: Size) -> float:
        last = size.itemsize * padded(size.m) * padded(size.n)
        return Stochastic.memory(size) + last - 2 * size.edge_entries * in_halves(size)

    @property
    def step(self) -> float:
        return self.factor * self.rule.step

    def _buffers(self) -> Buffers:
        return None, aligned_zeros(self.working.shape[::-1], self.working.dtype), None

    def advance(self, iterations: int) -> int:
        if self.last is None:
            return super().advance(iterations)
        buffers, done, closing = self._buffers(), 0, None
        while done < iterations:
            self.epoch += 1
            done += 1
            steps = long_steps(self.epoch)
            spare = iterations - done - len(steps)
            due = self.residual <= self.trigger * steps[0] and 10 * done >= self.epoch
            if self.epoch >= FIRST_LONG_STEP and (spare == 0 or (spare > 0 and due)):
                iterations, closing = done + len(steps), steps
            # Each epoch ends by setting the step and the centre of the next.
            factor = self.usual_factor * (closing.pop(0) if closing else 1)
            share = 0 if closing is not None and done == iterations else momentum(self.epoch)
            # Some orders keep the plan oscillating, so none outlasts a check.
            seeds = (None, None) if done > 1 else self.rng.integers(2**63, size=2).tolist()
            self._sweep(buffers, seeds, self.centre, self.last, share, factor / self.factor)
            self.factor = factor
            if closing is None and self.epoch >= FIRST_EPOCHS:
                self._balance(self.last, buffers[1])
        return done

    def _balance(self, plan: Array, turned_state: Array) -> None:
        cells = self._cell_residual(plan)
        edges = _edge_residual(self.rows, plan) + _edge_residual(self.columns, turned_state)
        value = sum(lines.side.dual_value(lines.potential) for lines in (self.rows, self.columns))
        self.residual = (cells + edges) / value if value > 0 else math.inf
        if cells < BALANCE[0] * edges:
            self.usual_factor = max(SHRINK * self.usual_factor, REACH[0])
        elif cells > BALANCE[1] * edges:
            self.usual_factor = min(GROW * self.usual_factor, REACH[1])

    def _cell_residual(self, plan: Array) -> float:
        """What the plan pays beyond each row's cheapest slope."""
        m, n = self.problem.shape
        sample = slice(0, m, max(m // SAMPLE, 1)), slice(n)
        slopes = self.centre[sample] - self.working[sample]
        slopes -= slopes.min(axis=1, keepdims=True)
        return float(np.einsum("ij,ij->", slopes, plan[sample])) / self.step * m / len(slopes)

    def primal(self) -> tuple[Array, tuple[Array, Array]]:
        centre, fused = super().primal()
        return centre if self.last is None else self.last, fused

    def adapt(self, gap: float, stalled: bool) -> bool:
        if self.last is None:
            return super().adapt(gap, stalled)
        needed = self.residual * AGAIN * self.tol / gap
        self.trigger = min(needed / long_steps(self.epoch)[0], self.trigger)
        if stalled or self.epoch > MOST_EPOCHS:
            self.centre, self.last, self.factor = self.last, None, 1.0
            self._leave_halves()
            self.dual()
        return super().adapt(gap, False) if gap < NARROW_GAP else True

    def _leave_halves(self) -> None:
        for lines in (self.rows, self.columns):
            if lines.memory.dtype == np.float16 and fits(2 * lines.memory.nbytes):
                lines.memory = aligned_copy(lines.memory, np.float32)

    def _widen(self) -> None:
        super()._widen()
        if self.last is not None:
            self.last = aligned_copy(self.last, np.float64)

    def retarget(self, problem: Problem) -> bool:
        if not super().retarget(problem):
            return False
        if self.rows.memory.dtype == np.float16 and not moderate(problem):
            return False
        self.rule = StepRule(problem)  # a step that suits the end of a solve is too short here
        self.centre, self.factor = self.primal()[0], first_factor(self.tol)
        self._restart()
        self.dual()
        return True

    def state(self) -> dict[str, Any]:
        m, n = self.problem.shape
        return {**super().state(), "plan": self.primal()[0][:m, :n]}
