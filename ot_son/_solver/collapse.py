"""Notice a plan that the penalty has made blind to the costs."""

from __future__ import annotations

import numpy as np

from .._checks.arrays import Array

# A collapsed plan departs by less than this share of what its marginals allow. Useful plans
# depart by a tenth or more.
DEPARTURE = 0.01
# Entries looked at together. Most plans are cleared by the first block.
BLOCK = 1 << 16


def is_collapsed(plan: Array) -> bool:
    """Whether all sources are sent alike.

    That is the product of the marginals. If both are uneven, the penalty is least at their sum.
    """
    (m, n), rows = plan.shape, plan.sum(axis=1, keepdims=True)
    total = max(rows.sum(), np.finfo(float).tiny)
    a, b = rows / total, plan.sum(axis=0) / total
    evenness = min(np.sum(a * (1 - a)), np.sum(b * (1 - b)))
    allowed = 2 * DEPARTURE * evenness - 1e-12  # none with a single row or column, or no mass
    from_product = from_sum = 0.0
    for first in range(0, m, height := max(BLOCK // n, 1)):
        part = slice(first, first + height)
        block = plan[part] / total
        from_product += np.abs(block - a[part] * b).sum()
        from_sum += np.abs(block - (a[part] - 1 / m) / n - b / m).sum()
        if min(from_product, from_sum) >= allowed:
            return False
    return True
