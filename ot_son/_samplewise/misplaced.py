"""How far plain transport departs from the target's predicted classes."""

from __future__ import annotations

import numpy as np

from .._checks.arrays import Array
from .._checks.domains import Domain, Domains
from .._checks.labels import differ
from .._geometry.sampling import Subsample, outward
from .._solver.exact import exact_transport

# Samples a side that exact transport is tried on.
TRIAL_SAMPLE = 400


def misplaced_shares(domains: Domains, predicted: Array, costs: Array, spread: float) -> Array:
    """For each source, the share of its class's mass that exact transport sends to another."""
    codes = domains.source.codes
    source, target = _trial(domains.source, codes), _trial(domains.target, predicted)
    trial_costs = costs[np.ix_(source.rows, target.rows)] / spread
    if (found := exact_transport(source.masses, target.masses, trial_costs)) is None:
        return np.ones(len(codes))
    crossing = np.sum(found[0] * differ(source.codes, target.codes), axis=1)
    misplaced, held = (
        np.bincount(source.codes + 1, masses, codes.max() + 2)
        for masses in (crossing, source.masses)
    )
    return (misplaced / np.maximum(held, 1e-300))[codes + 1]


def _trial(domain: Domain, codes: Array) -> Subsample:
    order = outward(domain.X, np.flatnonzero(domain.masses))
    return Subsample.of(Domain(domain.X, codes, domain.masses), order, TRIAL_SAMPLE)
