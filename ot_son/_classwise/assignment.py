"""The certified step: SON transport between the classes and the targets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks.arrays import Array
from .._checks.labels import UNKNOWN
from .._checks.options import Options
from .._solver import driver
from .._solver.inputs import Inputs
from .costs import CUT, MOST_DOUBT

# The plans of the rounds before the last only steer the next costs.
ROUND_GAP = 1e-2


@dataclass(frozen=True)
class Assignment:
    """`shares` of the classes are held exactly, or pulled toward with the price `pull`."""

    shares: Array
    pull: float | None
    options: Options

    @property
    def reg_m(self) -> tuple[float, float] | None:
        return None if self.pull is None else (self.pull * len(self.shares), np.inf)

    def rough(self, costs: Array, known: Array, masses: Array, graph: Any) -> Array:
        """Known labels are only dear here, as those of a subsample may not fit the shares."""
        options = replace(self.options, tol=max(ROUND_GAP, self.options.tol), warn=False)
        costs = with_labels(costs, known, 2 * (CUT + MOST_DOUBT))
        return replace(self, options=options).solve(costs, masses, graph).plan

    def solve(self, costs: Array, masses: Array, graph: Any) -> driver.Solution:
        inputs = Inputs(self.shares, masses, costs, 0, graph, self.reg_m)
        return driver.solve(inputs, 1.0, self.options, resumable=False)


def with_labels(costs: Array, known: Array, price: float) -> Array:
    """Make each labelled target's own class free and the others cost `price`, in place."""
    labelled = np.flatnonzero(known != UNKNOWN)
    costs[:, labelled] = price
    costs[known[labelled], labelled] = 0
    return costs
