"""A proximal-point method whose subproblem gets a random pass of dual block ascent.

With centre C, edge memories Y (which sum to G) and potentials u and v, the state is the
one matrix ``P = C - step * (M + G - u - v)``. Its positive part is the plan, and its
negative part is the multiplier of ``X >= 0``.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import _kernels
from ..._checks.arrays import Array
from ..._checks.options import Options
from ..certificate import dual_costs
from ..edges import Graph
from ..problem import Problem, Side
from .base import Size, first_dtype
from .schedule import Schedule, schedule
from .step import StepRule
from .sweeps import Sweeps, aligned_zeros, clip, padded

# The plan, the transposed state and the transposed plan.
Buffers = tuple[Array | None, Array, Array | None]


class Lines:
    """The rows, or the columns, with their dual variables."""

    def __init__(self, side: Side, length: int, dtype: Any, order: Schedule | None) -> None:
        self.side, self.schedule = side, order
        self.memory = aligned_zeros((len(side.graph), padded(length)), dtype)
        self.fused = np.zeros(len(side.graph), np.uint8)
        self.potential = np.zeros(len(side.masses))

    def sweep(
        self, state: Array, plan: Array | None, step: float, seed: int | None, workers: int
    ) -> None:
        """Without a `plan` the edges work on the state. Without a `seed` they keep their order."""
        side, moved, scratch = self.side, state if plan is None else plan, None
        if self.schedule:
            if plan is None:
                scratch = aligned_zeros((self.schedule.spans.shape[1], state.shape[1]), state.dtype)
            _kernels.sweep_edges(
                moved, self.memory, side.graph, self.schedule, self.fused, step, seed or 0, workers,
                seed is not None, scratch,
            )  # fmt: skip
        _kernels.project_rows(
            state, plan, side.masses, side.softness, self.potential, step, workers
        )

    def resume(self, saved: dict[str, Any], rescale: float) -> None:
        """Take over saved memories if they belong to the same edges, within the new balls."""
        graph = self.side.graph
        if not graph.is_at(saved["heads"], saved["tails"]):
            return
        self.memory = saved["memory"].astype(self.memory.dtype, copy=False)
        self.fused = saved["fused"]
        clip(self.memory, graph.weights, rescale)

    def saved(self) -> dict[str, Any]:
        graph = self.side.graph
        return {
            "heads": graph.heads,
            "tails": graph.tails,
            "memory": self.memory,
            "fused": self.fused,
        }


class Stochastic(Sweeps):
    first_check = 12

    def __init__(self, problem: Problem, options: Options, start: dict[str, Any] | None) -> None:
        self.problem, self.rng = problem, options.rng
        m, n = problem.shape
        saved = start if start and start["method"] == self.name else None
        dtype = first_dtype(problem)
        if saved and saved["rows"]["memory"].dtype == np.float64:
            dtype = np.float64
        kept = dtype if saved else self._memory_dtype(dtype)
        self.rows, self.columns = self.edge_sets = [
            Lines(side, length, kept, self._schedule(side.graph))
            for side, length in zip(problem.sides, (n, m), strict=True)
        ]
        self.centre = aligned_zeros((padded(m), padded(n)), dtype)
        self.working = aligned_zeros(self.centre.shape, dtype)
        self.working[m:] = self.working[:, n:] = _kernels.CLOSED
        self.rule = StepRule(problem, saved["step"] if saved else None)
        if start:
            self.centre[:m, :n] = start["plan"]
            self.rows.potential, self.columns.potential = start["u"], start["v"]
        else:
            a, b = (masses.astype(dtype) for masses in problem.first_masses())
            np.multiply(a[:, None], b, out=self.centre[:m, :n])
        if saved:
            for lines, key in ((self.rows, "rows"), (self.columns, "columns")):
                lines.resume(saved[key], saved["scale"] / problem.scale)
            self.dual()
        else:
            self.rebuild(problem.reduced_costs())

    def _schedule(self, graph: Graph) -> Schedule | None:
        return schedule(graph, self.problem.team.lanes, self.rng) if len(graph) else None

    def _memory_dtype(self, dtype: Any) -> Any:
        return dtype

    @property
    def step(self) -> float:
        return self.rule.step

    @staticmethod
    def memory(size: Size) -> float:
        m, n = padded(size.m), padded(size.n)
        numbers = size.row_edges * n + size.column_edges * m + 2 * m * n
        # Going to float64 holds one side's memories in both precisions for a moment.
        switch = 4 * max(size.row_edges * n, size.column_edges * m) * (size.itemsize == 8)
        # The best plan and a candidate are float64; a mask comes with them.
        return size.itemsize * numbers + switch + (9 + max(8, 2 * size.itemsize)) * m * n

    def _buffers(self) -> Buffers:
        plan = aligned_zeros(self.working.shape, self.working.dtype)
        state_t = aligned_zeros(plan.shape[::-1], plan.dtype)
        _kernels.positive_part(self.working, plan, self.problem.team.workers)
        return plan, state_t, plan.reshape(state_t.shape)  # the plans are never in use together

    def _sweep(self, buffers: Buffers, seeds: Any, *recentring: Any) -> None:
        """One epoch. `recentring` holds the arguments of `transpose_state` from the centre on."""
        (plan, state_t, plan_t), (centre, *momentum) = buffers, recentring
        with self.problem.team.watched() as workers:
            self.rows.sweep(self.working, plan, self.step, seeds[0], workers)
            _kernels.transpose_state(self.working, state_t, plan_t, None, workers)
            self.columns.sweep(state_t, plan_t, self.step, seeds[1], workers)
            _kernels.transpose_state(state_t, self.working, plan, centre, workers, *momentum)

    def advance(self, iterations: int) -> int:
        buffers = self._buffers()
        for seeds in self.rng.integers(2**63, size=(iterations, 2)).tolist():
            self.epoch += 1
            recentre = self.epoch % self.passes == 0
            self._sweep(buffers, seeds, self.centre if recentre else None)
            if recentre and self.epoch >= self.rule.due:
                self._stretch(self._update_step(), buffers[0])
        return iterations

    def _update_step(self) -> float:
        """Let the rule move its step, and return the ratio."""
        sample = self.rule.rows, slice(self.problem.shape[1])
        centre = self.centre[sample].astype(np.float64)
        slopes = (centre - self.working[sample]) / self.step
        memories = (
            lines.memory[edges].astype(self.centre.dtype)
            for lines, edges in zip((self.rows, self.columns), self.rule.edges, strict=True)
        )
        return self.rule.update(self.epoch, centre, slopes, *memories)

    def _stretch(self, ratio: float, plan: Array | None) -> None:
        """Follow a change of the step."""
        if ratio != 1:
            _kernels.change_step(self.working, self.centre, ratio, self.problem.team.workers)
            if plan is not None:
                _kernels.positive_part(self.working, plan, self.problem.team.workers)

    def rebuild(self, costs: Array) -> None:
        _kernels.rebuild(
            self.working, self.centre, costs, self.rows.potential, self.columns.potential,
            self.step, self.problem.team.workers,
        )  # fmt: skip

    def dual(self) -> tuple[Array, Array]:
        costs = dual_costs(self.problem, self.rows.memory, self.columns.memory)
        self.rebuild(costs)  # sheds the rounding errors that the sweeps have gathered
        return costs, self.rows.potential

    def primal(self) -> tuple[Array, tuple[Array, Array]]:
        return self.centre, (self.rows.fused.view(bool), self.columns.fused.view(bool))

    def _reweigh(self) -> None:
        self.rows.side, self.columns.side = self.problem.sides

    def state(self) -> dict[str, Any]:
        m, n = self.problem.shape
        return {
            "plan": self.centre[:m, :n],
            "u": self.rows.potential,
            "v": self.columns.potential,
            "step": self.rule.step,
            "rows": self.rows.saved(),
            "columns": self.columns.saved(),
        }
