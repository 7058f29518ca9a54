"""From a solution to POT's ``OTResult``, with the gradients that the envelope theorem gives."""

from __future__ import annotations

from typing import Any

import numpy as np
from ot.utils import OTResult
from scipy.spatial.distance import pdist, squareform

from .._base.validation import Output, choice, is_sparse, pair
from .inputs import Inputs
from .solve import Solution, status

GRADIENTS = ("envelope", "detach", "autodiff", "last_step")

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


def result(
    solution: Solution, inputs: Inputs, reg: float, out: Output, variables: Variables
) -> OTResult:
    log, (value, cost) = converted_log(solution, out), values(solution, inputs, reg, out, variables)
    return OTResult(
        potentials=(log["u"], log["v"]), value=value, value_linear=cost, plan=out(solution.plan),
        status=status(log["converged"]), log=log, backend=out.nx,
    )  # fmt: skip


def values(
    solution: Solution, inputs: Inputs, reg: float, out: Output, variables: Variables
) -> list[Any]:
    """The objective and its linear part, which is differentiated with the plan held fixed.

    Where nothing is penalised they are one function, and have the same gradient in the masses.
    """
    # Copies, since the caller may edit the plan and the potentials before the backward pass.
    gradients = {
        name: out(np.array(_gradient(name, x.ndim, solution, inputs, reg)))
        for name, x in variables.items()
    }
    linear = not (reg and inputs.R.count + inputs.S.count) and min(inputs.reg_m) == np.inf
    found = []
    for key, names in (("value", variables), ("cost", ("M", "a", "b") if linear else ("M",))):
        value = out(solution.log[key])
        if pairs := [(variables[name], gradients[name]) for name in names if name in variables]:
            value = out.nx.set_gradients(value, *zip(*pairs, strict=True)).clone()
        found.append(value)
    return found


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
