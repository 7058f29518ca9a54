"""A first guess at the target's classes, and how much help plain transport needs to match it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._checks.arrays import Array
from .._checks.domains import Domain, Domains
from .._checks.labels import differ
from .._checks.options import Options
from .._classwise.assignment import ROUND_GAP, Assignment
from .._classwise.labelling import label, of_each_class
from .._classwise.recipe import Recipe
from .._machine.threads import both
from .._solver.exact import exact_transport

# The class-level solve is quadratic in the classes; so many are no classes to speak of.
MOST_CLASSES = 256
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
        rng = np.random.default_rng(0)
        codes, _ = both(lambda: _predicted_codes(domains, threads, rng), meanwhile, threads)
        if codes is None:
            return None
        (rows, a), (columns, b) = _trial(source, source.codes, rng), _trial(target, codes, rng)
        mine, theirs = source.codes[rows], codes[columns]
        part, crossing = costs[np.ix_(rows, columns)] / spread, differ(mine, theirs)
        held, wanted = (np.bincount(c + 1, w, count + 1) for c, w in ((mine, a), (theirs, b)))
        matched = a * wanted[mine + 1] / np.maximum(held[mine + 1], 1e-300)

        def astray(masses: Array) -> float:
            plan = exact_transport(masses / masses.sum(), b, part) if masses.any() else None
            return float(plan[0][crossing].sum()) if plan else 1.0

        return cls(codes, *both(lambda: astray(a), lambda: astray(matched), threads))


def _predicted_codes(
    domains: Domains, threads: int | None, rng: np.random.Generator
) -> Array | None:
    """The targets' known codes, and else the predicted. None if there are no classes to learn."""
    source, target, count = domains.source, domains.target, len(domains.classes)
    sizes = np.bincount(source.codes + 1, minlength=count + 1)[1:]
    if not 1 < count <= min(MOST_CLASSES, sizes.sum() - 1) or target.codes.min() >= count:
        return None
    quick = Options("auto", 1000, ROUND_GAP, threads, rng, verbose=False, warn=False)
    recipe = Recipe()
    step = Assignment(sizes / sizes.sum(), recipe.pull, quick)
    even = replace(domains, source=_evenly(source), target=_evenly(target))
    found, codes = label(even, step, recipe, False, lambda stage: None), target.codes.copy()
    codes[found.active] = found.plan.argmax(axis=0)
    return codes


def _evenly(domain: Domain) -> Domain:
    return replace(domain, masses=np.full(len(domain), 1 / len(domain)))


def _trial(domain: Domain, codes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Some rows, with masses that give each class its share of the whole."""
    rows = of_each_class(codes, TRIAL_SAMPLE, rng)
    places = codes[rows] + 1
    masses = np.bincount(codes + 1, domain.masses)[places] / np.bincount(places)[places]
    return rows, masses / masses.sum()
