"""The rule that sets `SONTransport`'s strengths. See docs/weights.md."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks.arrays import Array, choice, count
from .._checks.labels import UNKNOWN
from .._geometry.distances import LIFT
from .._geometry.neighbours import Neighbourhood

# The penalty flattens the classes, so it is used in full only once exact transport misplaces
# this share of the mass, and never less than this share of it.
FULL_MISPLACED, LEAST_NEED = 0.2, 0.002
# Samples whose squared distances to the nearest neighbour are below this share of typical ones
# show the shape of their class, and are smoothed less.
FULL_SPARSITY = 0.3
# The full strength between neighbours of one class, on both sides.
STRENGTH = 0.75
# What a source class gains if all of it is misplaced, however dense it is.
MISPLACED_STRENGTH = 0.5
# That between any distant targets, which spreads a class's surplus over the other classes.
FAR_STRENGTH = 0.15
# That of a side without classes.
UNLABELLED_STRENGTH = 0.3
# Neighbours where the class size is unknown; 5 to 12 did about as well.
NEIGHBOURS = 8
# Within a class, memory grows with the count and accuracy does not.
MOST_NEIGHBOURS = 12


@dataclass(frozen=True)
class Strengths:
    sources: Array  # of each source; equal within a class
    near: float  # between neighbouring targets
    far: float = 0.0

    @classmethod
    def for_classes(cls, source: Neighbourhood, misplaced: Array) -> Strengths:
        """A class that transport splits is fused, so that no part of it lands on another."""
        overall = float(misplaced.mean())
        need = min(max(overall / FULL_MISPLACED, LEAST_NEED), 1) * _sparsity(source)
        sources = STRENGTH * need + MISPLACED_STRENGTH * misplaced
        return cls(sources, STRENGTH * need, FAR_STRENGTH * math.sqrt(overall))

    @classmethod
    def without_prediction(cls, source: Neighbourhood) -> Strengths:
        """Nothing shows a need, so dense samples get next to exact transport."""
        need, labelled = _sparsity(source) ** 2, _class_size(source.codes) is not None
        own = need * (STRENGTH if labelled else UNLABELLED_STRENGTH)
        return cls(np.full(len(source), own), UNLABELLED_STRENGTH * need)


def neighbour_counts(given: Any, source_codes: Array) -> tuple[int, int]:
    """The neighbours of a source, and of a target."""
    if not isinstance(given, str):
        return (count(given, "n_neighbors"),) * 2
    choice(given, "n_neighbors", ("auto",))
    return _class_neighbours(source_codes), NEIGHBOURS


def _class_size(codes: Array) -> float | None:
    known = codes[codes != UNKNOWN]
    classes = len(np.unique(known))
    return len(known) / classes if classes > 1 else None


def _class_neighbours(codes: Array) -> int:
    size = _class_size(codes)
    return NEIGHBOURS if size is None else min(max(round(math.sqrt(size)), 2), MOST_NEIGHBOURS)


def _sparsity(source: Neighbourhood) -> float:
    """From 0 for samples that trace their classes densely, to 1 for scattered ones."""
    near = min(_class_neighbours(source.codes), len(source) - 1)
    nearest = source.search(near)[1].min(axis=1) if near else np.zeros(0)
    if not (found := np.isfinite(nearest)).any():
        return 1.0
    # Two samples at the median radius and at a right angle are this far apart, squared.
    typical = 2 / (1 + LIFT / source.X.shape[1])
    return float(min(nearest[found].mean() / typical / FULL_SPARSITY, 1))
