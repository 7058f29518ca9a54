"""Many small problems, in the shape of ``ot.solve_batch``."""

from __future__ import annotations

from typing import Any

import numpy as np
from ot.utils import OTResult

from ._checks.arrays import Output, is_foreign, number
from ._checks.options import Options
from ._result import Variables, values, variables_of
from ._solver import solve as solver
from ._solver.inputs import Stack, has_each


class BatchResult(OTResult):
    """POT's result takes a stack of plans for a single one."""

    def _sums(self, axis: int) -> Any:
        listed = isinstance(self.plan, list)
        return [plan.sum(axis) for plan in self.plan] if listed else self.plan.sum(axis + 1)

    @property
    def marginal_a(self) -> Any:
        return self._sums(1)

    @property
    def marginal_b(self) -> Any:
        return self._sums(0)

    @property
    def sparse_plan(self) -> list[Any]:
        return [self._backend.tocsr(plan) for plan in self.plan]

    def __repr__(self) -> str:
        return f"OTResult(value={self.value}, value_linear={self.value_linear})"


def solve_batch(
    M: Any,
    reg: float | None = None,
    a: Any = None,
    b: Any = None,
    *,
    R: Any = 1.0,
    S: Any = 1.0,
    reg_m: Any = None,
    method: str | None = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    n_threads: int | None = None,
    random_state: Any = 0,
    warn: bool = True,
    grad: str | None = "envelope",
) -> OTResult:
    """Solve a stack or a list of problems, in threads across the problems.

    Each result is the one that `solve` gives with the same options.

    Parameters
    ----------
    M : array-like of shape (B, m, n), or a list of B matrices of any shapes
        The cells that a sparse one leaves out are forbidden.
    reg : float, optional
    a, b, R, S
        As in `solve` for all the problems, or a list or a stack with an entry for each.
    reg_m, method, max_iter, tol, n_threads, random_state, warn, grad
        As in `solve`.

    Returns
    -------
    ot.utils.OTResult
        With stacked ``plan``, ``value``, ``value_linear``, ``potentials`` and ``marginals``, and
        a list as ``sparse_plan``. If the shapes differ, the plans, potentials and marginals are
        lists too. The log has each problem's ``gap``, ``lower_bound``, ``converged``,
        ``collapsed`` and ``niter``, and their most iterations as ``n_iter``. The values have the
        gradients of `solve`'s.

    Examples
    --------
    >>> solve_batch([[[0, 1], [1, 0]], [[0, 2], [2, 0]]], 0.4, S=0).value_linear.round(3).tolist()
    [0.5, 0.0]
    """
    options = Options.checked(
        method, random_state, False, warn, max_iter=max_iter, tol=tol, n_threads=n_threads
    )
    M, a, b, R, S = (
        list(x.unbind()) if getattr(x, "is_nested", False) else x for x in (M, a, b, R, S)
    )
    stack, strength = Stack(a, b, M, R, S, reg_m), 0.0 if reg is None else number(reg, "reg")
    variables = _variables(len(stack), grad, reg, reg_m, {"M": M, "a": a, "b": b, "R": R, "S": S})
    kinds = {
        name: next(filter(is_foreign, x), None) if _is_list(x, name) else x
        for name, x in (("M", M), ("a", a), ("b", b))
    }
    kinds |= {name: x for own in variables for name, x in own.items()}
    out, solutions = Output.of(**kinds), solver.solve_stack(stack, strength, options)
    alike = len({solution.plan.shape for solution in solutions}) == 1

    def gathered(parts: list[Any]) -> Any:
        return np.array(parts) if alike else parts

    def converted(parts: Any) -> Any:
        return list(map(out, parts)) if isinstance(parts, list) else out(parts)

    log: dict[str, Any] = {key: [own.log[key] for own in solutions] for key in solver.STACKED}
    u, v = (converted(gathered(log.pop(key))) for key in "uv")
    log = {key: np.array(entries) for key, entries in log.items()}
    value, cost = out(log.pop("value")), out(log.pop("cost"))
    if any(variables):
        each = (values(s, stack[k], strength, out, variables[k]) for k, s in enumerate(solutions))
        value, cost = map(out.nx.stack, zip(*each, strict=True))
    plans = gathered([solution.plan for solution in solutions])
    del solutions
    return BatchResult(
        potentials=(u, v), value=value, value_linear=cost, plan=converted(plans),
        status=solver.status(log["converged"].all()),
        log={**log, "n_iter": int(log["niter"].max())}, backend=out.nx,
    )  # fmt: skip


def _is_list(given: Any, name: str) -> bool:
    return isinstance(given, (list, tuple)) and has_each(given, name)


def _variables(count: int, grad: Any, reg: Any, reg_m: Any, given: Variables) -> list[Variables]:
    """Those of each problem."""
    whole = variables_of(grad, reg_m, reg=reg, **given)
    variables = [dict(whole) for _ in range(count)]
    for name, value in (given | whole).items():
        if _is_list(value, name) or (name in whole and has_each(value, name)):
            for own, entry in zip(variables, value, strict=True):
                own |= variables_of(grad, **{name: entry})
    return variables
