"""The stochastic method, tuned for the first dozens of epochs, in which most solves end.

The edges work on the state itself, in one random order. The centre moves with momentum, and the
step grows. The lower bound lags by the plan's last move over the step, so a sprint of long steps
precedes each check. Nothing proves that this converges: if the gap stalls, the momentum, the
sprints and the fixed order are dropped.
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
from .stochastic import Sheets, Stochastic, aligned_copy, aligned_zeros, padded

MOMENTUM = 0.5
# The step reaches the rule's at this epoch, as this power of the count.
RAMP_END, RAMP_POWER = 10, 0.4
# The multiples of the step in the last epochs before a check, from this epoch on.
SPRINT, FIRST_SPRINT = (2, 4), 6
# A sprint starts when the bound's estimated lag is this many tolerances. After a check that
# fails, the lag must fall as the gap must, and by this factor more.
FIRST_TRIGGER, AGAIN = 3.2, 0.8
# The lag is estimated on about this many rows.
LAG_ROWS = 64
# While the lag is this many tolerances, the plan's moves must fall to this share in each window.
FAR, CALMING = 10, 0.9
# A gap that keeps this share of itself over two checks has stalled.
STALL = 0.9
# Edge memories are float16 from this many entries up, at this tolerance or more, and if no
# weight is above this.
HALF_ENTRIES, HALF_GAP, HALF_RANGE = 1 << 23, 1e-4, 1e3


def in_halves(size: Size) -> bool:
    large = size.edge_entries >= HALF_ENTRIES
    return large and size.halves and size.tol >= HALF_GAP and _kernels.has_halves()


def moderate(problem: Problem) -> bool:
    """Whether float16 can hold the edge memories."""
    return all(side.graph.weights.max(initial=0) < HALF_RANGE for side in problem.sides)


def ramp(epoch: int) -> float:
    return min(epoch / RAMP_END, 1) ** RAMP_POWER


def momentum(epoch: int) -> float:
    return min(MOMENTUM, (epoch - 1) / (epoch + 2))


class Accelerated(Stochastic):
    first_check = 60  # `advance` stops sooner, when its estimate calls for a check
    doubts_groups = False
    span = 1024  # momentum is unstable if the order of the edges is too local

    def __init__(self, problem: Problem, options: Options, start: dict[str, Any] | None) -> None:
        self.tol, self.factor = options.tol, ramp(1)
        super().__init__(problem, options, start)
        self._set_off()

    def _set_off(self) -> None:
        self.last: Array | None = aligned_copy(self.centre, self.centre.dtype)  # None once stalled
        self.trigger, self.lag = FIRST_TRIGGER * self.tol, math.inf
        self.gaps = [math.inf, math.inf]
        self.ordered, self.motion = False, math.inf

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

    def _sheets(self) -> Sheets:
        return None, aligned_zeros(self.working.shape[::-1], self.working.dtype), None

    def advance(self, iterations: int) -> int:
        if self.last is None:
            return super().advance(iterations)
        sheets, done, sprint = self._sheets(), 0, []
        while done < iterations:
            self.epoch += 1
            done += 1
            # Each epoch ends by setting the step of the next.
            spare = iterations - done - len(SPRINT)
            due = self.lag <= self.trigger and 10 * done >= self.epoch
            if self.epoch >= FIRST_SPRINT and (spare == 0 or (spare > 0 and due)):
                iterations, sprint = done + len(SPRINT), list(SPRINT)
            steady = not sprint and self.factor <= 1
            factor = ramp(self.epoch + 1) * (sprint.pop(0) if sprint else 1)
            seeds = (None, None) if self.ordered else self.rng.integers(2**63, size=2).tolist()
            self.ordered = True
            share = momentum(self.epoch)
            self._sweep(sheets, seeds, self.centre, self.last, share, factor / self.factor)
            self.factor = factor
            if steady and self.epoch + 1 >= FIRST_SPRINT:
                self.lag = self._estimate_lag(self.last)
            if steady and self.epoch >= self.rule.due:
                self._judge_order()
                self._stretch(self._consult_rule(), None)
        return done

    def _judge_order(self) -> None:
        """Some orders keep the plan oscillating. Draw another if its moves do not die down."""
        before, self.motion = self.motion, self.lag * self.step
        self.ordered = self.lag < FAR * self.tol or self.motion <= CALMING * before

    def _estimate_lag(self, plan: Array) -> float:
        """What the plan pays beyond each row's cheapest slope, as a share of its value."""
        (m, n), (rows, columns) = self.problem.shape, self.problem.sides
        sample = slice(0, m, max(m // LAG_ROWS, 1)), slice(n)
        slopes = self.centre[sample] - self.working[sample]
        slopes -= slopes.min(axis=1, keepdims=True)
        lag = float(np.einsum("ij,ij->", slopes, plan[sample])) / self.step * m / len(slopes)
        value = rows.dual_value(self.rows.potential) + columns.dual_value(self.columns.potential)
        return lag / value if value > 0 else math.inf

    def primal(self) -> tuple[Array, tuple[Array, Array]]:
        centre, fused = super().primal()
        return centre if self.last is None else self.last, fused

    def adapt(self, gap: float, stalled: bool) -> bool:
        if self.last is None:
            return super().adapt(gap, stalled)
        self.gaps.append(gap)
        self.trigger = min(self.lag * AGAIN * self.tol / gap, self.trigger)
        if stalled or (self.epoch > 3 * RAMP_END and gap > STALL * self.gaps[-3]):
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
        self.centre, self.factor = self.primal()[0], ramp(1)
        self._set_off()
        self.dual()
        return True

    def state(self) -> dict[str, Any]:
        m, n = self.problem.shape
        return {**super().state(), "plan": self.primal()[0][:m, :n]}
