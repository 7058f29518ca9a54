"""Solve for the unsure columns alone, where a few loosely held rows share many linked columns.

A column that prefers the same row as all those near it stays there, and its edges charge nothing.
So they are dropped, and it leaves the solve. That can only lower the optimum, and the plan is
valued on the whole problem, so a wrong guess shows in the gap.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._checks.arrays import Array
from .choice import choose
from .edges import Graph
from .loop import Run
from .methods.base import Size, Solver
from .methods.short import FREE
from .problem import Problem, Side

# Screening pays from this many columns up, while it keeps at most this share of the edges.
LEAST_COLUMNS, MOST_KEPT = 1 << 14, 0.5
# In each attempt, columns keep their edges up to this many edges away from one that may move, or
# that moved in the last.
REACHES = 2, 4, 8
# What is left is solved to this share of the tolerance.
GAP_SHARE = 0.9


def solve_screened(run: Run) -> Solver | None:
    """Return the solver that finished `run`, or None if the whole problem must be solved."""
    problem, options = run.problem, run.options
    graph, masses = problem.columns.graph, problem.columns.masses
    loose = problem.rows.softness > FREE and not len(problem.rows.graph)
    if options.method != "auto" or len(masses) < LEAST_COLUMNS or not loose:
        return None
    if not problem.columns.exact or np.ptp(masses):  # edges between unequal masses always charge
        return None
    preference = Preference(problem)
    for reach in REACHES:
        near = preference.unsure.copy()
        for _ in range(reach):
            touched = near[graph.heads] | near[graph.tails]
            near[graph.heads[touched]] = near[graph.tails[touched]] = True
        kept = np.flatnonzero(preference.differ | near[graph.heads] | near[graph.tails])
        if len(kept) >= MOST_KEPT * len(graph):
            break
        near[graph.heads[kept]] = near[graph.tails[kept]] = True
        columns = np.flatnonzero(near)
        part = preference.part(columns, kept)
        left = options.max_iter - run.done
        own = Run(part, replace(options, tol=GAP_SHARE * options.tol, max_iter=left, verbose=False))
        size = Size(*part.shape, 0, len(kept), own.options.tol)
        solver = own.through(choose(size, options.method), None, None)
        run.done += own.done
        preference.offer(run, columns, own, solver)
        if run.record() <= options.tol or run.done == options.max_iter:
            return solver
        stayed = own.best.plan[preference.rows[columns], np.arange(len(columns))] * len(columns)
        preference.unsure[columns] |= stayed < 1 - options.tol
    return None


class Preference:
    """Each column's cheapest row, and the problem that is left if some columns stay there."""

    def __init__(self, problem: Problem) -> None:
        self.problem, costs = problem, problem.reduced_costs()
        (m, n), few, graph = problem.shape, problem.rows, problem.columns.graph
        self.rows = costs.argmin(axis=0).astype(np.min_scalar_type(m))
        least = costs.min(axis=0)
        costs[self.rows, np.arange(n)] = np.inf
        margins = costs.min(axis=0) - least
        held = np.bincount(self.rows, problem.columns.masses, m)
        self.potential = (few.masses - held) / few.softness  # of the rows, if all columns stay
        self.differ = self.rows[graph.heads] != self.rows[graph.tails]
        weights = math.sqrt(2) * graph.weights[self.differ]
        for ends in (graph.heads, graph.tails):
            margins -= np.bincount(ends[self.differ], weights, n)
        # The least sure column always counts, so that there is a problem to solve.
        self.unsure = margins <= max(2 * np.ptp(self.potential), margins.min())

    def part(self, columns: Array, edges: Array) -> Problem:
        """On those columns and edges, at unit mass. The others' mass prices the rows."""
        problem, count = self.problem, len(columns)
        (m, n), few, many = problem.shape, problem.rows, problem.columns
        M = problem.M.take(columns, axis=1) - few.offsets[:, None] - many.offsets[columns]
        M = M / problem.scale - self.potential[:, None]
        masses, share = np.full(count, 1 / count), many.masses[columns].sum()
        held = np.bincount(self.rows[columns], masses, m)
        places = np.zeros(n, np.int64)
        places[columns] = np.arange(count)
        ends = places[many.graph.heads[edges]], places[many.graph.tails[edges]]
        return Problem(
            M,
            Side(held, few.softness / share, np.zeros(m), few.graph),
            Side(masses, 0, M.min(axis=0), Graph(count, *ends, many.graph.weights[edges])),
            mass=1,
            scale=1,
            floor=0,
            costly=None if problem.costly is None else problem.costly.take(columns, axis=1),
            team=problem.team,
        )

    def offer(self, run: Run, columns: Array, own: Run, solver: Solver) -> None:
        """Complete the bounds of `own`, a run on those columns, and offer them to `run`."""
        masses, values = self.problem.columns.masses, self.problem.reduced_costs()
        offsets = self.potential[:, None] + own.problem.columns.offsets
        values[:, columns] = solver.dual()[0] + offsets
        run.best.offer_dual(values, self.potential + own.best.u)
        values[...] = 0
        values[self.rows, np.arange(len(masses))] = masses
        values[:, columns] = own.best.plan * masses[columns].sum()
        run.best.offer_plan(values)
