"""From validated inputs to a certified solution: choose a method, and run it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _kernels
from .._input.options import Options
from .._machine.devices import is_tensor
from .._machine.threads import thread_limit, threaded_map
from .._types import Array
from . import warmstart
from .batch import Stack, in_problem
from .diagnosis import Solution, is_collapsed, is_empty, warn_if_degenerate, warn_if_short
from .inputs import Inputs
from .loop import Run
from .placement import placed

# The entries of a log that a stack keeps for each problem.
STACKED = (
    "value", "cost", "u", "v", "lower_bound", "gap", "converged", "niter", "method", "collapsed",
)  # fmt: skip


def status(converged: bool) -> str:
    """In the words of ``OTResult``."""
    return "Converged" if converged else "Maximum number of iterations reached"


def solve(
    inputs: Inputs, reg: float, options: Options, start: Any = None, *, resumable: bool = True
) -> Solution:
    """Only a `resumable` solve keeps the method's state, as the log's warm start."""
    place = placed(inputs, reg, options)
    start = None if start is None else warmstart.checked(start, place.problem)
    run, method = place.run(1, start, check_first=start is not None)
    solution = _report(run, place.name, inputs)
    if resumable:
        solution.log["warmstart"] = warmstart.packed(method)
    warn_if_short([solution.log], options)
    return solution


def solve_stack(stack: Stack, reg: float, options: Options) -> list[Solution]:
    """Solve each problem as `solve` would. On the host, the threads share out the problems."""
    quiet = replace(options, warn=False)

    def solve_one(k: int) -> Solution:
        with in_problem(k):
            solution = solve(stack[k], reg, quiet, resumable=False)
        return replace(solution, log={key: solution.log[key] for key in STACKED})

    if options.on_device:  # whose memory holds one solve at a time
        solutions = list(map(solve_one, range(len(stack))))
    else:
        with thread_limit(options.threads):
            solutions = threaded_map(solve_one, range(len(stack)), blas=options.threads)
    warn_if_short([solution.log for solution in solutions], options)
    if numbers := [k for k, own in enumerate(solutions) if own.empty or own.log["collapsed"]]:
        subject = f"In {len(numbers)} of the problems, first in problem {numbers[0]}, the plan"
        warn_if_degenerate(solutions[numbers[0]], reg, options, subject)
    return solutions


def solve_path(inputs: Inputs, regs: Array, options: Options) -> list[Solution]:
    """Solve from the weakest `reg` to the strongest; return them in the order given."""
    strongest = float(regs.max())
    place, solutions, start = placed(inputs, strongest, options, len(regs)), {}, None
    for k in np.argsort(regs, kind="stable").tolist():
        run, method = place.run(regs[k] / strongest if strongest else 0, start, check_first=False)
        start = method.saved()  # the balls only grow, so its duals stay feasible
        del method
        solutions[k] = _report(run, place.name, inputs)
        solutions[k].log["reg"] = float(regs[k])
    warn_if_short([solution.log for solution in solutions.values()], options)
    weakest = solutions[int(regs.argmin())]  # a path may well end in a collapse
    warn_if_degenerate(weakest, float(regs.min()), options, "Even at the least of regs, the plan")
    return [solutions[k] for k in range(len(regs))]


def _report(run: Run, method: str, inputs: Inputs) -> Solution:
    """Bring a finished run back to the user's units."""
    problem, best = run.best.problem, run.best
    if best.value == np.inf:
        raise FloatingPointError("the solver found no finite plan; rescale M, reg or reg_m")
    plan = best.plan
    if problem.mass != 1:
        plan *= problem.mass
    if is_tensor(plan):
        cost = float((plan * problem.M).sum())
    else:
        cost = _kernels.plan_cost(problem.M, plan, best.workers)
    log = {
        "value": problem.user_value(best.value),
        "cost": cost,
        "lower_bound": problem.user_value(min(best.lower_bound, best.value)),
        "floor": problem.floor,
        "gap": best.gap,
        "converged": bool(best.gap <= run.options.tol),
        "niter": run.done,
        "method": method,
        "phases": run.phases,
        "u": problem.rows.offsets + problem.scale * best.u,
        "v": problem.columns.offsets + problem.scale * best.v,
        "gaps": run.gaps,
        "checks": run.checks,
        "collapsed": is_collapsed(plan),
    }
    return Solution(
        plan, log, empty=any(inputs.relaxation.penalised) and is_empty(plan, inputs.a, inputs.b)
    )
