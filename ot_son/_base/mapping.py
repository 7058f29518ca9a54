"""Carry samples and labels through a plan, from the side that its rows belong to."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .distances import fingerprints, nearest
from .validation import Array, Features, dense

# A row with less than this share of the heaviest row's mass holds only rounding errors.
NO_MASS = 1e-14


def carrying(plan: Array) -> Array:
    """A mask of the rows that carry mass."""
    held = plan.sum(axis=1)
    return held > NO_MASS * held.max()


def weighted_means(plan: Any, values: Features) -> Features:
    """Each row's mean of `values`, under a dense or a sparse plan."""
    held = np.maximum(np.asarray(plan.sum(axis=1)).reshape(-1, 1), np.finfo(float).tiny)
    if sp.issparse(values):
        return sp.csr_matrix(sp.csr_matrix(plan).multiply(1 / held)) @ values
    return (plan @ values) / held


def _same(first: Features, second: Features) -> bool:
    if first.shape != second.shape:
        return False
    if sp.issparse(first) or sp.issparse(second):
        return not (sp.csr_matrix(first) != sp.csr_matrix(second)).nnz
    return np.array_equal(first, second)


def _references(plan: Array, fitted: Features, samples: Features) -> tuple[Array, Array]:
    """For each sample, its own row or that of the nearest with mass; and a mask of the latter."""
    live = carrying(plan)
    if _same(fitted, samples):
        references, lost = np.arange(len(plan)), ~live
    else:
        references, lost = np.empty(samples.shape[0], int), np.ones(samples.shape[0], bool)
    if lost.any():
        references[lost] = np.flatnonzero(live)[nearest(samples[lost], fitted[live])]
    return references, lost


def _carried(
    plan: Array, fitted: Features, values: Features, samples: Features
) -> tuple[Any, Array]:
    """Each sample's mean of `values`, which follows all the copies of its reference; and those."""
    references, lost = _references(plan, fitted, samples)
    means = weighted_means(plan, values)
    found = dense(means[references])
    if lost.any():
        found[lost] = dense(pooled(means, fingerprints(fitted), plan.sum(axis=1), references[lost]))
    return found, references


def pooled(images: Features, prints: Array, masses: Array, rows: Array) -> Features:
    """For each of `rows`, the mean image of all the samples that have its fingerprint."""
    distinct, groups = np.unique(prints[rows], return_inverse=True)
    places = np.minimum(np.searchsorted(distinct, prints), len(distinct) - 1)
    members = np.flatnonzero(distinct[places] == prints)
    return class_means(images[members], places[members], len(distinct), masses[members])[groups]


def following(images: Features, references: Features, samples: Features) -> Features:
    """Move each sample as far as its reference moves to its image."""
    if sp.issparse(samples):
        return sp.csr_matrix(images) + (samples - sp.csr_matrix(references))
    return dense(images) + (samples - dense(references))


def are_targets(
    samples: Features, Xs: Features, Xt: Features, targets: Array | None = None
) -> bool:
    """Whether the `samples` are fitted targets, which a ``Pipeline`` also passes to `transform`.

    Where the domains share a sample, equality proves nothing, and only the whole target counts.
    `targets` has the fingerprints of all the targets, if `Xt` is only a sample of them.
    """
    if _same(samples, Xs):
        return False
    if _same(samples, Xt):
        return True
    targets = fingerprints(Xt) if targets is None else targets
    if not np.isin(fingerprints(samples), targets).all():
        return False
    return not np.isin(fingerprints(Xs), targets).any()


def move_samples(
    plan: Array, fitted: Features, others: Features, samples: Features, *, same_space: bool = True
) -> Array:
    """Move `samples` as far as their references move, or in another space to the same images."""
    images, references = _carried(plan, fitted, others, samples)
    if not same_space:
        return images
    return following(images, fitted[references], dense(samples))


def gather_labels(plan: Array, fitted: Features, labels: Array) -> Array:
    """For each row, the mean of the columns' `labels`: indicators of classes, or numbers."""
    return _carried(plan, fitted, labels, fitted)[0]


def class_means(Z: Array, codes: Array, count: int, masses: Array | None = None) -> Array:
    """A class without samples gets 0."""
    masses = np.ones(len(codes)) if masses is None else masses
    weights = masses / np.bincount(codes, masses)[codes]
    return sp.csr_matrix((weights, (codes, np.arange(len(codes)))), (count, len(codes))) @ Z
