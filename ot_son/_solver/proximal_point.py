"""The proximal-point method (Rockafellar 1976), whose subproblem gets one epoch of dual block
coordinate ascent: the edges in a random order, then the marginal, for the rows and the columns.

It starts with momentum, under `ResidualBalancing`. Nothing proves that this converges, so if the
gap stalls or the run is long it goes on without, under `MovementBalancing`.
"""

from __future__ import annotations

import numpy as np

from .. import _kernels
from .._input.options import Options
from .._machine.memory import fits, require_memory
from .._machine.threads import Team
from .._types import Array
from .coarse import CoarseCorrection
from .marginals import Exact, Quadratic
from .method import EDGE_BYTES, FLOAT32_GAP, Size, Start, weights_suit_float16
from .momentum import MOMENTUM_EPOCHS, SAMPLE, WithMomentum
from .problem import Problem
from .step_size import MovementBalancing, ResidualBalancing, Residuals, momentum, spaced_rows
from .sweeps import (
    SideDuals,
    Sweeps,
    aligned_copy,
    aligned_zeros,
    padded,
    resumed_dtype,
    schedule,
    step_both_potentials,
)
from .witness import EdgeDuals

# Up to this much work an epoch, everything stays in the cache of one core.
MOST_WORK = 1 << 20
# A problem that needs more epochs than this needs an adaptive step.
MOST_EPOCHS = 200
# Multiples of the first step of `MovementBalancing`, which they reach in the tenth epoch.
RAMP = np.minimum(np.arange(1, MOST_EPOCHS + 2) / 10, 1) ** 0.4
MOMENTA = np.array([momentum(epoch) for epoch in range(1, MOST_EPOCHS + 1)])


def _suits_float16(size: Size) -> bool:
    return size.suits_float16 and _kernels.has_float16()


