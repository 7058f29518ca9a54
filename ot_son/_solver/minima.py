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
