"""From validated inputs to a certified solution: choose a method, and run it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _kernels
from .._input.options import Options
from .._machine.memory import fits, require_memory
from .._machine.threads import Team, blas_limit, thread_limit, threaded_map
from .._types import Array
from . import warmstart
from .batch import Stack, in_problem
from .certificate import require_feasible
from .diagnosis import Solution, is_collapsed, is_empty, warn_if_degenerate, warn_if_short
from .inputs import Inputs
from .loop import Run
from .method import Algorithm, Size
from .problem import Problem, normalise
from .proximal_point import ProximalPoint, Small
from .saga import Saga
from .short_side import ShortSide
from .smoothed import SmoothedGradient

NAMED: dict[str, type[Algorithm]] = {m.name: m for m in (ProximalPoint, SmoothedGradient, Saga)}
# The entries of a log that a stack keeps for each problem.
STACKED = ("value", "cost", "u", "v", "lower_bound", "gap", "converged", "niter", "collapsed")


def status(converged: bool) -> str:
    """In the words of ``OTResult``."""
    return "Converged" if converged else "Maximum number of iterations reached"


def column_graph_bytes(m: int, n: int, edges: int) -> float:
    """The memory of a solve with few rows and a sparse S, to a gap of 1e-3."""
    return ShortSide.peak_bytes(Size(m, n, 0, edges, 1e-3))


def choose(size: Size, name: str, extra: float = 0) -> list[type[Algorithm]]:
    """The phases of the method with that `name`, if they fit in memory beside `extra` bytes.

    "auto" takes the smoothed gradient method if the graphs are dense or nothing else fits, and
    otherwise the proximal-point method, in the form that suits the plan's shape.
    """

    def need(method: type[Algorithm]) -> float:
        return method.peak_bytes(size) + extra

    if name != "auto":
        first = NAMED[name]
    elif size.dense and not Small.suits(size):
        first = SmoothedGradient
    else:
        first = Small if Small.suits(size) else ProximalPoint
        first = ShortSide if ShortSide.suits(size) else first
        first = first if fits(need(first)) else min(first, SmoothedGradient, key=need)
    if not fits(need(first)):
        advice = "Use fewer samples, or sparser R and S (a smaller n_neighbors)"
        if size.itemsize == 8 and first.name == ProximalPoint.name:
            advice += ", or a tolerance of 1e-4, which allows float32"
        if need(lightest := min(NAMED.values(), key=need)) < need(first):
            advice += f'; method="{lightest.name}" needs {need(lightest) / 1e9:.2f} GB'
        task = f'This {size.m} x {size.n} problem with {size.edges} edges (method="{first.name}")'
        require_memory(need(first), task, advice + ".")
    may_give_up = first in (Small, SmoothedGradient)
    return [first, ProximalPoint] if may_give_up and fits(need(ProximalPoint)) else [first]


def solve(
    inputs: Inputs, reg: float, options: Options, start: Any = None, *, resumable: bool = True
) -> Solution:
    """Only a `resumable` solve keeps the method's state, as the log's warm start."""
    problem, phases, team = _prepare(inputs, reg, options, plans=0)
    start = None if start is None else warmstart.checked(start, problem)
    run = Run(problem, options, team)
    with team.at_work(), blas_limit(options.threads):
        method = run.through(phases, start, check_first=start is not None)
        solution = _report(run, phases, inputs)
    if resumable:
        solution.log["warmstart"] = warmstart.packed(method)
    warn_if_short([solution.log], options)
    return solution


def solve_stack(stack: Stack, reg: float, options: Options) -> list[Solution]:
    """What `solve` gives for each problem, in threads across the problems."""
    quiet = replace(options, warn=False)

    def solve_one(k: int) -> Solution:
        with in_problem(k):
            solution = solve(stack[k], reg, quiet, resumable=False)
        return replace(solution, log={key: solution.log[key] for key in STACKED})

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
    whole, phases, team = _prepare(inputs, strongest, options, plans=len(regs))
    solutions, start = {}, None
    with team.at_work(), blas_limit(options.threads):
        for k in np.argsort(regs, kind="stable").tolist():
            run = Run(whole.weakened(regs[k] / strongest if strongest else 0), options, team)
            start = run.through(phases, start).saved()  # the balls only grow, so it stays feasible
            solutions[k] = _report(run, phases, inputs)
            solutions[k].log["reg"] = float(regs[k])
    warn_if_short([solution.log for solution in solutions.values()], options)
    weakest = solutions[int(regs.argmin())]  # a path may well end in a collapse
    warn_if_degenerate(weakest, float(regs.min()), options, "Even at the least of regs, the plan")
    return [solutions[k] for k in range(len(regs))]


def _prepare(
    inputs: Inputs, reg: float, options: Options, plans: int
) -> tuple[Problem, list[type[Algorithm]], Team]:
    """Check that the solve fits in memory, beside `plans` finished plans, and normalise it."""
    m, n = inputs.M.shape
    size = Size(m, n, inputs.R.count * (reg > 0), inputs.S.count * (reg > 0), options.tol)
    converted = not (inputs.M.dtype == np.float64 and inputs.M.flags.c_contiguous)
    phases = choose(size, options.method, 8 * size.cells * (plans + converted))
    team = Team(options.threads, size.cells + size.edge_entries)
    problem = normalise(inputs, reg, team.workers)
    require_feasible(problem)
    return problem, phases, team


def _report(run: Run, phases: list[type[Algorithm]], inputs: Inputs) -> Solution:
    """Bring a finished run back to the user's units."""
    problem, best = run.problem, run.best
    if best.value == np.inf:
        raise FloatingPointError("the solver found no finite plan; rescale M, reg or reg_m")
    plan = best.plan
    if problem.mass != 1:
        plan *= problem.mass
    log = {
        "value": problem.user_value(best.value),
        "cost": _kernels.plan_cost(problem.M, plan, run.team.workers),
        "lower_bound": problem.user_value(min(best.lower_bound, best.value)),
        "floor": problem.floor,
        "gap": best.gap,
        "converged": bool(best.gap <= run.options.tol),
        "niter": run.done,
        "method": phases[0].name,
        "phases": run.phases,
        "u": problem.rows.offsets + problem.scale * best.u,
        "v": problem.columns.offsets + problem.scale * best.v,
        "gaps": run.gaps,
        "checks": run.checks,
        "collapsed": is_collapsed(plan),
    }
    return Solution(plan, log, empty=not problem.balanced and is_empty(plan, inputs.a, inputs.b))
