"""The gradients that the envelope theorem gives a solve's values, in PyTorch."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ._input.backends import Output, is_sparse
from ._input.options import choice, pair
from ._input.relaxation import unwrapped_penalty
from ._machine.devices import is_tensor, on_host
from ._solver.diagnosis import Solution
from ._solver.inputs import Inputs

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
NO_BOUND_GRADIENT = "The lower bound has no gradient here. Differentiate the value."
NO_FORWARD_MODE = (
    "{} has a forward-mode tangent, which the compiled solver would drop. Use a backward pass, or "
    "detach it."
)
# The entries of a log that could enter a loss.
TRACKED = ("value", "cost", "lower_bound")

Values = dict[str, Any]  # those entries, with their gradients or a refusal
Variables = dict[str, Any]  # dense tensors that require a gradient, by the name of their argument


def variables_of(grad: Any, reg_m: Any = None, unbalanced: Any = None, **inputs: Any) -> Variables:
    if grad is None or choice(grad, "grad", GRADIENTS) == "detach":
        return {}
    if (penalties := reg_m if unbalanced is None else unwrapped_penalty(unbalanced)) is not None:
        inputs["reg_m[0]"], inputs["reg_m[1]"] = pair(penalties, "reg_m")
    for name, x in inputs.items():
        if hasattr(x, "requires_grad") and _has_tangent(x):
            raise ValueError(NO_FORWARD_MODE.format(name))
    wanted = {k: x for k, x in inputs.items() if getattr(x, "requires_grad", False) and x.numel()}
    if wanted and grad != "envelope":
        raise ValueError(
            f"grad={grad!r} asks for gradients of the plan, which the compiled solver cannot "
            'give. Pass grad="envelope" for those of the value, or "detach" for none.'
        )
    return {name: x.to_dense() if is_sparse(x) else x for name, x in wanted.items()}


def _has_tangent(tensor: Any) -> bool:
    from torch.autograd.forward_ad import unpack_dual

    return unpack_dual(tensor).tangent is not None


def values(
    solution: Solution, inputs: Inputs, reg: float, out: Output, variables: Variables
) -> Values:
    """The objective has its gradients, and its linear part has them only where they are equal."""
    found = refused_values(solution, out, variables, NO_LINEAR_GRADIENT)
    if not variables:
        return found
    value, cost, bound = (out(solution.log[key]) for key in TRACKED)
    found["lower_bound"] = refusing_gradients(bound, variables, NO_BOUND_GRADIENT)
    gradients = {
        name: out(_gradient(name, x.ndim, solution, inputs, reg)) for name, x in variables.items()
    }
    found["value"] = _attach()(value, list(gradients.values()), *variables.values())
    if not (reg and inputs.R.count + inputs.S.count) and not any(inputs.relaxation.penalised):
        # A weak enough penalty leaves the optimum of a linear program where it is.
        linear = [(name in ("M", "a", "b", "m")) * gradient for name, gradient in gradients.items()]
        found["cost"] = _attach()(cost, linear, *variables.values())
    return found


def refused_values(solution: Solution, out: Output, variables: Variables, reason: str) -> Values:
    return {key: refusing_gradients(out(solution.log[key]), variables, reason) for key in TRACKED}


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
    """Return the Lagrangian's gradient at the solution, in the argument of that `name`.

    The argument has `ndim` axes. The gradient is a copy, since the caller may edit the plan and the
    potentials before the backward pass.
    """
    plan, potentials = solution.plan, (solution.log["u"], solution.log["v"])
    marginals: tuple[Any, Any] = inputs.marginals
    if name == "M":
        return plan.clone() if is_tensor(plan) else plan.copy()
    if name == "m":
        return marginals[0].level(potentials[0]) + marginals[1].level(potentials[1])
    if name == "reg":
        return inputs.R.graph(1).penalty(plan) + inputs.S.graph(1).penalty(plan.T)
    side = 0 if name in ("a", "R", "reg_m[0]") else 1
    marginal, rows = marginals[side], plan.T if side else plan
    if name in ("a", "b"):
        return marginal.mass_gradient(potentials[side]).copy()
    if name in ("R", "S"):
        norms = pdist(np.ascontiguousarray(on_host(rows)))
        return reg * (squareform(norms) if ndim else 2 * norms.sum())
    return marginal.penalty(on_host(rows.sum(1))) * marginal.softness
