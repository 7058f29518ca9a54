"""`SONTransport`'s problem, in the shape of ``ot.solve_sample``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import ot
from ot.utils import OTResult

from ._checks.arrays import Output, masses
from ._checks.domains import Domains, Given
from ._checks.labels import differ
from ._checks.options import Options, as_reg_m
from ._checks.warning import renamed
from ._result import Variables, result, variables_of
from ._samplewise.costs import CostOptions
from ._samplewise.penalty import PenaltyOptions
from ._samplewise.posed import Posed
from ._samplewise.support import Support
from ._solver.inputs import Inputs
from ._solver.warmstart import Initial

NAMES = {
    "Xs": "X_a", "Xt": "X_b", "ys": "labels_a", "yt": "labels_b", "source_weight": "a",
    "target_weight": "b",
}  # fmt: skip


def solve_sample(
    X_a: Any,
    X_b: Any,
    a: Any = None,
    b: Any = None,
    metric: Any = "sqeuclidean",
    *,
    labels_a: Any = None,
    labels_b: Any = None,
    reg_src: float | str = "auto",
    reg_tgt: float | str = "auto",
    kernel: Any = "auto",
    n_neighbors: int | str = "auto",
    reg_m: Any = None,
    unbalanced: Any = None,
    unbalanced_type: str = "KL",
    method: str | None = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    n_threads: int | None = None,
    plan_init: Any = None,
    potentials_init: Any = None,
    random_state: Any = 0,
    verbose: bool = False,
    warn: bool = True,
    grad: str | None = "envelope",
) -> OTResult:
    """Find `SONTransport`'s plan between two clouds, in the style of ``ot.solve_sample``.

    Parameters
    ----------
    X_a, X_b : array-like of shape (m, d) and (n, d)
    a, b : array-like of shape (m,) and (n,), optional
        Masses, as in `solve`. Samples of mass 0 take no part.
    labels_a, labels_b : array-like, optional
        The `ys` and `yt` of `SONTransport.fit`.
    metric, reg_src, reg_tgt, kernel, n_neighbors, reg_m
        As in `SONTransport`, and so free of the data's units. If `reg_m` relaxes both sides, the
        values are those of the shifted costs that it has as ``cost_``.
    unbalanced, unbalanced_type, plan_init, potentials_init, grad
        As in `solve`.
    method, max_iter, tol, n_threads, random_state, verbose, warn
        As in `solve`.

    Returns
    -------
    ot.utils.OTResult
        As from `solve`. The log has no warm start, and adds the ``reg``, ``R`` and ``S`` that
        were used, and the ``reg_src`` and ``reg_tgt`` that they stand for. For PyTorch input
        the values are differentiable in both clouds, with those held fixed.

    Examples
    --------
    >>> result = solve_sample([[0], [0.1], [5], [5.1]], [[6], [1]], labels_a=[0, 0, 1, 1])
    >>> result.plan.round(3).tolist()
    [[0.0, 0.25], [0.0, 0.25], [0.25, 0.0], [0.25, 0.0]]
    """
    options = Options.checked(
        method, random_state, verbose, warn, max_iter=max_iter, tol=tol, n_threads=n_threads
    )
    penalty = as_reg_m(unbalanced, unbalanced_type, reg_m)
    for name in variables_of(grad, reg_m, reg_src=reg_src, reg_tgt=reg_tgt):
        raise ValueError(f"{name} gets no gradient from solve_sample; detach it, or use solve")
    variables = variables_of(grad, penalty, X_a=X_a, X_b=X_b, a=a, b=b)
    out = Output.of(**{"X_a": X_a, "X_b": X_b, "a": a, "b": b} | variables)
    with renamed(NAMES):
        domains = _domains(Given.of(X_a, labels_a, a), Given.of(X_b, labels_b, b, "target"))
        support, measure = Support(domains), CostOptions(metric)
        initial = Initial.checked(plan_init, potentials_init, support.shape, domains.rows)
        wanted = PenaltyOptions.checked(
            kernel, n_neighbors, (reg_src, reg_tgt), (None, None), support.live.source.codes
        )
        posed = Posed(domains, support, measure, wanted, reg_m, options)
        if "X_a" in variables or "X_b" in variables:
            variables["M"] = _differentiable_costs(domains, metric, variables, out)
        solution = posed.solved(penalty := penalty if reg_m is None else posed.reg_m, initial)
    solution.log.update(reg=posed.reg, R=posed.R, S=posed.S)
    solution.log.update(reg_src=posed.penalty.reg_src, reg_tgt=posed.penalty.reg_tgt)
    sides = domains.source.masses, domains.target.masses
    inputs = Inputs(*sides, posed.costs, posed.R, posed.S, penalty)
    return result(solution, inputs, posed.reg, out, variables)


def _domains(source: Given, target: Given) -> Domains:
    """With the masses as they are given, where a fit would scale them to 1."""
    domains = Domains.read(
        [source], target, ot.da.distribution_estimation_uniform, refuse_fill=True
    )
    a = masses(source.weight, "a", len(domains.source))
    b = masses(target.weight, "b", len(domains.target))
    return replace(
        domains, source=replace(domains.source, masses=a), target=replace(domains.target, masses=b)
    )


def _differentiable_costs(domains: Domains, metric: Any, variables: Variables, out: Output) -> Any:
    """Only their gradient is used. It takes the clouds out of the `variables`."""
    X_a, X_b = (
        (variables.pop(name) if name in variables else out(side.X)).cpu().double()
        for name, side in (("X_a", domains.source), ("X_b", domains.target))
    )
    try:
        costs = ot.dist(X_a, X_b, "sqeuclidean" if metric == "euclidean" else metric)
    except NotImplementedError:
        raise ValueError(
            f'metric={metric!r} has no gradient in POT. Pass grad="detach", or your own costs to '
            "solve."
        ) from None
    if metric == "euclidean":  # whose gradient in POT is NaN where two samples meet
        costs = costs.clamp_min(np.finfo(float).tiny).sqrt()
    mismatched = differ(domains.source.codes, domains.target.codes)  # they cost a constant
    return (costs * costs.new_tensor(~mismatched)).to(out.like)
