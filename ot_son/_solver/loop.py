"""The outer loop of every method: advance, certify, and stop on the gap.

It only passes things from an `Algorithm` to a `Certificate`, and never looks at an array.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from .._input.options import Options
from .certificate import Certificate
from .method import Algorithm, Start

# The gap falls about as this power of the iteration count, until checks show the rate.
USUAL_RATE = 2.5
# A check costs about three epochs, so checks are at least this far apart.
SHORTEST_RUN = 5
# A gap that keeps this share of itself while the iteration count doubles has stalled.
STALL = 0.8
# A run this long is close to a linear program, and has cost more than solving one.
POLISH_AFTER = 200
# The first iterates are not monotone. Under a cap this low a small problem certifies each of them,
# so that a higher cap never gives a worse plan.
SHORT_CAP, SMALL_CELLS = 40, 1 << 16

Phase = Callable[[Start | None], Algorithm]


class Run:
    """One solve: its certificate, the gap at each check, and the iterations of each phase."""

    def __init__(self, certificate: Certificate, options: Options) -> None:
        self.best, self.options = certificate, options
        self.checks: list[int] = []
        self.gaps: list[float] = []
        self.phases: dict[str, int] = {}
        self.done, self.finished = 0, False
        if options.verbose:
            print(f"{'It.':>7}|{'Value':>15}|{'Lower bound':>15}|{'Gap':>10}\n{'-' * 50}")

    def through(
        self, phases: Sequence[Phase], start: Start | None, *, check_first: bool = False
    ) -> Algorithm:
        """Run each phase until it gives up, and return the last that ran."""
        for phase in phases:
            method, before = phase(start), self.done
            self.finished = self._iterate(method, 0 if check_first else method.first_check)
            self.phases[method.iteration] = self.done - before
            if self.finished:
                break
            start, check_first = method.saved(), False
        return method

    def _iterate(self, method: Algorithm, length: int) -> bool:
        """Return True at the tolerance or the cap, and False if the method gives up."""
        reacted, first, cap = self.done, len(self.checks), self.options.max_iter
        most = 1 if cap <= SHORT_CAP and math.prod(self.best.problem.shape) <= SMALL_CELLS else cap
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
        problem, best, tol = self.best.problem, self.best, self.options.tol
        if (costs := best.offer_dual(witness := method.witness())) is not None:
            method.refresh(costs)
        del costs
        iterate, fused = method.primal()
        guessed = best.offer_plan(iterate, fused)
        # The fused groups are a guess. When it fails to pay, try the iterate as it is.
        if guessed and best.gap > max(tol, 0.5 * (self.gaps[-1] if self.gaps else 1)):
            best.offer_plan(iterate)
        best.polish(witness, tol, long_run=self.done >= POLISH_AFTER)
        self.checks.append(self.done)
        self.gaps.append(best.gap)
        if self.options.verbose:
            value, bound = problem.user_value(best.value), problem.user_value(best.lower_bound)
            print(f"{self.done:7d}|{value:15.8e}|{bound:15.8e}|{best.gap:10.3e}", flush=True)
        return best.gap

    def _next_length(self, first: int, longest: float) -> int:
        """Extrapolate the gap, as a power of the iteration count, to the tolerance."""
        done, gap, rate = self.done, self.gaps[-1], USUAL_RATE
        if len(self.checks) > first + 1 and 0 < self.checks[-2] < done:
            rate = max(math.log(self.gaps[-2] / gap) / math.log(done / self.checks[-2]), 1)
        growth = 1.05 * (gap / max(self.options.tol, 1e-16)) ** (1 / rate)
        most = longest if done < 40 else min(longest, 1.5)
        return max(SHORTEST_RUN, math.ceil(done * (min(max(growth, 1.1), most) - 1)))
