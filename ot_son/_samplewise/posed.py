"""From two domains to the SON problem that `SONTransport` and `solve_sample` solve."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks.domains import Domains
from .._checks.labels import HOW_TO_MARK
from .._checks.options import Options, relaxation
from .._checks.warning import warn
from .._machine.threads import thread_limit
from .._solver import solve as solver
from .._solver.inputs import Inputs
from .._solver.method import Size
from .._solver.warmstart import Initial
from .costs import CostOptions, centre_cheapest, interaction, measure_costs, penalise_mismatches
from .penalty import PenaltyOptions
from .support import Support


def strictness(reg_m: Any) -> tuple[float, float]:
    """The estimator's `reg_m` on each side. A single number relaxes only the source."""
    source, target = relaxation(reg_m)
    return source, target if np.ndim(reg_m) else math.inf


@contextmanager
def _pointing_to_classes() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        advice = "With source labels, SONClassTransport needs only linear memory."
        raise MemoryError(f"{error} {advice}") from None


class Posed:
    """`costs`, `R` and `S` cover all the samples; `cells` and `penalty` those that have mass."""

    def __init__(
        self, domains: Domains, support: Support, measure: CostOptions, wanted: PenaltyOptions,
        reg_m: Any, options: Options,
    ) -> None:  # fmt: skip
        if domains.classes and domains.target_only:
            warn(
                f"yt has a class that ys lacks: {domains.target_only[0]!r}. Every source pays "
                f"limit_max to reach its samples. {HOW_TO_MARK}"
            )
        self.support, self.wanted, self.options, live = support, wanted, options, support.live
        # Refuse before building costs or graphs, from the fewest edges that they can have.
        m, n = len(live.source), len(live.target)
        size = Size(m, n, wanted.fewest_edges(0, m), wanted.fewest_edges(1, n), options.tol)
        with _pointing_to_classes():
            solver.choose(size, options.method, extra=8 * m * n)
        with thread_limit(options.threads):
            measured = measure_costs(domains, measure, support)
            centred, self.reg = interaction(measured, support)
            self.penalty = wanted.penalty(live, centred)
            del centred
        self.R, self.S = map(support.padded_edges, (self.penalty.R, self.penalty.S), (0, 1))
        self.costs, self.divisor, self.reg_m = measured.matrix, measured.divisor, None
        codes = domains.source.codes, domains.target.codes
        self.limit = penalise_mismatches(measured, *codes, measure.limit_max)
        if measure.own is not None:
            self.costs[measure.own == np.inf] = np.inf
        self.cells = support.cells(self.costs)
        if min(sides := strictness(reg_m)) < math.inf:
            if max(sides) < math.inf:
                centre_cheapest(self.cells)
            typical = live.source.masses.mean(), live.target.masses.mean()
            self.reg_m = tuple(self.reg * np.divide(sides, typical))
            # A relaxed marginal would let samples without mass take some.
            self.costs = support.padded_cells(self.cells, np.inf)

    def solved(self, reg_m: Any, initial: Initial | None = None) -> solver.Solution:
        """`reg_m` is in the units of `solve`. `initial` and the result cover all the samples."""
        support, live, penalty = self.support, self.support.live, self.penalty
        if initial and initial.plan is not None:
            initial = initial._replace(plan=support.cells(initial.plan))
        if initial and initial.potentials:
            initial = initial._replace(
                potentials=list(map(np.take, initial.potentials, support.kept))
            )
        masses = live.source.masses, live.target.masses
        inputs = Inputs(*masses, self.cells, penalty.R, penalty.S, reg_m)
        with _pointing_to_classes():
            solution = solver.solve(inputs, self.reg, self.options, initial, resumable=False)
        if solution.empty:
            name = "reg_m" if self.reg_m else "unbalanced"
            raise ValueError(f"{name} is so small that no mass is moved; raise it")
        log = solution.log
        if log["collapsed"] and self.options.warn:
            self.wanted.warn_of_collapse(live.source.codes)
        log["u"], log["v"] = support.padded_potentials(log["u"], log["v"], self.costs)
        return replace(solution, plan=support.padded_cells(solution.plan, 0))
