"""From validated inputs to a certified solution: choose a method, and run it."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _kernels
from .._checks.arrays import Array, Output
from .._checks.options import Options
from .._checks.warning import warn
from .._machine.memory import require_memory
from .._machine.threads import THREADED_WORK, BlasLimit, Team, thread_limit, threaded_map
from . import warmstart
from .certificate import require_feasible
from .choice import choose
from .inputs import Inputs, Stack
from .loop import Run
from .methods.base import Size, Solver
from .methods.stochastic import Stochastic, in_halves, moderate
from .problem import Problem, normalise, normalise_stack
from .small import MOST_WORK, Small

# The entries of a log that have one shape in all the problems of a stack.
STACKED = ("value", "cost", "u", "v", "lower_bound", "gap", "converged", "niter")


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


def solve_stack(stack: Stack, reg: float, options: Options) -> Solution:
    """What `solve` gives for each problem, stacked. The small ones take one kernel call."""
    team, found = Team(options.threads, THREADED_WORK), dict[int, Solution]()

    def seeded() -> Options:
        return replace(options, rng=deepcopy(options.rng))

    def alone(k: int) -> Solution:
        own = seeded()
        problem, phases = _prepare(stack[k], reg, own, plans=len(stack))
        with problem.team.at_work():
            run = Run(problem, own)
            return _report(run, _run(run, phases, None))

    require_memory(24 * stack.M.size, f"This stack of {len(stack)} problems", "Solve it in parts.")
    plain = normalise_stack(stack, reg, team.workers) if stack.M[0].size <= MOST_WORK // 8 else {}
    if problems := {k: p for k, p in plain.items() if Small.suits(p, options)}:
        small = Small(list(problems.values()), seeded(), team.workers)
        for place, (k, problem) in enumerate(problems.items()):
            if small.report(place, run := Run(problem, options)):
                found[k] = _report(run, small)
    rest = [k for k in range(len(stack)) if k not in found]
    with thread_limit(options.threads):
        found.update(zip(rest, threaded_map(alone, rest, blas=options.threads), strict=True))
    ordered = [found[k] for k in range(len(stack))]
    _warn_if_short(ordered, options)
    plans = np.stack([one.plan for one in ordered]) if rest else small.plans
    return Solution(plans, {key: np.array([one.log[key] for one in ordered]) for key in STACKED})


def _run(run: Run, phases: list[type[Solver]], start: dict[str, Any] | None) -> Solver | Small:
    if start is not None:
        return run.through(phases, start, first_check=0)
    if not Small.suits(run.problem, run.options):
        return run.through(phases, None, first_check=None)
    small = Small([run.problem], run.options)
    if small.report(0, run):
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
                effort = None if isinstance(solver, Stochastic) else run.effort()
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
        "cost": _kernels.plan_cost(problem, plan),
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
        warn(
            f"SON transport stopped after {options.max_iter} iterations and did not converge: "
            f"the gap is {gap:.2e}, above {options.tol:g}. Raise numItermax (max_iter) or "
            "the tolerance."
        )
