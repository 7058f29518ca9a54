"""Notice a solve that stopped short, and an optimum that says nothing of the costs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._input.options import Options
from .._machine.console import warn
from .._types import Array

# A relaxed plan that moves less than this share of the lesser total mass is empty.
EMPTY = 1e-4

# A collapsed plan departs by less than this share of what its marginals allow. Useful plans
# depart by a tenth or more.
DEPARTURE = 0.01
# Entries looked at together. Most plans are cleared by the first block.
BLOCK = 1 << 16


@dataclass(frozen=True)
class Solution:
    plan: Any  # an array or a tensor
    log: dict[str, Any]
    empty: bool = False  # whether relaxed marginals have let all the mass go


def is_empty(plan: Any, a: Array, b: Array) -> bool:
    return bool(float(plan.sum()) < EMPTY * min(a.sum(), b.sum()))


def warn_if_degenerate(
    solution: Solution, reg: float, options: Options, subject: str = "The plan"
) -> None:
    """Warn of an optimum that says nothing of the costs."""
    if options.warn and solution.empty:
        warn(
            f"{subject} is empty: leaving all the mass unmoved is cheaper than the costs. Raise "
            "reg_m (unbalanced), or lower the costs."
        )
    elif options.warn and solution.log["collapsed"] and reg:
        warn(
            f"{subject} has collapsed: the penalty outweighs the costs, so all sources are sent "
            f"alike. Lower reg={reg:g}, or R and S. A number as R or S weighs every pair, so reg "
            "must fall as the samples grow in number."
        )


def warn_if_short(logs: list[dict[str, Any]], options: Options) -> None:
    worst = max(logs, key=lambda log: log["gap"])
    if worst["gap"] > options.tol and options.warn:
        advice = "Raise numItermax (max_iter) or the tolerance."
        if worst["niter"] < options.max_iter:
            advice = 'It stalled, and method="stochastic" does not fit in memory to go on.'
        warn(
            f"SON transport stopped after {worst['niter']} iterations and did not converge: "
            f"the gap is {worst['gap']:.2e}, above {options.tol:g}. {advice}"
        )


def is_collapsed(plan: Any) -> bool:
    """Whether all sources are sent alike.

    That is the product of the marginals. If both are uneven, the penalty is least at their sum.
    """
    (m, n), rows = plan.shape, plan.sum(axis=1, keepdims=True)
    total = max(float(rows.sum()), float(np.finfo(float).tiny))
    a, b = rows / total, plan.sum(axis=0) / total
    evenness = min(float((a * (1 - a)).sum()), float((b * (1 - b)).sum()))
    allowed = 2 * DEPARTURE * evenness - 1e-12  # none with a single row or column, or no mass
    from_product = from_sum = 0.0
    for first in range(0, m, height := max(BLOCK // n, 1)):
        part = slice(first, first + height)
        block = plan[part] / total
        from_product += float(abs(block - a[part] * b).sum())
        from_sum += float(abs(block - (a[part] - 1 / m) / n - b / m).sum())
        if min(from_product, from_sum) >= allowed:
            return False
    return True
