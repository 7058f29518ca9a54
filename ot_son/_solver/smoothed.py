"""The smoothed gradient method, for dense graphs: FISTA, and a small solve on its fused groups.

A Huber parameter costs the lower bound about its square, but the plan about itself. So the whole
problem has a large one, which converges fast and gives the bound. Its plan shows the groups, and
the problem on those, at a small one, gives the better plan. If the two do not meet, the whole
problem goes on at a smaller parameter, which splits the wrong groups.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._input.options import Options
from .._machine.threads import Team
from .._types import Array
from .fista import (
    CONTINUATION,
    MOST_GROUPS,
    Fista,
    Fused,
    aggregates,
    cover,
    guess_groups,
    move_aggregates,
)
from .huber import Groups, Level, typical_norms
from .method import EDGE_BYTES, OnHost, Size, Start, first_dtype
from .problem import EPS, Problem
from .witness import SmoothedPlan

# float32 gives way below this Huber parameter or residual.
FLOAT32_HUBER, FLOAT32_RESIDUAL = 0.012, 1e-4
# Below this parameter the next phase is faster.
LEAST_HUBER = 1e-4
# A check is due when the estimated gap is this share of the tolerance.
MARGIN = 0.85
# Shares of that gap. A smoothing error below the first needs no continuation and no groups.
# The groups are solved at a residual of the second, and the third is left for the residual.
ERROR_SHARE, TRIAL_SHARE, RESIDUAL_SHARE = 0.4, 0.7, 0.15
# After this many steps, rows that lie close together move on as rough groups, which is cheap.
ROUGH_AFTER = 2
# From this many steps on, the aggregates move each time that the count has doubled.
AGGREGATES_AFTER = 8
# Groups of a larger radius, in Huber parameters, are not fused.
WIDEST_GROUP = 1.5
# A descent that stalls above this gap has no potentials worth handing over.
FAILED_GAP = 0.5


class SmoothedGradient(OnHost):
    name = "spectral"
    iteration = "smoothed gradient"
    first_check = 100  # `advance` stops sooner, when its estimate calls for a check
    longest_growth = 2

    def __init__(self, problem: Problem, options: Options, team: Team, start: Start | None) -> None:
        self.problem, self.cold = problem, not start
        plan = start["plan"] if start else np.outer(*problem.first_masses())
        potentials = np.r_[start["u"], start["v"]] if start else np.zeros(sum(problem.shape))
        level = Level.whole(problem, first_dtype(problem))
        self.last_huber = max(math.sqrt(options.tol), 2 * LEAST_HUBER)  # of the continuation
        huber = self.last_huber if start else 1
        self.whole = Fista(level, plan, potentials, huber, MARGIN * options.tol)
        self.fused: Fused | None = None
        self.steps, self.guessed = 0, False
        self.lost = False  # then the next phase takes over, without the potentials

    @staticmethod
    def peak_bytes(size: Size) -> float:
        squares = [k * k for k in size.linked_sides]
        entries = 11 * size.cells + 1.5 * sum(squares) + 2 * max(squares, default=0)
        return 8 * entries + EDGE_BYTES * size.edges

    def advance(self, iterations: int) -> int:
        for done in range(iterations):
            self._step()
            whole = self.whole
            # The objective is never negative, so such an estimate comes from a failed projection.
            diverged = self.steps > ROUGH_AFTER and whole.value - whole.smoothing_error < -whole.tol
            self.lost = diverged or self._rounding_dominates(EPS)
            if self.lost or self._is_close() or self.last_huber < LEAST_HUBER:
                return done + 1
        return iterations

    def _step(self) -> None:
        whole = self.whole
        spare = ERROR_SHARE * whole.tol * whole.value
        # The smoothing error shrinks with the parameter only if rows stay within it.
        fusing = whole.smoothing_error * self.last_huber / whole.huber > spare
        if self.cold and self.steps == ROUGH_AFTER and fusing:
            self._solve_coarsely()
        elif not whole.smoothing_error < spare:
            whole.huber = max(CONTINUATION * whole.huber, self.last_huber)
        whole = self.whole
        if whole.plan.dtype == np.float32 and self._outgrows_float32():
            whole.level = Level.whole(self.problem, np.float64)
            whole.plan = whole.plan.astype(np.float64)
        doubled = self.steps >= AGGREGATES_AFTER and self.steps.bit_count() == 1
        if doubled and self.problem.costly is None and (groups := self._aggregates):
            move_aggregates(whole, groups)
        whole.step()
        self.steps += 1

    @cached_property
    def _aggregates(self) -> Groups | None:
        groups = aggregates(self.whole)
        blocks = math.prod(map(len, groups.sizes))
        can_move = blocks > 1 or not self.problem.balanced
        return groups if can_move and blocks <= MOST_GROUPS * self.whole.plan.size else None

    def _outgrows_float32(self) -> bool:
        whole = self.whole
        fine = whole.huber < FLOAT32_HUBER or whole.residual < FLOAT32_RESIDUAL * whole.value
        return fine or self._rounding_dominates(float(np.finfo(np.float32).eps))

    def _rounding_dominates(self, eps: float) -> bool:
        """Whether stiff edges magnify a rounding error of `eps` beyond the tolerance."""
        whole = self.whole
        # The plan's squared norm is the mass of a typical cell.
        noise = eps * whole.curvature * float(np.vdot(whole.plan, whole.plan))
        size = max(1, whole.value - whole.smoothing_error)
        return noise > RESIDUAL_SHARE * max(whole.tol, LEAST_HUBER**2) * size

    def _solve_coarsely(self) -> None:
        if self.problem.costly is not None:  # rough groups could leave no open route
            return
        if groups := guess_groups(self.problem, self.whole, self.last_huber, math.inf):
            rough = Fused(self.whole, groups)
            rough.settle(self.last_huber)
            potentials = rough.descent.potentials[groups.joined]
            self.whole = Fista(
                self.whole.level, rough.plan(), potentials, rough.descent.huber, self.whole.tol
            )

    def _is_close(self) -> bool:
        """Whether the estimated gap is small enough. If smoothing is in the way, deal with it."""
        whole = self.whole
        allowed = whole.tol * whole.value
        bound = whole.value - whole.smoothing_error - whole.residual
        if self._value() - bound <= allowed:
            return True
        if whole.huber > self.last_huber or whole.residual > TRIAL_SHARE * allowed:
            return False
        if not self.guessed:
            self.guessed = True
            if groups := guess_groups(self.problem, whole, whole.huber, WIDEST_GROUP):
                fused = Fused(whole, groups)
                fused.lower(bound + allowed)
                self.fused = fused if fused.value < self._value() else self.fused
        gap = self._value() - bound
        if gap > allowed and (lost := gap - whole.residual) > (1 - RESIDUAL_SHARE) * allowed:
            self.last_huber *= min(max(math.sqrt(max(allowed, 0) / (2 * lost)), 0.4), 0.8)
            self.guessed = False
        return gap <= allowed

    def _value(self) -> float:
        """Of the best plan at hand. The whole one's estimate holds only once it has settled."""
        return min(self.whole.value, self.fused.value if self.fused else math.inf)

    def witness(self) -> SmoothedPlan:
        whole = self.whole
        return SmoothedPlan(whole.ahead, whole.huber, whole.potentials[: len(whole.plan)])

    def primal(self) -> tuple[Array, tuple[Array, Array]]:
        descent, plan, masks = self.whole, self.whole.plan, []
        if self.fused and self.fused.value <= self.whole.value:
            descent, plan = self.fused.descent, self.fused.plan()
        huber = min(descent.huber, self.last_huber)
        norms = typical_norms(descent.level, descent.plan)
        for side, rows, norm in zip(self.problem.sides, (plan, plan.T), norms, strict=True):
            graph = side.graph
            labels = cover(rows, None, huber * norm, len(rows))[0] if len(graph) else graph.heads
            masks.append(labels[graph.heads] == labels[graph.tails])
        return plan, (masks[0], masks[1])

    def adapt(self, gap: float, stalled: bool) -> bool:
        whole = self.whole
        estimate = self._value() - (whole.value - whole.smoothing_error - whole.residual)
        if estimate <= whole.tol * whole.value:  # it was too hopeful
            whole.tol *= 0.7
            self.fused, self.guessed = None, False
        self.lost |= stalled and gap > FAILED_GAP
        return not (stalled or self.lost) and self.last_huber >= LEAST_HUBER

    def saved(self) -> Start:
        potentials = self.whole.potentials * (not self.lost)
        u, v = np.split(potentials, [self.problem.shape[0]])
        return {"plan": self.whole.plan, "u": u, "v": v, "step": self.whole.longest}
