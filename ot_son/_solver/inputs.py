"""The user's problem, validated. Nothing large is allocated here, unless M is sparse."""

from __future__ import annotations

import math
from typing import Any

from .._checks.arrays import Array, cost_array, is_sparse, masses
from .._checks.options import relaxation, same_total
from .._machine.memory import require_memory
from .graph import PairWeights


def dense_costs(M: Any, ndim: int = 2) -> Array:
    if is_sparse(M):
        require_memory(8 * math.prod(M.shape), "M, which is made dense,", "Use fewer samples.")
    return cost_array(M, "M", ndim)


class Inputs:
    """Everything that defines a problem, but for `reg`."""

    def __init__(self, a: Any, b: Any, M: Any, R: Any, S: Any, reg_m: Any) -> None:
        self.M = dense_costs(M)
        if self.M.size == 0:
            raise ValueError(f"M is empty: its shape is {self.M.shape}")
        m, n = self.M.shape
        self.a, self.b = masses(a, "a", m), masses(b, "b", n)
        self.R = R if isinstance(R, PairWeights) else PairWeights(R, "R", m)
        self.S = S if isinstance(S, PairWeights) else PairWeights(S, "S", n)
        self.reg_m = relaxation(reg_m)
        if min(self.reg_m) == math.inf:
            if not same_total(self.a, self.b):
                raise ValueError(
                    f"a and b must have the same total mass, got {self.a.sum():.9g} and "
                    f"{self.b.sum():.9g}; normalise them, or relax the marginals with reg_m"
                )
            self.b *= self.a.sum() / self.b.sum()
