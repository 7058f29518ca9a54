"""Transport without a penalty, by POT's network simplex."""

from __future__ import annotations

import numpy as np
import ot

from .._machine.threads import interruptible
from .._types import Array

OPTIMAL = 1  # POT's result code
PIVOTS = 10**12
# The network simplex loses the small costs beside much larger ones, so those are cut to
# this multiple of the usual. The certificate, which sees the true costs, checks the result.
COST_RANGE = 1e5


def exact_transport(a: Array, b: Array, costs: Array) -> tuple[Array, Array] | None:
    """An optimal plan and row potential for costs of order 1 or more; None on failure."""
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    part = costs[np.ix_(rows, columns)]
    offsets = part.min(axis=1)
    if not np.isfinite(offsets).all():  # a row with mass has only forbidden cells
        return None
    part -= offsets[:, None]
    unit = max(1.0, float(np.abs(offsets).max()))
    np.minimum(part, COST_RANGE * unit, out=part)
    if not np.isfinite(part).all():
        return None
    part /= unit
    flows, log = interruptible(
        lambda: ot.emd(a[rows], b[columns], part, numItermax=PIVOTS, log=True)
    )
    if log["result_code"] != OPTIMAL:
        return None
    plan, u = np.zeros(costs.shape), np.zeros(len(a))
    plan[np.ix_(rows, columns)] = np.where(np.isfinite(costs[np.ix_(rows, columns)]), flows, 0)
    u[rows] = unit * log["u"] + offsets
    return np.maximum(plan, 0, out=plan), u
