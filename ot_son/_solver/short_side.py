"""The proximal-point method for a plan with one short side, which has no edges.

Each sample of the long side is a row of the matrices here, whichever way the plan lies, and fills
a register or a few. Nothing is transposed: the short side's marginal is met across those rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _kernels
from .._geometry.graphs import Graph
from .._input.options import Options
from .._machine.threads import Team
from .._types import Array
from .method import EDGE_BYTES, Size, Start
from .problem import Problem
from .step_size import MovementBalancing, spaced_rows
from .sweeps import Edges, Sweeps, aligned_copy, aligned_zeros, padded, resumed_dtype, stable_order
from .witness import ListedDuals

# The long side must be this many times the short one.
LEAST_ASPECT = 8
# The rows are cut into this many blocks for the threads: a power of two.
BLOCKS = 16
# Edges are swept by their first row, which keeps the rows in the cache. In exactly that order an
# edge waits for the one before, and the sweep converges far more slowly. So each edge's place is
# drawn among this many rows.
JITTER = 512
# Both marginals are met exactly, so little but its edges holds a row back. The first step is this
# many times the usual, over the weight of a row's edges where that is above 1.
BOOST = 8
# An epoch has at most this many projections of the rows. They end once the short side's residual
# would cost this share of the tolerance.
NEWTON_ROUNDS, RESIDUAL_SHARE = 4, 1e-4


class BlockedEdges(Edges):
    """Round r takes the edges between each block b and block ``b ^ r``, so that the pairs of blocks
    of a round can be swept at once. `spans[r, b]` bounds those edges."""

    def __init__(self, graph: Graph, length: int, dtype: Any, blocks: int, seed: int) -> None:
        block = (np.arange(graph.size, dtype=np.int64) * blocks // graph.size).astype(np.int16)
        first, second = block[graph.heads], block[graph.tails]
        pairs = (first ^ second) * blocks + first
        ends = np.cumsum(np.bincount(pairs, minlength=blocks**2))
        self.spans = np.c_[np.r_[0, ends[:-1]], ends].reshape(blocks, blocks, 2).astype(np.int64)
        places = graph.heads + np.random.default_rng(seed).integers(JITTER, size=len(pairs))
        order = stable_order(places, graph.size + JITTER)
        order = order[np.argsort(pairs[order], kind="stable")].astype(np.int64)
        super().__init__(graph, length, dtype, order)
        self.heads, self.tails = (e.astype(np.int32)[order] for e in (graph.heads, graph.tails))
        self.radii = graph.weights[order]


class ShortSide(Sweeps):
    iteration = "proximal point, short side"
    first_check, longest_growth = 15, 1.5

    @staticmethod
    def suits(size: Size) -> bool:
        length, count = sorted((size.m, size.n))
        short = length <= _kernels.LONGEST_SHORT_ROW and LEAST_ASPECT * length <= count < 2**31
        return short and length not in size.linked_sides

    @staticmethod
    def peak_bytes(size: Size) -> float:
        length, count = sorted((size.m, size.n))
        iterates = size.itemsize * (size.edges + 3 * count) * padded(length)
        return iterates + 33 * size.cells + EDGE_BYTES * size.edges

    def __init__(self, problem: Problem, options: Options, team: Team, start: Start | None) -> None:
        self.problem, self.team, start = problem, team, start or {}
        self.transposed = problem.shape[1] > problem.shape[0]
        self.long, self.short = self._pair(*problem.sides)
        count, self.length = self._pair(*problem.shape)
        dtype, blocks = resumed_dtype(problem, start), BLOCKS if team.lanes > 1 else 1
        self.edges = BlockedEdges(self.long.graph, self.length, dtype, blocks, options.seed)
        self.edge_sets, width = [self.edges], padded(self.length)
        self.centre, self.state = (aligned_zeros((count, width), dtype) for _ in range(2))
        self.state[:, self.length :] = _kernels.CLOSED
        self.shifts, self.tol = np.zeros(self.length), options.tol
        self.rule = MovementBalancing(problem, start)
        if "rows" in start:
            self.edges.resume(self._pair(start["rows"], start["columns"])[0])
        else:
            degree = 2 * self.long.graph.weights.sum() / count
            self.rule.step *= max(BOOST / max(degree, 1), 1)
        plan = start["plan"] if start else np.outer(*problem.first_masses())
        self.centre[:, : self.length] = self._oriented(plan)
        self.plan = aligned_copy(self.centre, dtype)
        potentials = (start["u"], start["v"]) if start else map(np.zeros, problem.shape)
        self.long_potential, self.short_potential = self._pair(*potentials)
        resumed = "rows" in start
        self.refresh(self.dual_costs() if resumed else problem.costs(team.workers))

    def _pair(self, first: Any, second: Any) -> tuple[Any, Any]:
        """From (rows, columns) to (the long side, the short side), or back."""
        return (second, first) if self.transposed else (first, second)

    def _oriented(self, matrix: Array) -> Array:
        """From the plan's orientation to that of the matrices here, or back."""
        return np.ascontiguousarray(matrix.T if self.transposed else matrix)

    def advance(self, iterations: int) -> int:
        for _ in range(iterations):
            self.epoch += 1
            self.problem.translate(*self._pair(self.long_potential, self.short_potential))
            with self.team.watched() as workers:
                _kernels.short_edges(self.state, self.edges, self.rule.step, workers)
                self._meet_marginals(workers)
                _kernels.extrapolate(self.state, self.centre, self.plan, 0, 1, workers)
            if self.epoch >= self.rule.due:
                self._change_step()
        return iterations

    def _meet_marginals(self, workers: int) -> None:
        """Newton's method on the short side's potential, with each row projected exactly.

        Only rows with several cells of mass answer a small shift. Projecting the two sides in
        turn would take all to answer, and so move the potential far too little.
        """
        step, long, short, k = self.rule.step, self.long, self.short.marginal, self.length
        (count, width), allowed = self.state.shape, RESIDUAL_SHARE * self.tol
        shifts = np.zeros((1, width), self.state.dtype)
        for _ in range(NEWTON_ROUNDS):
            shifts[0, :k], blocks = self.shifts, np.zeros((len(self.edges.spans), width + 1, width))
            _kernels.short_rows(
                self.state, shifts, long.masses, long.marginal.softness, self.long_potential, step,
                blocks, workers,
            )  # fmt: skip
            self.short_potential += shifts[0, :k] / step
            sums = blocks.sum(axis=0)[: k + 1, :k]
            residual = short.sums(self.short_potential) - sums[0]
            # Levenberg and Marquardt's damping holds a shift to about a row's mean mass.
            damping = short.softness / step + count * np.abs(residual).max() + 0.1
            self.shifts = np.linalg.solve(sums[1:] + damping * np.eye(k), residual)
            if np.abs(residual).sum() < allowed or residual @ residual < short.softness * allowed:
                break

    def _change_step(self) -> None:
        rows, edges = (
            (spaced_rows(len(array), self.length), slice(self.length))
            for array in (self.centre, self.edges.edge_duals)
        )
        centre = self.centre[rows].astype(np.float64)
        reduced_costs = (centre - self.state[rows]) / self.rule.step
        duals = self._pair(self.edges.edge_duals[edges].copy(), np.zeros(0))
        if (ratio := self.rule.update(self.epoch, centre, reduced_costs, *duals)) != 1:
            _kernels.change_step(self.state, self.centre, ratio, self.team.workers)

    def witness(self) -> ListedDuals:
        u, _ = self._pair(self.long_potential, self.short_potential)
        return ListedDuals(int(self.transposed), self.edges.edge_duals, self.edges.order, u)

    def refresh(self, costs: Array) -> None:
        _kernels.rebuild(
            self.state, self.centre, self._oriented(costs), self.long_potential,
            self.short_potential, self.rule.step, self.team.workers,
        )  # fmt: skip

    def primal(self) -> tuple[Array, tuple[Array, Array]]:
        fused = self.edges.in_graph_order(self.edges.fused).view(bool)
        return self._oriented(self.plan[:, : self.length]), self._pair(fused, np.zeros(0, bool))

    def saved(self) -> Start:
        u, v = self._pair(self.long_potential, self.short_potential)
        none = Edges(self.short.graph, len(self.centre), self.centre.dtype)
        rows, columns = self._pair(self.edges.saved(), none.saved())
        state = {"plan": self.primal()[0], "u": u, "v": v, "step": self.rule.step}
        return state | {"rows": rows, "columns": columns}
