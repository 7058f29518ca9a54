"""The means of samples and labels under a plan, for the side that its rows belong to."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import normalize

from .._geometry.distances import evenly_spaced, fingerprints, nearest, outward
from .._geometry.graphs import Copies
from .._geometry.neighbours import nearest_others
from .._input.backends import dense
from .._types import Array, Features
from .continuous import TRAINING, ContinuousMap, thinned
from .low_rank import LowRankPlan

# A row with less than this share of the heaviest row's mass holds only rounding errors.
NO_MASS = 1e-14


def carrying(masses: Array) -> Array:
    """Return a mask of the masses that are more than rounding errors."""
    return masses > NO_MASS * masses.max()


def weighted_means(plan: Any, values: Features) -> Features:
    """Each row's mean of `values`, under a dense or a sparse plan."""
    held = np.maximum(np.asarray(plan.sum(axis=1)).reshape(-1, 1), np.finfo(float).tiny)
    if sp.issparse(values):
        return sp.csr_matrix(sp.csr_matrix(plan).multiply(1 / held)) @ values
    return (plan @ values) / held


def representatives(plan: Any, masses: Array, fitted: Features) -> Array:
    """Return the rows with mass, or under a plan of low rank an evenly spread sample of them."""
    rows = np.flatnonzero(carrying(masses))
    if isinstance(plan, LowRankPlan) and len(rows) > TRAINING:
        return evenly_spaced(outward(fitted, rows), TRAINING)
    return rows


def pooled(images: Features, prints: Array, masses: Array, rows: Array) -> Features:
    """For each of `rows`, the mean image of all the samples that have its fingerprint."""
    distinct, groups = np.unique(prints[rows], return_inverse=True)
    places = np.minimum(np.searchsorted(distinct, prints), len(distinct) - 1)
    members = np.flatnonzero(distinct[places] == prints)
    return class_means(images[members], places[members], len(distinct), masses[members])[groups]


def heaviest_codes(groups: Array, codes: Array, masses: Array) -> Array:
    """For each of the groups, which are numbered from 0, the code that has most of its mass."""
    votes = sp.csr_matrix((masses + np.finfo(float).tiny, (groups, codes + 1)))
    entries = votes.tocoo()
    order = np.lexsort((-entries.data, entries.row))
    return entries.col[order[votes.indptr[:-1]]] - 1


def shared_by_copies(images: Features, X: Features, codes: Array, masses: Array) -> Features:
    """Give equal rows one image: the mean of those in the class that has most of their mass."""
    distinct, groups = np.unique(fingerprints(X), return_inverse=True)
    if len(distinct) == len(groups):
        return images
    counted = codes == heaviest_codes(groups, codes, masses)[groups]
    weights = (masses + np.finfo(float).tiny) * counted
    return class_means(images, groups, len(distinct), weights)[groups]


def barycentres(plan: Any, fitted: Features, others: Features, codes: Array) -> Features:
    """Return each fitted sample's mean of the `others`. `codes` has the fitted ones' classes."""
    if isinstance(plan, LowRankPlan):
        return _cell_images(plan, fitted, others, codes)
    return weighted_means(plan, others)


def _cell_images(plan: LowRankPlan, fitted: Features, others: Features, codes: Array) -> Features:
    """Return the barycentres of a low-rank plan, with the detail within the cells put back.

    A sample keeps its offset from its cell's mean, under the linear part of the map between the
    cells. That is shrunk by the slope at which it predicts the images of neighbouring cells, which
    is near 0 where the penalty has fused them.
    """
    Q, masses = plan.Q, plan.core.sum(axis=1)
    shares = normalize(Q @ sp.diags(masses), "l1")  # of each sample's mass
    images = weighted_means(plan.core, dense(plan.R.T @ others))
    if sp.issparse(fitted):
        return shares @ thinned(images, others)
    moved, means, live = shares @ images, Q.T @ fitted, carrying(masses)
    if live.sum() > 1:
        learnt = ContinuousMap(means[live], images[live], bounded=False)
        partners = nearest_others(learnt.Z, 1)[0][:, 0]
        predicted = (learnt.Z - learnt.Z[partners]) @ learnt.slopes
        actual = images[live] - images[live][partners]
        slope = np.clip(np.sum(predicted * actual) / (np.sum(predicted**2) or 1), 0, 1)
        offsets = learnt.embedding(fitted) - shares @ learnt.embedding(means)
        moved += offsets @ (slope * learnt.slopes)
    # Copies that a cut has parted would show as bands in a picture.
    firsts, groups = Copies.of(fitted, codes)
    if len(firsts) == len(groups):
        return moved
    return class_means(moved, groups, len(firsts), Q @ masses + np.finfo(float).tiny)[groups]


def gather_labels(plan: Any, fitted: Features, labels: Array) -> Array:
    """Return each row's mean of the columns' `labels`. A row without mass follows its nearest."""
    means, masses = weighted_means(plan, labels), plan.sum(axis=1)
    if (lost := ~carrying(masses)).any():
        rows = representatives(plan, masses, fitted)
        references = rows[nearest(fitted[lost], fitted[rows])]
        means[lost] = pooled(means, fingerprints(fitted), masses, references)
    return means


def class_means(Z: Array, codes: Array, count: int, masses: Array | None = None) -> Array:
    """A class without samples gets 0."""
    masses = np.ones(len(codes)) if masses is None else masses
    weights = masses / np.bincount(codes, masses)[codes]
    return sp.csr_matrix((weights, (codes, np.arange(len(codes)))), (count, len(codes))) @ Z
