"""Carry samples and labels through a plan, from the side that its rows belong to."""

from __future__ import annotations

import numpy as np

from .._checks.arrays import Array
from .geometry import nearest

# A row with less than this share of the heaviest row's mass holds only rounding errors.
NO_MASS = 1e-14


def carrying(plan: Array) -> Array:
    """A mask of the rows that carry mass."""
    held = plan.sum(axis=1)
    return held > NO_MASS * held.max()


def _means(plan: Array, values: Array) -> Array:
    return (plan @ values) / np.maximum(plan.sum(axis=1, keepdims=True), np.finfo(float).tiny)


def _guides(plan: Array, fitted: Array, samples: Array) -> Array:
    """For each sample, the row to follow: its own, or that of the nearest with mass."""
    live = carrying(plan)
    if np.array_equal(fitted, samples):
        guides, lost = np.arange(len(fitted)), ~live
    else:
        guides, lost = np.empty(len(samples), int), np.ones(len(samples), bool)
    if lost.any():
        guides[lost] = np.flatnonzero(live)[nearest(samples[lost], fitted[live])]
    return guides


def move_samples(plan: Array, fitted: Array, others: Array, samples: Array) -> Array:
    """Move `samples` as far as the barycentric mapping moves their guides."""
    guides = _guides(plan, fitted, samples)
    return _means(plan, others)[guides] + (samples - fitted[guides])


def gather_labels(plan: Array, fitted: Array, indicators: Array) -> Array:
    """For each row, the share of its mass that goes to each class of columns."""
    return _means(plan, indicators)[_guides(plan, fitted, fitted)]
