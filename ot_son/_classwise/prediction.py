"""The target's classes, for the plan by class. `SONTransport` uses nothing else of this package."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._checks.arrays import Array
from .._checks.domains import Domain, Domains
from .._checks.labels import UNKNOWN
from .._checks.options import Options
from .assignment import ROUGH_GAP, Assignment
from .constants import Constants
from .graph import share_of_strength
from .labelling import label


def predicted_classes(domains: Domains, threads: int | None) -> Array:
    """The targets' known codes, and else the predicted. The source must have a class."""
    source, target, count = domains.source, domains.target, len(domains.classes)
    if (target.codes != UNKNOWN).all():
        return target.codes
    sizes = np.bincount(source.codes + 1, minlength=count + 1)[1:]
    rng, constants = np.random.default_rng(0), Constants()
    quick = Options("auto", 1000, ROUGH_GAP, threads, rng, verbose=False, warn=False)
    strength = constants.strength * share_of_strength(len(target), count)
    found = label(
        replace(domains, source=_evenly(source), target=_evenly(target)),
        Assignment(sizes / sizes.sum(), False, quick),
        replace(constants, strength=strength),
        dtype=np.float32,  # only the labels are kept
    )[0]
    codes = target.codes.copy()
    codes[found.active] = found.plan.argmax(axis=0)
    return codes


def _evenly(domain: Domain) -> Domain:
    return replace(domain, masses=np.full(len(domain), 1 / len(domain)))
