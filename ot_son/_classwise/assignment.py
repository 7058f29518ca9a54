"""The classes' proportions, and the certified SON transport between classes and targets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._input.arrays import finite_array
from .._input.domains import Domains
from .._input.labels import HOW_TO_MARK, UNKNOWN, codes_of
from .._input.options import Options, choice
from .._input.relaxation import Relaxation
from .._solver import solve as solver
from .._solver.diagnosis import Solution
from .._solver.exact import exact_transport
from .._solver.inputs import Inputs
from .._types import Array
from .correction import log_unlabelled_shares

# The price of an average class's vanishing, in mean margins. It only breaks ties: any real
# penalty on leaving the source's shares fails on a target that lacks most classes.
SHARE_PENALTY = 1e-3

# A share that is written with two decimals is off by up to this much, and their sum by up to that.
ROUNDING, MOST_SLACK = 0.00501, 0.05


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

    def solve(self, costs: Array, unit: float, known: Array, masses: Array, graph: Any) -> Solution:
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
        inputs = Inputs(self.shares, masses, costs, 0, graph, Relaxation.checked(self.reg_m))
        return solver.solve(inputs, 1.0, self.options, resumable=False)


def source_shares(domains: Domains, reject: bool) -> Array:
    source, count = domains.source, len(domains.classes)
    if not count:
        raise ValueError(
            "ys must hold class labels, but is missing or continuous. Use SONTransport to adapt "
            "without labels or for regression, with a rank if the domains are large."
        )
    if domains.target_only and not reject:
        raise ValueError(
            f"yt has a class that ys lacks: {domains.target_only[0]!r}. {HOW_TO_MARK} If it is "
            "a true class, pass reject=True to leave its samples unassigned."
        )
    known = source.codes != UNKNOWN
    shares = np.bincount(source.codes[known], source.masses[known], count)
    if not shares.all():
        raise ValueError(
            f"source_weight leaves no mass to class {domains.classes[shares.argmin()]!r}"
        )
    return shares / shares.sum()


def fixed_shares(given: Any, classes: list[Any], source: Array) -> Array | None:
    """The shares that `proportions` asks for, or None if they are to be estimated."""
    if isinstance(given, str):
        return source if choice(given, "proportions", ("estimate", "source")) == "source" else None
    if _is_labelled(given, classes):
        given = _by_label(list(given.items()), classes)
    shares = finite_array(given, "proportions", 1, signed=False)
    slack = min(ROUNDING * len(shares), MOST_SLACK)
    if len(shares) != len(classes) or abs(shares.sum() - 1) > slack:
        raise ValueError(
            f"proportions must hold {len(classes)} shares that sum to 1, got {len(shares)} that "
            f"sum to {shares.sum():g}"
        )
    return shares / shares.sum()


def _is_labelled(given: Any, classes: list[Any]) -> bool:
    """A dict or a pandas series, unless the series has a default index that names no classes."""
    if not hasattr(given, "factorize") or not hasattr(given, "items"):
        return isinstance(given, Mapping)
    unnamed = type(given.index).__name__ == "RangeIndex" and given.index.name is None
    return not unnamed or UNKNOWN not in codes_of(list(given.index), classes)


def _by_label(items: list[tuple[Any, Any]], classes: list[Any]) -> Array:
    # A frame's ``value_counts`` puts each label in a tuple.
    names = [key[0] if isinstance(key, tuple) and len(key) == 1 else key for key, _ in items]
    given = finite_array([share for _, share in items], "proportions", 1, signed=False)
    shares = np.zeros(len(classes))
    for name, code, share in zip(names, codes_of(names, classes), given, strict=True):
        if code != UNKNOWN:
            shares[code] += share
        elif share:
            raise ValueError(f"proportions names {name!r}, which is no class of ys")
    return shares
