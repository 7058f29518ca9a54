"""What `SONTransport` reads from its plan: the maps between the domains, and the targets' classes.

A barycentre averages many targets, so the barycentres have far less spread than the target. They
say well which class a target is of, but most classifiers cannot learn from them. The default map
therefore adds the paper's second stage:

1. Each target gets the class of its nearest barycentre.
2. The sources of each class are sent to that class's targets, by transport without a penalty.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._geometry.cells import principal_axes
from .._geometry.distances import fingerprints
from .._geometry.neighbours import nearest_point
from .._input.backends import dense
from .._input.domains import Domain
from .._input.labels import UNKNOWN
from .._types import Array, Features
from .barycentres import (
    barycentres,
    carrying,
    heaviest_codes,
    representatives,
    shared_by_copies,
    weighted_means,
)
from .low_rank import LowRankPlan
from .sample_map import SampleMap, with_rows
from .within_classes import cheapest_within_classes, transport_within_classes


@dataclass(frozen=True)
class FittedPlan:
    """Each part is built on first use."""

    plan: Any  # an array, a `DeviceMatrix` or a `LowRankPlan`
    costs: Any  # of a `LowRankPlan`, those between its cells
    source: Domain
    target: Domain
    same_space: bool = True
    relaxed: tuple[bool, bool] = (False, False)  # whether each marginal is
    bounded: bool = True  # as in `ContinuousMap`

    @property
    def has_labels(self) -> bool:
        return bool(np.any((self.source.codes != UNKNOWN) & carrying(self._masses)))

    @cached_property
    def backward(self) -> SampleMap:
        """The barycentric map from the target to the source."""
        unlabelled = Domain(self.target.X, np.zeros(len(self.target), int), self.target.masses)
        return FittedPlan(
            self.plan.T, self.costs.T, unlabelled, self.source, self.same_space,
            (self.relaxed[1], self.relaxed[0]), self.bounded,
        ).barycentric  # fmt: skip

    @cached_property
    def barycentric(self) -> SampleMap:
        return self._map(self._with_shed_mass(self._barycentres, self.source.X, self._kept))

    @cached_property
    def spread(self) -> SampleMap:
        """The map that spreads each class over its targets. It needs two classes or more."""
        source = self.source
        if not self.has_labels or not np.ptp(self._anchors[1]):
            return self.barycentric
        codes = source.codes.copy()
        if (unlabelled := codes == UNKNOWN).any():
            codes[unlabelled] = self._nearest_class(self._barycentres[unlabelled])
        plan = self._within_classes(codes)
        images = weighted_means(plan, self.target.X)
        if (alone := plan.getnnz(axis=1) == 0).any():  # no target is of their class
            images = with_rows(images[~alone], self._barycentres[alone], alone)
        images = self._with_shed_mass(images, source.X, self._kept)
        return self._map(shared_by_copies(images, source.X, codes, source.masses))

    def classes_of(self, targets: Features) -> Array:
        """Return the code of each sample's nearest barycentre, or the code that `yt` gave it."""
        codes, target = self._nearest_class(targets), self.target
        known = np.isin(target.codes, self._anchors[1]) & (target.masses > 0)
        if known.any():
            distinct, groups = np.unique(fingerprints(target.X[known]), return_inverse=True)
            given = heaviest_codes(groups, target.codes[known], target.masses[known])
            prints = fingerprints(targets)
            places = np.searchsorted(distinct, prints).clip(max=len(distinct) - 1)
            codes = np.where(distinct[places] == prints, given[places], codes)
        return codes

    @cached_property
    def _barycentres(self) -> Features:
        return barycentres(self.plan, self.source.X, self.target.X, self.source.codes)

    @cached_property
    def _sent(self) -> Array:
        return self.plan.sum(axis=1)

    @property
    def _sparse(self) -> bool:
        """Whether the images are sparse, which they are only where dense ones might not fit."""
        return isinstance(self.plan, LowRankPlan) and sp.issparse(self.source.X)

    @property
    def _sheds(self) -> bool:
        """Whether a source has a place without the plan, for the mass that it does not send."""
        return self.relaxed[0] and self.same_space

    @property
    def _masses(self) -> Array:
        """The sources' masses, which are 0 for those that have no image."""
        return self.source.masses if self._sheds else self._sent

    @property
    def _kept(self) -> Array:
        """The share of its mass that each source sends."""
        wanted = self.source.masses
        return np.minimum(self._sent / np.where(wanted > 0, wanted, 1), 1)

    def _with_shed_mass(self, images: Features, X: Features, kept: Array) -> Features:
        """Move the share of each sample that is not `kept` only as the whole domain moves.

        The last of a sample's mass goes to the nearest other class, so its barycentre misleads.
        """
        if not self._sheds:
            return images
        if self._sparse:  # which a shift would fill
            images, alone = sp.csr_matrix(images), sp.csr_matrix(X)
        else:
            moved = self.target.X.T @ self.plan.sum(axis=0) - self.source.X.T @ self._sent
            images, alone = dense(images), dense(X) + moved / self._sent.sum()
        return sp.diags(kept) @ images + sp.diags(1 - kept) @ alone

    def _map(self, images: Features) -> SampleMap:
        X, masses = self.source.X, self._masses
        followed = np.flatnonzero(carrying(masses))
        if not self.bounded:
            followed = representatives(self.plan, masses, X)
        other_space = None if self.same_space else self.target.X
        return SampleMap(X, images, masses, followed, other_space, self._sparse, self.bounded)

    @cached_property
    def _anchors(self) -> tuple[Features, Array]:
        """The barycentres of the labelled sources, or of their cells, and their codes."""
        codes, masses = self.source.codes, self._masses
        if isinstance(self.plan, LowRankPlan):
            means = self.plan.Q.T.tocsr()  # over each cell's samples, which share a class
            images = weighted_means(self.plan.core, dense(self.plan.R.T @ self.target.X))
            images = self._with_shed_mass(images, means @ self.source.X, means @ self._kept)
            codes, masses = codes[means.indices[means.indptr[:-1]]], means @ masses
        else:
            images = self.barycentric.images
        labelled = (codes != UNKNOWN) & carrying(masses)
        return images[labelled], codes[labelled]

    def _nearest_class(self, X: Features) -> Array:
        anchors, codes = self._anchors
        return codes[nearest_point(X, anchors)]

    def _within_classes(self, codes: Array) -> sp.csr_matrix:
        """Send the sources, which have those `codes`, to the targets of their classes."""
        target, count = self.target, codes.max() + 1
        sent, received = self._sent * carrying(self._sent), self.plan.sum(axis=0)
        theirs = np.where(target.codes == UNKNOWN, self._nearest_class(target.X), target.codes)
        columns = np.flatnonzero(carrying(received))
        theirs, received = theirs[columns], received[columns]
        # A class keeps its mass, which its targets share.
        shares = received / np.bincount(theirs, received)[theirs]
        masses = np.bincount(codes, sent)[theirs] * shares
        class_plan = sp.csr_matrix((masses, (theirs, columns)), (count, len(target)))
        if not isinstance(self.plan, LowRankPlan):
            return cheapest_within_classes(self.costs, codes, sent, class_plan)
        embed = principal_axes(target.X, columns)
        return transport_within_classes(
            embed(self.source.X), codes, sent, embed(target.X), class_plan
        )
