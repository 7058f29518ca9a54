"""The c-transforms: the least entry of each row or column of a matrix, less a potential."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _kernels
from .._machine.devices import beside, is_tensor, on_host
from .._types import Array


def row_minima(costs: Any, v: Array, workers: int) -> Array:
    if is_tensor(costs):
        return on_host((costs - beside(v, costs)).amin(dim=1))
    minima = np.empty(len(costs))
    if costs.flags.c_contiguous:
        _kernels.row_minima(costs, v, minima, workers)
    else:
        _kernels.column_minima(costs.T, v, minima, workers)
    return minima


def column_minima(costs: Any, u: Array, workers: int) -> Array:
    return row_minima(costs.T, u, workers)


def typical_minimum(costs: Any) -> float:
    """Return the median of the columns' finite minima, or 0 if there are none.

    If neither marginal is exact, a constant in the costs decides how much mass moves. Penalties
    that are free of the data's units therefore go with costs from which this is subtracted.
    """
    cheapest = column_minima(costs, np.zeros(len(costs)), 1)
    finite = cheapest[np.isfinite(cheapest)]
    return float(np.median(finite)) if len(finite) else 0.0
