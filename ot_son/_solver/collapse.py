"""Notice a plan that the penalty has made blind to the costs."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks.arrays import Array

# A collapsed plan departs by less than this share of what its marginals allow. Useful plans
# depart by a tenth or more.
DEPARTURE = 0.01
# Entries looked at together. Most plans are cleared by the first block.
BLOCK = 1 << 16


def is_collapsed(plans: Array) -> Any:
    """Whether all sources are sent alike, for a plan or for each of a stack.

    That is the product of the marginals. If both are uneven, the penalty is least at their sum.
    """
    (m, n), rows = plans.shape[-2:], plans.sum(axis=-1, keepdims=True)
    total = np.maximum(rows.sum(axis=-2, keepdims=True), np.finfo(float).tiny)
    a, b, cells = rows / total, plans.sum(axis=-2, keepdims=True) / total, (-2, -1)
    evenness = np.minimum(np.sum(a * (1 - a), cells), np.sum(b * (1 - b), cells))
    allowed = 2 * DEPARTURE * evenness - 1e-12  # none with a single row or column, or no mass
    from_product = from_sum = 0.0
    for first in range(0, m, height := max(BLOCK * m // plans.size, 1)):
        part = np.s_[..., first : first + height, :]
        block = plans[part] / total
        from_product += np.abs(block - a[part] * b).sum(cells)
        from_sum += np.abs(block - (a[part] - 1 / m) / n - b / m).sum(cells)
        if not (collapsed := np.minimum(from_product, from_sum) < allowed).any():
            break
    return collapsed if plans.ndim > 2 else bool(collapsed)
