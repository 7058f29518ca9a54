"""Small solves, compiled whole and one to a thread: in them, Python would take most of the time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _kernels
from .._checks.arrays import Array
from .._checks.options import Options
from .loop import POLISH_AFTER, SHORT_CAP, SHORTEST_RUN, USUAL_RATE, Run
from .methods.acceleration import momentum
from .methods.base import NARROW_GAP, NARROW_RANGE
from .methods.lines import SUPPORT_SLACK, Lines
from .methods.step import FIRST_STEP
from .methods.stochastic import Stochastic
from .methods.sweeps import aligned_zeros, padded
from .problem import Problem

# Up to this much work an epoch, everything stays in the cache of one core.
MOST_WORK = 1 << 20
FIRST_CHECK = 14
# The step rises to its full size by the tenth epoch, and long steps precede each check.
STEPS, LONG_STEPS = FIRST_STEP * np.minimum(np.arange(1, POLISH_AFTER + 2) / 10, 1) ** 0.4, (2, 4)
MOMENTA = np.array([momentum(epoch) for epoch in range(1, POLISH_AFTER + 1)])


@dataclass(frozen=True)
class StepSchedule:
    """The steps, and when to check. There is an epoch for each of the `momenta`."""

    steps: Array
    momenta: Array
    long_steps: Array
    first_check: int
    tol: float
    seed: int
    shortest_run: int = SHORTEST_RUN
    rate: float = USUAL_RATE
    longest_growth: float = Stochastic.longest_growth
    slack: float = SUPPORT_SLACK


class State:
    """One thread's arrays, large enough for any of the problems."""

    def __init__(self, problems: list[Problem]) -> None:
        m, n = problems[0].shape
        self.rows, self.columns = (
            Lines(max(sides, key=lambda side: len(side.graph)), length, np.float32, None)
            for sides, length in zip(
                zip(*(p.sides for p in problems), strict=True), (n, m), strict=True
            )
        )
        block = aligned_zeros((4 * padded(m), padded(n)), np.float32).reshape(4, padded(m), -1)
        self.centre, self.working, self.last = block[:3]
        self.transposed = block[3].reshape(padded(n), -1)


class Small:
    """Solves problems of one shape. Those that it leaves unfinished need an adaptive step."""

    name = Stochastic.name  # the same iteration, and the same warm start

    @staticmethod
    def suits(problem: Problem, options: Options) -> bool:
        (m, n), (rows, columns) = problem.shape, problem.sides
        entries = len(rows.graph) * n + len(columns.graph) * m
        return (
            options.method == "auto"
            and options.tol >= NARROW_GAP
            and options.max_iter > SHORT_CAP
            and problem.balanced
            and problem.costly is None
            and 0 < entries <= MOST_WORK - 8 * m * n
            and all(
                side.masses.min() * NARROW_RANGE > 1 and side.graph.heaviest < NARROW_RANGE
                for side in problem.sides
            )
        )

    def __init__(self, problems: list[Problem], options: Options, workers: int = 1) -> None:
        self.problems, count, (m, n) = problems, len(problems), problems[0].shape
        self.states = [State(problems) for _ in range(min(workers, count))]
        self.plans, self.potentials = np.zeros((count, m, n)), np.zeros((count, m + n))
        self.history = np.zeros((count, POLISH_AFTER // SHORTEST_RUN + 2, 4))
        self.checks = np.zeros(count, np.int64)
        schedule = StepSchedule(
            STEPS, MOMENTA[: options.max_iter], np.array(LONG_STEPS, float), FIRST_CHECK,
            options.tol, int(options.rng.integers(2, 2**63)),
        )  # fmt: skip
        _kernels.solve_small(problems, schedule, self.states, self)

    def report(self, k: int, run: Run) -> bool:
        """Bring `run` to where problem k ended. Return whether that is its end."""
        best, m = run.best, run.problem.shape[0]
        best.plan, best.u, best.v = self.plans[k], self.potentials[k, :m], self.potentials[k, m:]
        for done, value, bound, gap in self.history[k, : self.checks[k]].tolist():
            run.done, best.value, best.lower_bound, best.gap = int(done), value, bound, gap
            run.record()
        return best.gap <= run.options.tol or run.done == run.options.max_iter

    def state(self) -> dict[str, Any]:
        """Of a single problem."""
        (problem,), (own,) = self.problems, self.states
        return {
            "plan": own.last[: problem.shape[0], : problem.shape[1]],
            "u": own.rows.potential,
            "v": own.columns.potential,
            "step": FIRST_STEP * _kernels.unit_step(problem),
            "rows": own.rows.saved(),
            "columns": own.columns.saved(),
        }
