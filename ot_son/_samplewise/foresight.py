"""A first guess at the target's classes, and how much help plain transport needs to match it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._checks.arrays import Array
from .._checks.domains import Domain, Domains
from .._checks.labels import differ
from .._classwise.prediction import predicted_classes
from .._geometry.sampling import outward, stratified
from .._machine.threads import both
from .._solver.exact import exact_transport

# Samples a side that exact transport is tried on.
TRIAL_SAMPLE = 600


@dataclass(frozen=True)
class Foresight:
    codes: Array  # of the targets
    confusion: float  # the share of mass that exact transport sends to another class
    disagreement: float  # the same, once the source has the target's class mix

    @classmethod
    def of(
        cls, domains: Domains, costs: Array, spread: float, threads: int | None,
        meanwhile: Callable[[], object],
    ) -> Foresight | None:  # fmt: skip
        """None if the source has no classes to learn from. `meanwhile` gets a spare core."""
        source, target, count = domains.source, domains.target, len(domains.classes)
        codes, _ = both(lambda: predicted_classes(domains, threads), meanwhile, threads)
        if codes is None:
            return None
        (rows, a), (columns, b) = _trial(source, source.codes), _trial(target, codes)
        mine, theirs = source.codes[rows], codes[columns]
        part, crossing = costs[np.ix_(rows, columns)] / spread, differ(mine, theirs)
        held, wanted = (np.bincount(c + 1, w, count + 1) for c, w in ((mine, a), (theirs, b)))
        matched = a * wanted[mine + 1] / np.maximum(held[mine + 1], 1e-300)

        def astray(masses: Array) -> float:
            plan = exact_transport(masses / masses.sum(), b, part) if masses.any() else None
            return float(plan[0][crossing].sum()) if plan else 1.0

        return cls(codes, *both(lambda: astray(a), lambda: astray(matched), threads))


def _trial(domain: Domain, codes: Array) -> tuple[Array, Array]:
    """Some rows, with masses that give each class its share of the whole."""
    order = outward(domain.X, np.arange(len(domain)))
    rows = order[stratified(codes[order], TRIAL_SAMPLE)]
    places = codes[rows] + 1
    masses = np.bincount(codes + 1, domain.masses)[places] / np.bincount(places)[places]
    return rows, masses / masses.sum()
