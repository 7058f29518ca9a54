"""The best plan and the best lower bound so far. It builds both itself, and trusts no method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._machine.devices import on_host
from .._machine.memory import fits
from .._machine.threads import Team
from .._types import Array
from .minima import column_minima, row_minima
from .polish import linear_optimum
from .problem import EPS, Problem
from .rounding import FusedEdges, Rounding
from .witness import Witness, dual_costs, require

# A bound's rounding error is forgiven up to this share. Beyond that it lowers the bound, or huge
# potentials could hide any gap.
FORGIVEN = 1e-12
# A bound that is above a plan's value by more than this share proves a fault.
CONTRADICTION = 1e-8
# The simplex method is quadratic in the longer side, even if the other is short.
POLISHED_SIDE = 20_000
# Bytes a cell for its network, and for the copies of the costs and of the plan.
POLISH_BYTES = 60


class Candidate(NamedTuple):
    plan: Any  # feasible, or None
    value: float  # without the marginals' penalties
    grouped: bool  # whether any fused edges were held equal


class Certificate(ABC):
    """In the problem's units. A subclass makes the passes over the plan's cells, where they are."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.plan: Any = None
        self.value, self.lower_bound, self.rounding = math.inf, 0.0, 16 * EPS
        self.u, self.v = (np.zeros(size) for size in problem.shape)

    @property
    def workers(self) -> int:
        """The threads for the kernels' passes."""
        return 1

    @abstractmethod
    def _dual_costs(self, witness: Witness) -> Any: ...

    @abstractmethod
    def _rounded(self, iterate: Any, fused: FusedEdges | None) -> Candidate: ...

    def polish(self, witness: Witness, tol: float, *, long_run: bool) -> None:  # noqa: B027
        """Improve the bounds by exact transport, if that can be done and is likely to pay."""

    @property
    def gap(self) -> float:
        """``(value - bound) / (value - floor)``, or 0 if the two differ by rounding."""
        if self.value == math.inf:
            return 1.0
        difference = self.value - self.lower_bound
        require(
            difference >= -CONTRADICTION * max(self.lower_bound, 1),
            "The lower bound is above the value of a feasible plan",
        )
        return 0.0 if difference <= self.rounding else difference / self.value

    def offer_dual(self, witness: Witness) -> Any:
        """Try the bound that `witness` gives. Return the costs plus G, or None if they hold NaN."""
        require(witness.potential.shape == self.u.shape, "The potential has a wrong shape")
        costs = self._dual_costs(witness)
        if math.isnan(costs.min()):  # the c-transforms would pass over those cells
            return None
        self._offer_potential(costs, witness.potential)
        return costs

    def _offer_potential(self, costs: Any, guess: Array) -> None:
        """Two c-transforms give ``u + v <= costs``, whatever the `guess` at u."""
        rows, columns = self.problem.rows.marginal, self.problem.columns.marginal
        # A sample that must stay empty puts no ceiling on the other side's potential.
        guess = np.where(rows.empty | ~np.isfinite(guess), -np.inf, guess)
        v = columns.best_potential(column_minima(costs, guess, self.workers))
        empty = columns.empty
        u = rows.best_potential(row_minima(costs, np.where(empty, -np.inf, v), self.workers))
        if empty.any():
            v = columns.best_potential(np.minimum(v, column_minima(costs, u, self.workers)))
        with np.errstate(over="ignore", invalid="ignore"):
            bound = self.problem.dual_value(u, v)
            size = 1 + np.abs(rows.sums(u) * u).sum() + np.abs(columns.sums(v) * v).sum()
            rounding = min(16 * EPS * size, FORGIVEN * max(bound, 1))
            bound -= 16 * EPS * size - rounding
        if self.lower_bound < bound < math.inf:
            self.lower_bound, self.rounding, self.u, self.v = float(bound), float(rounding), u, v

    def offer_plan(self, iterate: Any, fused: FusedEdges | None = None) -> bool:
        """Round `iterate`, with the ends of the `fused` edges made equal. True if any were."""
        problem, (m, n) = self.problem, self.problem.shape
        require(iterate.shape[0] >= m and iterate.shape[1] >= n, "The iterate has a wrong shape")
        edges = [len(problem.rows.graph), len(problem.columns.graph)]
        require(fused is None or list(map(len, fused)) == edges, "The fused edges are miscounted")
        plan, value, grouped = self._rounded(iterate, fused)
        for side, axis in ((problem.rows, 1), (problem.columns, 0)):
            if value < self.value and not side.exact:
                value += side.marginal.penalty(on_host(plan.sum(axis)))
        if value < self.value:
            self.value, self.plan = value, plan
        return grouped


class HostCertificate(Certificate):
    """It works on NumPy's arrays, with the kernels."""

    def __init__(self, problem: Problem, team: Team) -> None:
        super().__init__(problem)
        self.team, self._round = team, Rounding(problem)

    @property
    def workers(self) -> int:
        return self.team.workers

    def _dual_costs(self, witness: Witness) -> Array:
        return dual_costs(self.problem, witness, self.workers)

    def _rounded(self, iterate: Array, fused: FusedEdges | None) -> Candidate:
        evaluator = _kernels.Evaluator(self.problem, fused, self.workers)
        plan = self._round(iterate, fused, evaluator)
        value = math.inf if plan is None else evaluator.objective(plan)
        return Candidate(plan, value, evaluator.group_counts != self.problem.shape)

    def polish(self, witness: Witness, tol: float, *, long_run: bool) -> None:
        if not self._polish_is_due(tol, long_run=long_run):
            return
        costs = self._dual_costs(witness)
        if math.isnan(costs.min()):
            return
        if exact := linear_optimum(self.problem, costs, self.u, self.v):
            self._offer_potential(costs, exact[1])
            self.offer_plan(exact[0])

    def _polish_is_due(self, tol: float, *, long_run: bool) -> bool:
        """Polishing is due if there are no edges, if the run is long, or if the edges are weak.

        Edges are weak if the bounds are further apart than any plan's penalty. Under penalised
        marginals, polishing can only guess the sums, so it waits for a long run with weak edges.
        """
        problem, (m, n) = self.problem, self.problem.shape
        penalised = not (problem.balanced or problem.partial)
        if max(m, n) > POLISHED_SIDE or (penalised and not long_run):
            return False
        if not (problem.has_edges or penalised):
            return True
        if self.gap <= tol:
            return False
        weak = sum(side.most_penalty() for side in problem.sides) < self.value - self.lower_bound
        return (weak or (long_run and not penalised)) and fits(POLISH_BYTES * m * n)
