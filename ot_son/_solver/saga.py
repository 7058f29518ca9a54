"""The paper's update: random terms, a memory for each, and just-in-time averaging."""

from __future__ import annotations

import numpy as np

from .. import _kernels
from .._input.options import Options
from .._machine.threads import Team
from .._types import Array
from .method import EDGE_BYTES, OnHost, Size, Start
from .problem import Problem, Side
from .step_size import MovementBalancing, spaced_rows
from .sweeps import padded
from .witness import EdgeDuals

RHO = 0.9
# The largest alpha * K / K_i. The paper's theorem needs it below 2 * (1 - RHO).
ALPHA = 0.1
# Cells updated in one call of the kernel, so that Ctrl-C is seen in good time.
CALL_WORK = 1 << 23


class Terms:
    """The memories of the row terms, or of the column terms."""

    def __init__(self, side: Side, length: int) -> None:
        self.pair_memory = np.zeros((2, len(side.graph), length))
        self.marginal_memory = np.zeros((len(side.masses), length))
        self.potential = np.zeros(len(side.masses))
        self.fused = np.zeros(len(side.graph), np.uint8)
        self.count = side.graph.degrees() + 1.0
        self.scratch = np.zeros(padded(length)), np.full(padded(length), _kernels.CLOSED)

    def edge_duals(self, *, sampled: bool = False) -> Array:
        edges = spaced_rows(*self.pair_memory.shape[1:]) if sampled else slice(None)
        duals = self.pair_memory[0, edges] - self.pair_memory[1, edges]
        duals /= 2
        return duals


class Saga(OnHost):
    name = "saga"
    iteration = "SAGA"
    first_check = 20

    def __init__(self, problem: Problem, options: Options, team: Team, start: Start | None) -> None:
        self.problem = problem
        (m, n), self.rng = problem.shape, np.random.default_rng(options.seed)
        self.rows, self.columns = Terms(problem.rows, n), Terms(problem.columns, m)
        self.plan = np.array(start["plan"], float) if start else np.outer(*problem.first_masses())
        self.total = problem.costs()
        self.closed = np.isinf(self.total)
        self.total[self.closed] = 0
        if start:
            for terms, key in ((self.rows, "u"), (self.columns, "v")):
                terms.potential = start[key]
                terms.marginal_memory -= start[key][:, None]
            self.total -= start["u"][:, None] + start["v"]
        closed = self.closed.view(np.uint8)
        self.sides = (
            _kernels.SagaSide(
                problem.rows, self.rows, self.plan, self.total, closed, self.columns.count
            ),
            _kernels.SagaSide(
                problem.columns, self.columns, self.plan.T, self.total.T, closed.T, self.rows.count
            ),
        )
        self.terms = m + n + len(problem.rows.graph) + len(problem.columns.graph)
        self.alpha = ALPHA * (self.rows.count.min() + self.columns.count.min())
        self.rule = MovementBalancing(problem, {})
        self.epoch = 0

    @staticmethod
    def peak_bytes(size: Size) -> float:
        return 8 * (3 * size.edge_entries + 7.5 * size.cells) + EDGE_BYTES * size.edges

    def advance(self, iterations: int) -> int:
        batch = max(1, CALL_WORK // max(self.problem.shape))
        for _ in range(iterations):
            for first in range(0, self.terms, batch):
                terms = self.rng.integers(self.terms, size=min(batch, self.terms - first))
                _kernels.saga_steps(*self.sides, terms, self.rule.step, RHO, self.alpha)
            self.epoch += 1
            if self.epoch >= self.rule.due:
                rows = spaced_rows(*self.problem.shape)
                # All memories but the marginal terms' sum to M + G.
                reduced = (
                    self.total[rows]
                    - (self.rows.marginal_memory[rows] + self.rows.potential[rows, None])
                    - (self.columns.marginal_memory[:, rows].T + self.columns.potential)
                )
                duals = (terms.edge_duals(sampled=True) for terms in (self.rows, self.columns))
                self.rule.update(self.epoch, self.plan[rows].copy(), reduced, *duals)
        return iterations

    def witness(self) -> EdgeDuals:
        return EdgeDuals(self.rows.edge_duals(), self.columns.edge_duals(), self.rows.potential)

    def primal(self) -> tuple[Array, tuple[Array, Array]]:
        iterate = np.maximum(self.plan, 0)
        iterate[self.closed] = 0
        return iterate, (self.rows.fused.view(bool), self.columns.fused.view(bool))

    def saved(self) -> Start:
        return {
            "plan": self.primal()[0],
            "u": self.rows.potential,
            "v": self.columns.potential,
            "step": self.rule.step,
        }
