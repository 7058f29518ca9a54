"""From validated inputs to a certified solution: choose a method, and run it."""

from __future__ import annotations

import warnings
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks.arrays import Array, Output
from .._checks.options import Options
from .._machine.threads import BlasLimit, Team
from . import warmstart
from .certificate import row_costs
from .choice import choose
from .inputs import Inputs
from .loop import Run
from .methods.accelerated import Accelerated, in_halves, moderate
from .methods.base import Size, Solver
from .problem import Problem, normalise
from .rounding import require_feasible
from .small import Small

# Problems of a batch that are normalised before the threads take them.
BATCH_CHUNK = 64


@dataclass(frozen=True)
class Solution:
    plan: Array
    log: dict[str, Any]

    def converted_log(self, out: Output) -> dict[str, Any]:
        numbers = ("value", "cost", "lower_bound", "floor", "u", "v")
        return {**self.log, **{key: out(self.log[key]) for key in numbers}}


def status(converged: bool) -> str:
    """In the words of ``OTResult``."""
    return "Converged" if converged else "Maximum number of iterations reached"


def solve(
    inputs: Inputs, reg: float, options: Options, start: Any = None, *, resumable: bool = True
) -> Solution:
    """Only a `resumable` solve keeps the solver's state, as the log's warm start."""
    problem, phases = _prepare(inputs, reg, options, plans=0, resumed=start is not None)
    if start is not None:
        start = warmstart.checked_copy(start, problem.shape)
    with problem.team.at_work(), BlasLimit(options.threads):
        run = Run(problem, options)
        solver = _run(run, phases, start)
        found = _report(run, solver)
    if resumable:
        found.log["warmstart"] = warmstart.pack(problem, solver)
    _warn_if_short([found], options)
    return found


def solve_each(
    problems: list[Inputs], reg: float, options: Options, workers: int
) -> list[Solution]:
    """What `solve` gives for each. Only the iterations are threaded: the rest holds the GIL."""

    def finish(run: Run, phases: list[type[Solver]]) -> Solution:
        with run.problem.team.at_work():
            return _report(run, _run(run, phases, None))

    found: list[Solution] = []
    pool = ThreadPoolExecutor(workers)
    try:
        for first in range(0, len(problems), BATCH_CHUNK):
            runs, choices = [], []
            for inputs in problems[first : first + BATCH_CHUNK]:
                own = replace(options, rng=deepcopy(options.rng))
                problem, phases = _prepare(inputs, reg, own, plans=len(problems))
                runs.append(Run(problem, own))
                choices.append(phases)
            with BlasLimit(options.threads):
                found += pool.map(finish, runs, choices)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    _warn_if_short(found, options)
    return found


def _run(run: Run, phases: list[type[Solver]], start: dict[str, Any] | None) -> Solver | Small:
    if start is not None:
        return run.through(phases, start, first_check=0)
    if not (phases == [Accelerated] and Small.suits(run.problem, run.options)):
        return run.through(phases, None, first_check=None)
    small = Small(run.problem, run.options)
    if small.finish(run):
        return small
    return run.through(phases, warmstart.pack(run.problem, small), first_check=None)


def solve_path(inputs: Inputs, regs: Array, options: Options) -> list[Solution]:
    """Solve from the weakest `reg` to the strongest; return them in the order given."""
    strongest = float(regs.max())
    whole, phases = _prepare(inputs, strongest, options, plans=len(regs))
    solutions: dict[int, Solution] = {}
    solver, effort = None, None
    with whole.team.at_work(), BlasLimit(options.threads):
        for index in np.argsort(regs, kind="stable").tolist():
            run = Run(whole.weakened(regs[index] / strongest if strongest else 0), options)
            if solver and solver.retarget(run.problem):
                run.iterate(solver, effort or solver.first_check)
                effort = None if isinstance(solver, Accelerated) else run.effort()
            else:
                start = solver and {**solver.state(), "method": None}
                solver = run.through(phases, start, first_check=None)
            solutions[index] = _report(run, solver)
            solutions[index].log["reg"] = float(regs[index])
    ordered = [solutions[index] for index in range(len(regs))]
    _warn_if_short(ordered, options)
    return ordered


def _prepare(
    inputs: Inputs, reg: float, options: Options, plans: int, resumed: bool = False
) -> tuple[Problem, list[type[Solver]]]:
    """Check that the solve fits in memory, beside `plans` finished plans, and normalise it."""
    m, n = inputs.M.shape
    size = Size(m, n, inputs.R.count * (reg > 0), inputs.S.count * (reg > 0), options.tol)
    converted = not (inputs.M.dtype == np.float64 and inputs.M.flags.c_contiguous)
    extra = 8 * size.cells * (plans + converted)
    phases = choose(size, options.method, extra)
    problem = normalise(inputs, reg, Team(options.threads, size.cells + size.edge_entries))
    if in_halves(size) and (resumed or not moderate(problem)):
        phases = choose(replace(size, halves=False), options.method, extra)
    require_feasible(problem)
    return problem, phases


def _report(run: Run, solver: Solver | Small) -> Solution:
    """Bring a finished run back to the user's units."""
    problem, best = run.problem, run.best
    if best.value == np.inf:
        raise FloatingPointError("the solver found no finite plan; rescale M, reg or reg_m")
    plan = best.plan
    if problem.mass != 1:
        plan *= problem.mass
    log = {
        "value": problem.user_value(best.value),
        "cost": float(row_costs(problem, plan, reduced=False).sum()),
        "lower_bound": problem.user_value(min(best.lower_bound, best.value)),
        "floor": problem.floor,
        "gap": best.gap,
        "converged": bool(best.gap <= run.options.tol),
        "niter": run.done,
        "method": solver.name,
        "u": problem.rows.offsets + problem.scale * best.u,
        "v": problem.columns.offsets + problem.scale * best.v,
        "gaps": run.gaps,
        "checks": run.checks,
    }
    return Solution(plan, log)


def _warn_if_short(solutions: list[Solution], options: Options) -> None:
    gap = max(found.log["gap"] for found in solutions)
    if gap > options.tol and options.warn:
        warnings.warn(
            f"SON transport stopped after {options.max_iter} iterations and did not converge: "
            f"the gap is {gap:.2e}, above {options.tol:g}. Raise numItermax (max_iter) or "
            "the tolerance.",
            UserWarning,
            stacklevel=4,
        )
