"""The user's problem, validated. Nothing large is allocated here."""

from __future__ import annotations

import math
from typing import Any

from .._checks.arrays import Array, masses, real_array
from .._checks.options import MASS_TOLERANCE, relaxation
from .graph import PairWeights


class Inputs:
    """Everything that defines a problem, but for `reg`."""

    def __init__(self, a: Any, b: Any, M: Any, R: Any, S: Any, reg_m: Any) -> None:
        self.M: Array = real_array(M, "M", 2)
        if self.M.size == 0:
            raise ValueError(f"M is empty: its shape is {self.M.shape}")
        m, n = self.M.shape
        self.a, self.b = masses(a, "a", m), masses(b, "b", n)
        self.R, self.S = PairWeights(R, "R", m), PairWeights(S, "S", n)
        self.reg_m = relaxation(reg_m)
        if min(self.reg_m) == math.inf:
            ratio = self.a.sum() / self.b.sum()
            if abs(ratio - 1) > MASS_TOLERANCE:
                raise ValueError(
                    f"a and b must have the same total mass, got {self.a.sum():.9g} and "
                    f"{self.b.sum():.9g}; normalise them, or relax the marginals with reg_m"
                )
            self.b *= ratio
