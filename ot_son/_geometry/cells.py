"""Cut a domain into cells of equal mass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import _kernels
from .._input.backends import dense
from .._input.domains import Domain
from .._input.labels import UNKNOWN
from .._machine.memory import require_memory
from .._machine.threads import threaded_map
from .._types import Array, Features
from .distances import evenly_spaced, outward
from .embedding import Embedding
from .neighbours import nearest_point

# Wider samples are cut along this many principal components, which are found on so many of them.
# Further components add more noise to the cuts than they add classes.
COMPONENTS, SAMPLE = 16, 4000
# The means of sparse samples are made dense above this share of entries, where products are faster.
DENSE_SHARE = 0.05
# This many of its cells outline a class of the source, when the targets are grouped by it.
LANDMARKS = 8


class Cells(NamedTuple):
    domain: Domain  # with the means as samples
    members: sp.csr_matrix  # for each sample and cell, the sample's share of the cell's mass


def cut_into_cells(domain: Domain, rank: int, name: str, groups: Array | None = None) -> Cells:
    """Halve each class along its main axis, again and again, into at most `rank` cells in all.

    A sample on a cut is shared, so the cells of a class have exactly equal masses. That matters,
    as rows of unequal mass cannot fuse. The cells do not depend on the order of the rows.
    If `groups` divides the classes further, no cell mixes those either.
    """
    X, rows = domain.X, outward(domain.X, np.flatnonzero(domain.masses))
    if len(rows) <= rank:
        entries = rows, np.arange(len(rows)), domain.masses[rows]
    else:
        grouped = domain if groups is None else replace(domain, codes=groups)
        entries = _halved(grouped, rows, rank, name)
    samples, cells, masses = entries
    _, firsts, cells = np.unique(cells, return_index=True, return_inverse=True)
    totals = np.bincount(cells, masses)
    members = sp.csr_matrix((masses / totals[cells], (samples, cells)), (len(domain), len(totals)))
    means = members.T.tocsr() @ X
    if sp.issparse(means) and means.nnz > DENSE_SHARE * np.prod(means.shape, dtype=float):
        require_memory(8.0 * len(totals) * X.shape[1], f"The cells of {name}", "Lower rank.")
        means = means.toarray()
    return Cells(Domain(means, domain.codes[samples[firsts]], totals), members)


def groups_by_source(target: Domain, sources: Domain, rank: int) -> Array | None:
    """Group the unlabelled targets by the class of the nearest of the source's cells.

    Cells of equal mass would mix the targets of a rare class with others, and no plan could then
    find them. Return None if there are no classes, or more groups than `rank`.
    """
    classes = np.unique(sources.codes)
    if len(classes) < 2:
        return None
    cells = np.concatenate(
        [evenly_spaced(np.flatnonzero(sources.codes == code), LANDMARKS) for code in classes]
    )
    shift = (
        target.X.T @ target.masses / target.masses.sum()
        - sources.X.T @ sources.masses / sources.masses.sum()
    )
    guesses = sources.codes[cells[nearest_point(target.X, dense(sources.X[cells]) + shift)]]
    groups = np.where(target.codes == UNKNOWN, UNKNOWN - 1 - guesses, target.codes)
    return groups if len(np.unique(groups[target.masses > 0])) <= rank else None


def principal_axes(X: Features, rows: Array) -> Callable[[Features], Array]:
    """Return a map to at most COMPONENTS dense features, along which those `rows` vary most."""
    if sp.issparse(X) or X.shape[1] > COMPONENTS:
        return Embedding.of(X[evenly_spaced(rows, SAMPLE)], COMPONENTS)
    return dense


def _halved(domain: Domain, rows: Array, rank: int, name: str) -> tuple[Array, Array, Array]:
    _, groups, sizes = np.unique(domain.codes[rows], return_inverse=True, return_counts=True)
    if rank < len(sizes):
        raise ValueError(
            f"rank is {rank}, but {name} needs a cell for each of its {len(sizes)} classes, of "
            "which the unlabelled samples are one"
        )
    X = principal_axes(domain.X, rows)(domain.X)
    shares = np.bincount(groups, domain.masses[rows]) / domain.masses.sum()
    counts = np.minimum(1 + ((rank - len(sizes)) * shares + 1e-9).astype(int), sizes)
    starts, by_class = np.cumsum(counts) - counts, rows[np.argsort(groups, kind="stable")]
    classes = np.split(by_class, np.cumsum(sizes)[:-1])

    def cut(k: int) -> tuple[Array, Array, Array]:
        own, size = classes[k], sizes[k] + counts[k]
        (places, cells), masses = np.empty((2, size), np.int64), np.empty(size)
        points = X.take(own, axis=0)
        used = _kernels.cut_into_cells(points, domain.masses[own], counts[k], places, cells, masses)
        return own[places[:used]], starts[k] + cells[:used], masses[:used]

    samples, cells, masses = map(
        np.concatenate, zip(*threaded_map(cut, range(len(sizes))), strict=True)
    )
    return samples, cells, masses
