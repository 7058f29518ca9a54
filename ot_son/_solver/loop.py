"""The outer loop of every method: advance, certify, and stop on the gap."""

from __future__ import annotations

import math

from .._input.options import Options
from .._machine.memory import fits
from .._machine.threads import Team
from .._types import Array
from .certificate import Certificate
from .exact import exact_transport
from .method import Algorithm, Start
from .problem import Problem

# The gap falls about as this power of the iteration count, until checks show the rate.
USUAL_RATE = 2.5
# A check costs about three epochs, so checks are at least this far apart.
SHORTEST_RUN = 5
# A gap that keeps this share of itself while the iteration count doubles has stalled.
STALL = 0.8
# A run this long is close to a linear program, and has cost more than solving one.
POLISH_AFTER = 200
# The simplex method is quadratic in the longer side, even if the other is short.
POLISHED_SIDE = 20_000
# Bytes a cell for its network, and for the copies of the costs and of the plan.
POLISH_BYTES = 60
# The first iterates are not monotone. Under a cap this low a small problem certifies each of them,
# so that a higher cap never gives a worse plan.
SHORT_CAP, SMALL_CELLS = 40, 1 << 16


class Run:
    """One solve: its certificate, the gap at each check, and the iterations of each phase."""

    def __init__(self, problem: Problem, options: Options, team: Team) -> None:
        self.problem, self.options, self.team = problem, options, team
        self.best = Certificate(problem, team)
        self.checks: list[int] = []
        self.gaps: list[float] = []
        self.phases: dict[str, int] = {}
        self.done = 0
        if options.verbose:
            print(f"{'It.':>7}|{'Value':>15}|{'Lower bound':>15}|{'Gap':>10}\n{'-' * 50}")

    def through(
        self, phases: list[type[Algorithm]], start: Start | None, *, check_first: bool = False
    ) -> Algorithm:
        """Run each phase until it gives up, and return the last that ran."""
        for phase in phases:
            method, before = phase(self.problem, self.options, self.team, start), self.done
            finished = self._iterate(method, 0 if check_first else method.first_check)
            self.phases[method.iteration] = self.done - before
            if finished:
                break
            start, check_first = method.saved(), False
        return method

    def _iterate(self, method: Algorithm, length: int) -> bool:
        """Return True at the tolerance or the cap, and False if the method gives up."""
        reacted, first, cap = self.done, len(self.checks), self.options.max_iter
        most = 1 if cap <= SHORT_CAP and math.prod(self.problem.shape) <= SMALL_CELLS else cap
        while True:
            self.done += method.advance(min(length, most, cap - self.done))
            gap = self._certify(method)
            if gap <= self.options.tol or self.done == cap:
                return True
            history = zip(self.checks, self.gaps, strict=True)
            earlier = [old for at, old in history if max(reacted, 20) <= at <= self.done / 2]
            stalled = bool(earlier) and gap > STALL * earlier[-1]
            reacted = self.done if stalled else reacted
            if not method.adapt(gap, stalled):
                return False
            length = self._next_length(first, method.longest_growth)

    def _certify(self, method: Algorithm) -> float:
        problem, best, tol = self.problem, self.best, self.options.tol
        best.offer_dual(*method.dual())
        iterate, fused = method.primal()
        guessed = best.offer_plan(iterate, fused)
        # The fused groups are a guess. When it fails to pay, try the iterate as it is.
        if guessed and best.gap > max(tol, 0.5 * (self.gaps[-1] if self.gaps else 1)):
            best.offer_plan(iterate)
        if problem.balanced and self._polish_is_due():
            self._polish(method.dual()[0])
        self.checks.append(self.done)
        self.gaps.append(best.gap)
        if self.options.verbose:
            value, bound = problem.user_value(best.value), problem.user_value(best.lower_bound)
            print(f"{self.done:7d}|{value:15.8e}|{bound:15.8e}|{best.gap:10.3e}", flush=True)
        return best.gap

    def _polish_is_due(self) -> bool:
        """Without edges, in a long run, or if the bounds are further apart than any penalty."""
        (m, n), sides, best = self.problem.shape, self.problem.sides, self.best
        if max(m, n) > POLISHED_SIDE:
            return False
        if not self.problem.has_edges:
            return True
        if best.gap <= self.options.tol:
            return False
        weak = sum(side.most_penalty() for side in sides) < best.value - best.lower_bound
        return (weak or self.done >= POLISH_AFTER) and fits(POLISH_BYTES * m * n)

    def _polish(self, costs: Array) -> None:
        """Offer the exact plan and potentials for the costs plus G."""
        if exact := exact_transport(self.problem.rows.masses, self.problem.columns.masses, costs):
            self.best.offer_dual(costs, exact[1])
            self.best.offer_plan(exact[0])

    def _next_length(self, first: int, longest: float) -> int:
        """Extrapolate the gap, as a power of the iteration count, to the tolerance."""
        done, gap, rate = self.done, self.gaps[-1], USUAL_RATE
        if len(self.checks) > first + 1 and 0 < self.checks[-2] < done:
            rate = max(math.log(self.gaps[-2] / gap) / math.log(done / self.checks[-2]), 1)
        growth = 1.05 * (gap / max(self.options.tol, 1e-16)) ** (1 / rate)
        most = longest if done < 40 else min(longest, 1.5)
        return max(SHORTEST_RUN, math.ceil(done * (min(max(growth, 1.1), most) - 1)))
