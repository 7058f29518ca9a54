"""From a solution to POT's ``OTResult``."""

from __future__ import annotations

from typing import Any

from ot.utils import OTResult

from ._description import CITATION
from ._gradients import Values
from ._input.backends import Output
from ._mapping.low_rank import LowRankPlan
from ._solver.diagnosis import Solution
from ._solver.solve import status
from ._types import Array


def converted_log(solution: Solution, out: Output) -> dict[str, Any]:
    numbers = ("value", "cost", "lower_bound", "floor", "u", "v")
    converted = {key: out(solution.log[key]) for key in numbers}
    return solution.log | converted


class Result(OTResult):
    @property
    def citation(self) -> str:
        return f"{CITATION}\n\n{super().citation}"


class LowRankResult(Result):
    """POT would sum a lazy plan cell by cell."""

    @property
    def marginal_a(self) -> Array:
        return self.lazy_plan.sum(1)

    @property
    def marginal_b(self) -> Array:
        return self.lazy_plan.sum(0)


def result(
    solution: Solution, out: Output, tracked: Values, members: tuple[Any, Any] | None = None
) -> OTResult:
    """With the `members` of both sides' cells, the solution is the plan between those."""
    log = converted_log(solution, out) | tracked
    shared = {
        "potentials": (log["u"], log["v"]), "value": log["value"], "value_linear": log["cost"],
        "status": status(log["converged"]), "log": log, "backend": out.nx,
    }  # fmt: skip
    if members:
        return LowRankResult(lazy_plan=LowRankPlan(members[0], solution.plan, members[1]), **shared)
    return Result(plan=out(solution.plan), **shared)
