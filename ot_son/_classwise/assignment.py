"""The certified step: SON transport between the classes and the targets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks.arrays import Array
from .._checks.labels import UNKNOWN
from .._checks.options import Options
from .._solver import solve as solver
from .._solver.exact import exact_transport
from .._solver.inputs import Inputs
from .correction import log_unlabelled_shares

# The price of an average class's vanishing, in mean margins. It only breaks ties: any real
# penalty on leaving the source's shares fails on a target that lacks most classes.
SHARE_PENALTY = 1e-3


@dataclass(frozen=True)
class Assignment:
    """The classes' `shares` are held if `exact`, and are otherwise free."""

    shares: Array
    exact: bool
    options: Options

    @property
    def reg_m(self) -> tuple[float, float] | None:
        return None if self.exact else (SHARE_PENALTY * len(self.shares), np.inf)

    def unpenalised(self, costs: Array, masses: Array) -> Array:
        costs = (costs - costs.min(axis=0)) / (np.ptp(costs) or 1)
        if self.exact and (solved := exact_transport(self.shares, masses, costs)):
            return solved[0]
        return np.eye(len(costs))[:, costs.argmin(axis=0)] * masses

    def solve(
        self, costs: Array, unit: float, known: Array, masses: Array, graph: Any
    ) -> solver.Solution:
        """Write the `known` classes into the `costs`, whose `unit` is in log-odds, and solve."""
        fixed = np.bincount(known + 1, masses, len(self.shares) + 1)[1:]
        if self.exact and (fixed > self.shares + 1e-14).any():
            raise ValueError(
                "proportions leaves a class less mass than its known labels in yt have"
            )
        labelled = np.flatnonzero(known != UNKNOWN)
        if len(labelled):
            costs -= log_unlabelled_shares(costs, known)[:, None] / unit
        costs[:, labelled] = np.inf
        costs[known[labelled], labelled] = 0
        inputs = Inputs(self.shares, masses, costs, 0, graph, self.reg_m)
        return solver.solve(inputs, 1.0, self.options, resumable=False)
