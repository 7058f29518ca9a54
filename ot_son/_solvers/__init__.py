"""From validated inputs to a certified solution: choose a method, and run it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array, Output
from .._certificate import row_costs
from .._inputs import Inputs, Options
from .._machine import Team
from .._problem import normalise
from .._rounding import require_feasible
from . import warmstart
from .base import Size
from .choice import choose
from .loop import Run


@dataclass(frozen=True)
class Solution:
    plan: Array
    log: dict[str, Any]

    def converted_log(self, out: Output) -> dict[str, Any]:
        numbers = ("value", "cost", "lower_bound", "floor", "u", "v")
        return {**self.log, **{key: out(self.log[key]) for key in numbers}}


def solve(
    inputs: Inputs, reg: float, options: Options, start: Any = None, *, path: bool = False
) -> Solution:
    """Solve for one `reg`. On a `path`, `start` is ours, and is used up rather than copied."""
    m, n = inputs.M.shape
    size = Size(m, n, inputs.R.count * (reg > 0), inputs.S.count * (reg > 0), options.tol)
    extra = 0 if inputs.M.dtype == np.float64 and inputs.M.flags.c_contiguous else 8 * m * n
    if path and start:
        extra -= warmstart.size(start)
    phases = choose(size, options.method, extra)
    if start is not None and not path:
        start = warmstart.checked_copy(start, (m, n))
    team = Team(options.threads, size.cells + size.edge_entries)
    with team.at_work():
        problem = normalise(inputs, reg, team)
        require_feasible(problem)
        run = Run(problem, options)
        solver = run.through(phases, start, None if path or start is None else 0)
        best = run.best
        if best.value == np.inf:
            raise FloatingPointError("the solver found no finite plan; rescale M, reg or reg_m")
        plan = best.plan
        if problem.mass != 1:
            plan *= problem.mass
        cost = float(row_costs(problem, plan, reduced=False).sum())
    niter, gap = run.done, best.gap
    if gap > options.tol and options.warn:
        warnings.warn(
            f"SON transport stopped after {niter} iterations and did not converge: the gap is "
            f"{gap:.2e}, above {options.tol:g}. Raise numItermax (max_iter) or the tolerance.",
            UserWarning,
            stacklevel=3,
        )
    log = {
        "value": problem.user_value(best.value),
        "cost": cost,
        "lower_bound": problem.user_value(min(best.lower_bound, best.value)),
        "floor": problem.floor,
        "gap": gap,
        "converged": bool(gap <= options.tol),
        "niter": niter,
        "method": solver.name,
        "u": problem.rows.offsets + problem.scale * best.u,
        "v": problem.columns.offsets + problem.scale * best.v,
        "gaps": run.gaps,
        "checks": run.checks,
        "warmstart": warmstart.pack(problem, solver),
    }
    return Solution(plan, log)


def solve_path(inputs: Inputs, regs: Array, options: Options) -> list[Solution]:
    """Solve from the weakest `reg` to the strongest; return them in the order given."""
    solutions: dict[int, Solution] = {}
    start = None
    for index in np.argsort(regs, kind="stable").tolist():
        found = solutions[index] = solve(inputs, float(regs[index]), options, start, path=True)
        start = found.log.pop("warmstart")
        found.log["reg"] = float(regs[index])
    return [solutions[index] for index in range(len(regs))]
