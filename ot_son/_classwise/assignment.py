"""The certified step: SON transport between the classes and the targets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks.arrays import Array
from .._checks.labels import UNKNOWN
from .._checks.options import Options
from .._solver import driver
from .._solver.edges import PairWeights
from .._solver.inputs import Inputs

# A plan that only steers the next costs needs no smaller gap.
ROUGH_GAP = 1e-2
# The price of an average class's vanishing, in mean margins. It only breaks ties: any real
# penalty on leaving the source's shares fails on a target that lacks most classes.
SHARE_PENALTY = 1e-3
# A cost, in mean margins, that no graph outweighs.
PROHIBITIVE_COST = 30


@dataclass(frozen=True)
class Assignment:
    """The classes' `shares` are held if `exact`, and are otherwise free."""

    shares: Array
    exact: bool
    options: Options

    @property
    def reg_m(self) -> tuple[float, float] | None:
        return None if self.exact else (SHARE_PENALTY * len(self.shares), np.inf)

    def rough(self, costs: Array, known: Array, masses: Array, graph: Any) -> Array:
        """Known labels are only priced here, as those of a subsample may not fit the shares."""
        options = replace(self.options, tol=max(ROUGH_GAP, self.options.tol), warn=False)
        return self._solve(
            _with_labels(costs, known, PROHIBITIVE_COST), masses, graph, options
        ).plan

    def solve(self, costs: Array, known: Array, masses: Array, graph: Any) -> driver.Solution:
        """The other classes of a target whose class is `known` are forbidden in `costs`."""
        labelled = np.bincount(known + 1, masses, len(self.shares) + 1)[1:]
        if self.exact and (labelled > self.shares + 1e-14).any():
            raise ValueError(
                "proportions leaves a class less mass than its known labels in yt have"
            )
        return self._solve(_with_labels(costs, known, np.inf), masses, graph, self.options)

    def _solve(self, costs: Array, masses: Array, graph: Any, options: Options) -> driver.Solution:
        inputs = Inputs(self.shares, masses, costs, 0, PairWeights.symmetric(graph), self.reg_m)
        return driver.solve(inputs, 1.0, options, resumable=False)


def _with_labels(costs: Array, known: Array, price: float) -> Array:
    """Make each labelled target's own class free and the others cost `price`, in place."""
    labelled = np.flatnonzero(known != UNKNOWN)
    costs[:, labelled] = price
    costs[known[labelled], labelled] = 0
    return costs