class ProximalPoint(Sweeps, WithMomentum):
    iteration = "proximal point"
    edge_sets: list[SideDuals]

    @staticmethod
    def peak_bytes(size: Size) -> float:
        m, n = padded(size.m), padded(size.n)
        duals = size.row_edges * n, size.column_edges * m
        iterates = size.itemsize * (sum(duals) + 3 * m * n)
        iterates -= 2 * size.edge_entries * _suits_float16(size)
        # Going to float64 holds one side's duals in both precisions for a moment.
        switch = 4 * max(duals) * (size.itemsize == 8)
        # The best plan and a candidate are float64; a mask comes with them.
        return iterates + switch + 17 * m * n + EDGE_BYTES * size.edges

    def __init__(self, problem: Problem, options: Options, team: Team, start: Start | None) -> None:
        self.problem, self.team, start = problem, team, start or {}
        self.rng = np.random.default_rng(options.seed)
        (m, n), resumed = problem.shape, "rows" in start
        dtype = dual_dtype = resumed_dtype(problem, start)
        size = Size(m, n, len(problem.rows.graph), len(problem.columns.graph), options.tol)
        if _suits_float16(size):
            dual_dtype = (
                np.float16 if weights_suit_float16(problem) and dtype == np.float32 else dtype
            )
            more = (np.dtype(dual_dtype).itemsize - 2) * size.edge_entries
            task = f"This {m} x {n} problem with {size.edges} edges"
            require_memory(self.peak_bytes(size) + more, task, "Use sparser R and S.")
        self.rows, self.columns = self.edge_sets = [
            SideDuals(side, length, dual_dtype, schedule(side.graph, team.lanes, self.rng))
            for side, length in zip(problem.sides, (n, m), strict=True)
        ]
        shape = padded(m), padded(n)
        self.plan, self.centre, self.state = (aligned_zeros(shape, dtype) for _ in range(3))
        self.state[m:] = self.state[:, n:] = _kernels.CLOSED
        if start:
            self.plan[:m, :n] = start["plan"]
            self.rows.potential, self.columns.potential = start["u"], start["v"]
        else:
            a, b = (masses.astype(dtype) for masses in problem.first_masses())
            np.multiply(a[:, None], b, out=self.plan[:m, :n])
        if resumed:
            self.rows.resume(start["rows"])
            self.columns.resume(start["columns"])
        self.rule = MovementBalancing(problem, start)
        self.balancing: ResidualBalancing | None = ResidualBalancing(options.tol)
        self.correction = CoarseCorrection(problem, options.tol)
        self._restart()
        self.refresh(self.dual_costs() if resumed else problem.costs(team.workers))

    def _restart(self) -> None:
        """Put the centre at the plan. The state must then be rebuilt."""
        self.centre[...] = self.plan
        self.step = self.rule.step * (self.balancing.factor if self.balancing else 1)

    def advance(self, iterations: int) -> int:
        checked = self.epoch
        transposed = aligned_zeros(self.state.shape[::-1], self.state.dtype)
        if self.balancing:
            self._run(self.balancing, self.rule.step, transposed, checked + iterations)
            return self.epoch - checked
        for _ in range(iterations):
            self._epoch(transposed, 0, self.rule.step, shuffled=True)
            if self.epoch >= self.rule.due:
                self._update_rule()
        return iterations

    def _corrected(self, residuals: Residuals, value: float) -> bool:
        correction, epoch = self.correction, self.epoch
        if not (self.balancing and correction.is_due(epoch, residuals.fused, value)):
            return False
        if not correction.apply(epoch, self.plan, self.edge_sets, self.team.workers):
            return False
        self.balancing.after_correction()
        self._restart()  # the check rebuilds the state
        return True

    def _epoch(self, transposed: Array, beta: float, next_step: float, *, shuffled: bool) -> None:
        seeds = self.rng.integers(2**63, size=2).tolist() if shuffled else (None, None)
        self.problem.translate(self.rows.potential, self.columns.potential)
        with self.team.watched() as workers:
            self.rows.sweep(self.state, transposed, self.step, seeds[0], workers)
            self.columns.sweep(transposed, self.state, self.step, seeds[1], workers)
        if self.balancing and self.balancing.needs_newton:
            step_both_potentials(self.state, self.rows, self.columns, self.step, workers)
        ratio = next_step / self.step
        _kernels.extrapolate(self.state, self.centre, self.plan, beta, ratio, workers)
        self.epoch, self.step = self.epoch + 1, next_step

    def _measure_rows(self, rows: Array) -> tuple[float, Array, Array]:
        (held, least), n = np.empty((2, len(rows))), self.problem.shape[1]
        cells = _kernels.row_residuals(self.state, self.centre, self.plan, rows, n, held, least)
        return cells, held, least

    def _measure_edges(self, transposed: Array) -> Array:
        workers = self.team.workers
        rows, columns = (
            _kernels.edge_residuals(x, side.edge_duals, side.graph, side.fused, SAMPLE, workers)
            for x, side in zip((self.plan, transposed), self.edge_sets, strict=True)
        )
        return np.add(rows, columns)

    def _update_rule(self) -> None:
        sample = spaced_rows(*self.problem.shape), slice(self.problem.shape[1])
        centre = self.centre[sample].astype(np.float64)
        reduced_costs = (centre - self.state[sample]) / self.step
        duals = (side.edge_duals for side in self.edge_sets)
        sampled = (Y[spaced_rows(*Y.shape)].astype(self.centre.dtype) for Y in duals)
        self.rule.update(self.epoch, centre, reduced_costs, *sampled)

    def witness(self) -> EdgeDuals:
        return EdgeDuals(self.rows.edge_duals, self.columns.edge_duals, self.rows.potential)

    def refresh(self, costs: Array) -> None:
        """Rebuild the state, which sheds the sweeps' rounding errors."""
        _kernels.rebuild(
            self.state, self.centre, costs, self.rows.potential, self.columns.potential,
            self.step, self.team.workers,
        )  # fmt: skip

    def primal(self) -> tuple[Array, tuple[Array, Array]]:
        return self.plan, (self.rows.fused.view(bool), self.columns.fused.view(bool))

    def adapt(self, gap: float, stalled: bool) -> bool:
        if self.balancing is None:
            return super().adapt(gap, stalled)
        self.balancing.after_check(self.epoch, gap)
        if stalled or self.epoch > MOMENTUM_EPOCHS:
            for side in self.edge_sets:
                if side.edge_duals.dtype == np.float16 and fits(2 * side.edge_duals.nbytes):
                    side.edge_duals = aligned_copy(side.edge_duals, np.float32)
            self.balancing = None
            self._restart()
            self.refresh(self.dual_costs())
        return super().adapt(gap, False) if gap < FLOAT32_GAP else True

    def saved(self) -> Start:
        m, n = self.problem.shape
        return {
            "plan": self.plan[:m, :n],
            "u": self.rows.potential,
            "v": self.columns.potential,
            "step": self.rule.step,
            "rows": self.rows.saved(),
            "columns": self.columns.saved(),
        }


class Small(ProximalPoint):
    """The form for a small problem, where Python would take most of an epoch.

    All the epochs between two checks are one kernel call, so their steps follow a fixed schedule.
    """

    iteration = "proximal point, fixed steps"
    takes = Exact, Quadratic
    first_check = 14

    @staticmethod
    def suits(size: Size) -> bool:
        return size.tol >= FLOAT32_GAP and size.edge_entries + 8 * size.cells <= MOST_WORK

    def advance(self, iterations: int) -> int:
        first, last = self.epoch, min(self.epoch + iterations, MOST_EPOCHS)
        steps = self.rule.step * RAMP[first : last + 1]
        if last - first > 2:
            steps[-3:-1] *= 2, 4  # the long steps before a check
        steps[0], seed = self.step, None if first else int(self.rng.integers(2**63))
        self.problem.translate(self.rows.potential, self.columns.potential)
        transposed = aligned_zeros(self.state.shape[::-1], self.state.dtype)
        _kernels.run_epochs(self, transposed, steps, MOMENTA[first:last], seed)
        self.epoch, self.step = last, steps[-1]
        return last - first

    def adapt(self, gap: float, stalled: bool) -> bool:
        return not stalled and self.epoch < MOST_EPOCHS
