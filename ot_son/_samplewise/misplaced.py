"""How far plain transport departs from the target's predicted classes."""

from __future__ import annotations

import numpy as np

from .._checks.arrays import Array
from .._checks.domains import Domain, Domains
from .._checks.labels import differ
from .._geometry.sampling import outward, stratified
from .._solver.exact import exact_transport

# Samples a side that exact transport is tried on.
TRIAL_SAMPLE = 600


def misplaced_shares(domains: Domains, predicted: Array, costs: Array, spread: float) -> Array:
    """For each source, the share of its class's mass that exact transport sends to another."""
    source = domains.source
    (rows, a), (columns, b) = _trial(source, source.codes), _trial(domains.target, predicted)
    found = exact_transport(a, b, costs[np.ix_(rows, columns)] / spread)
    if found is None:
        return np.ones(len(source))
    places, crossing = source.codes[rows] + 1, differ(source.codes[rows], predicted[columns])
    misplaced = np.bincount(places, np.sum(found[0] * crossing, axis=1))
    return (misplaced / np.maximum(np.bincount(places, a), 1e-300))[source.codes + 1]


def _trial(domain: Domain, codes: Array) -> tuple[Array, Array]:
    """Some rows, with masses that give each class its share of the whole."""
    order = outward(domain.X, np.arange(len(domain)))
    rows = order[stratified(codes[order], TRIAL_SAMPLE)]
    places = codes[rows] + 1
    masses = np.bincount(codes + 1, domain.masses)[places] / np.bincount(places)[places]
    return rows, masses / masses.sum()
