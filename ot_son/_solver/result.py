"""From a solution to POT's ``OTResult``, with the gradients that the envelope theorem gives."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from ot.utils import OTResult
from scipy.spatial.distance import pdist, squareform

from .._base.cells import LowRankPlan
from .._base.validation import Array, Output, choice, is_sparse, pair
from .inputs import Inputs
from .solve import Solution, status

GRADIENTS = ("envelope", "detach", "autodiff", "last_step")
NO_LINEAR_GRADIENT = (
    "Under a penalty or relaxed marginals, the linear cost has no gradient here: the plan moves "
    "with the inputs. Differentiate solve(...).value, or hold the plan fixed with "
    "(plan * M).sum()."
)
NO_SECOND_DERIVATIVE = (
    "The value has no second derivative here, since that needs the derivative of the plan. To hold "
    "the plan fixed, use (plan * M).sum()."
)

Variables = dict[str, Any]  # dense tensors that require a gradient, by the name of their argument


def variables_of(grad: Any, reg_m: Any = None, **inputs: Any) -> Variables:
    if grad is None or choice(grad, "grad", GRADIENTS) == "detach":
        return {}
    if reg_m is not None:
        inputs["reg_m[0]"], inputs["reg_m[1]"] = pair(reg_m, "reg_m")
    wanted = {k: x for k, x in inputs.items() if getattr(x, "requires_grad", False) and x.numel()}
    if wanted and grad != "envelope":
        raise ValueError(
            f"grad={grad!r} asks for gradients of the plan, which the compiled solver cannot "
            'give. Pass grad="envelope" for those of the value, or "detach" for none.'
        )
    return {name: x.to_dense() if is_sparse(x) else x for name, x in wanted.items()}


def converted_log(solution: Solution, out: Output) -> dict[str, Any]:
    numbers = ("value", "cost", "lower_bound", "floor", "u", "v")
    converted = {key: out(solution.log[key]) for key in numbers}
    return solution.log | converted


class LowRankResult(OTResult):
    """POT would sum a lazy plan cell by cell."""

    @property
    def marginal_a(self) -> Array:
        return self.lazy_plan.sum(1)

    @property
    def marginal_b(self) -> Array:
        return self.lazy_plan.sum(0)


def result(
    solution: Solution, out: Output, value: Any, cost: Any, members: tuple[Any, Any] | None = None
) -> OTResult:
    """With the `members` of both sides' cells, the solution is the plan between those."""
    log = converted_log(solution, out)
    shared = {
        "potentials": (log["u"], log["v"]), "value": value, "value_linear": cost,
        "status": status(log["converged"]), "log": log, "backend": out.nx,
    }  # fmt: skip
    if members:
        return LowRankResult(lazy_plan=LowRankPlan(members[0], solution.plan, members[1]), **shared)
    return OTResult(plan=out(solution.plan), **shared)


def values(
    solution: Solution, inputs: Inputs, reg: float, out: Output, variables: Variables
) -> tuple[Any, Any]:
    """Return the objective and its linear part, which has a gradient only where they are equal."""
    value, cost = out(solution.log["value"]), out(solution.log["cost"])
    if not variables:
        return value, cost
    # Copies, since the caller may edit the plan and the potentials before the backward pass.
    gradients = {
        name: out(np.array(_gradient(name, x.ndim, solution, inputs, reg)))
        for name, x in variables.items()
    }
    value = _attach()(value, list(gradients.values()), *variables.values())
    if (reg and inputs.R.count + inputs.S.count) or min(inputs.reg_m) < np.inf:
        return value, refusing_gradients(cost, variables, NO_LINEAR_GRADIENT)
    # A weak enough penalty leaves the optimum of a linear program where it is.
    linear = [(name in ("M", "a", "b")) * gradient for name, gradient in gradients.items()]
    return value, _attach()(cost, linear, *variables.values())


def refusing_gradients(value: Any, variables: Variables, reason: str) -> Any:
    """Return the value, whose backward pass raises an error. Detached, it would pass for 0."""
    return _attach()(value, reason, *variables.values()) if variables else value


@cache
def _attach() -> Callable[..., Any]:
    """Return ``attach(value, gradients, *variables)``, where a text in their place is a refusal."""
    import torch

    class Attached(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, value: Any, gradients: Any, *variables: Any) -> Any:
            context.gradients, context.variables = gradients, variables
            return value.clone()

        @staticmethod
        def backward(context: Any, incoming: Any) -> tuple[Any, ...]:
            gradients, variables = context.gradients, context.variables
            if isinstance(gradients, str):
                raise ValueError(gradients)
            if torch.is_grad_enabled():  # for a second derivative
                gradients = [Attached.apply(g, NO_SECOND_DERIVATIVE, *variables) for g in gradients]
            pairs = zip(gradients, variables, strict=True)
            return None, None, *((incoming * gradient).to(x) for gradient, x in pairs)

    return Attached.apply


def _gradient(name: str, ndim: int, solution: Solution, inputs: Inputs, reg: float) -> Any:
    """That of the Lagrangian at the solution, in the argument of that `name` and rank."""
    plan = solution.plan
    if name in ("M", "a", "b"):
        return {"M": plan, "a": solution.log["u"], "b": solution.log["v"]}[name]
    if name == "reg":
        return inputs.R.graph(1).penalty(plan) + inputs.S.graph(1).penalty(plan.T)
    rows, masses = (plan, inputs.a) if name in ("R", "reg_m[0]") else (plan.T, inputs.b)
    if name not in ("R", "S"):
        return np.sum((rows.sum(axis=1) - masses) ** 2) / 2
    norms = pdist(np.ascontiguousarray(rows))
    return reg * (squareform(norms) if ndim else 2 * norms.sum())
