"""A finished fit: labels for any target, and the plan and mappings that are built on first use.

A pickled estimator holds this class and those of its attributes, in format 1. Their names and
fields stay as they are, or get a migration.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array, Features
from .._checks.domains import Domains, stacked
from .._checks.labels import MINUS_ONE, UNKNOWN
from .._geometry.lookup import Lookup
from .._geometry.mapping import weighted_means
from .._machine.threads import BlasLimit
from .coupling import within_classes
from .images import Mapping, lacking_classes, source_mapping
from .labelling import Labelling, align


class Fitted:
    def __init__(self, domains: Domains, found: Labelling, source_shares: Array) -> None:
        source, target, active = domains.source, domains.target, found.active
        self.Xs, self.Xt = source.X, target.X
        self.source_codes, self.sizes = source.codes, domains.sizes
        self.found, self.width, self.classes = found, source.X.shape[1], np.array(domains.classes)
        self.proportions, self.source_shares = found.plan.sum(axis=1), source_shares
        held = np.bincount(source.codes + 1, source.masses)[1:]
        self.source_masses = source.masses * np.r_[self.proportions / held, 0][source.codes]
        self.target_masses = np.zeros(len(target))
        self.target_masses[active] = target.masses[active] / target.masses[active].sum()

        self.shares = np.empty((len(target), len(held)))
        self.shares[active] = (found.plan / found.plan.sum(axis=0)).T
        if (idle := self.target_masses == 0).any():
            self.shares[idle] = found.shares(found.embedding(target.X[idle]))
            known = np.flatnonzero(idle & (target.codes != UNKNOWN) & ~found.rejected)
            self.shares[known] = np.eye(len(held))[target.codes[known]]
        self.codes = np.where(found.rejected, UNKNOWN, self.shares.argmax(axis=1))

    def names(self, codes: Array) -> Array:
        """Their type depends on the fit and not on `codes`, so that all blocks agree."""
        classes = self.classes
        if not self.found.learnt.novelty:
            return classes[codes]
        if classes.dtype.kind in "if" and not set(classes.tolist()) & set(MINUS_ONE):
            return np.append(classes, -1)[codes]
        return np.array([*classes.tolist(), None], object)[codes]

    def costs(self) -> Array:
        costs = np.zeros(self.shares.shape[::-1])
        costs[:, self.found.active] = self.found.costs
        return costs

    def graph(self) -> sp.csr_matrix:
        edges, active = self.found.graph.tocoo(), self.found.active
        ends = active[edges.row], active[edges.col]
        return sp.csr_matrix((edges.data, ends), (len(self.codes),) * 2)

    @cached_property
    def lookup(self) -> Lookup:
        return Lookup(self.Xt)

    @cached_property
    def coupling(self) -> sp.csr_matrix:
        found = self.found
        with BlasLimit(1):
            Zs = align(
                found.starts, self.sizes, np.arange(sum(self.sizes)), found.embedding(self.Xs)
            )
            Zt = found.embedding(self.Xt)[found.active]
            plan = within_classes(Zs, self.source_codes, self.source_masses, Zt, found.plan)
        ends = found.active[plan.indices], plan.indptr
        return sp.csr_matrix((plan.data, *ends), (len(Zs), len(self.codes))).sorted_indices()

    def _domains(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *self.sizes]))]

    @cached_property
    def forwards(self) -> dict[int | None, Mapping]:
        """The mapping of each source, and under None that of all together."""
        n, embedding = len(self.found.active), self.found.embedding
        lacking = lacking_classes(n * self.proportions, n * self.source_shares)
        lacking = np.r_[lacking, False][self.source_codes]
        parts = [
            source_mapping(self.coupling[rows], self.Xs[rows], self.Xt, lacking[rows], embedding)
            for rows in self._domains()
        ]
        whole = parts[0]
        if len(parts) > 1:
            images = stacked([part.images for part in parts])
            whole = Mapping.of(self.Xs, images, np.ones(len(lacking), bool), embedding)
        return {None: whole, **dict(enumerate(parts))}

    @cached_property
    def backwards(self) -> Mapping:
        first = self._domains()[0]
        plan = self.coupling.T.tocsr()
        images = self.Xs
        if len(self.sizes) > 1:  # the other sources are first brought to the first one's place
            home = self.forwards[0]
            back = Mapping.of(home.images, home.fitted, np.ones(first.stop, bool), home.embedding)
            images = stacked([home.fitted, back(self.forwards[None].images[first.stop :])])
        placed = np.diff(plan.indptr) > 0
        return Mapping.of(self.Xt, weighted_means(plan, images), placed, self.found.embedding)

    def prepared(self, method: str) -> Fitted:
        """Build what `method` needs, so that the workers of a cluster do not each do so."""
        getattr(self, {"forward": "forwards", "backward": "backwards"}.get(method, "lookup"))
        return self

    def forward(self, X: Features, first: int, source: int | None) -> Features:
        return self.forwards[source](X, first)

    def backward(self, X: Features, first: int) -> Features:
        return self.backwards(X, first)

    def shares_of(self, X: Features, first: int) -> Array:
        rows = self.lookup.find(X, first)
        shares = self.shares[rows]
        if (new := rows < 0).any():
            shares[new] = self.found.shares(self.found.embedding(X[new]))
        return shares

    def predict(self, X: Features, first: int) -> Array:
        rows, found = self.lookup.find(X, first), self.found
        codes = self.codes[rows]
        if (new := rows < 0).any():
            Z, novelty = found.embedding(X[new]), found.learnt.novelty
            guesses = found.shares(Z).argmax(axis=1)
            codes[new] = np.where(novelty.rejects(Z), UNKNOWN, guesses) if novelty else guesses
        return self.names(codes)

    def labels_forward(self, indicators: Array) -> Any:
        """Targets without mass get the mean labels of the classes that they are predicted."""
        known = self.source_codes != UNKNOWN
        cells = self.source_codes[known], np.flatnonzero(known)
        members = sp.csr_matrix((np.ones(known.sum()), cells), (len(self.classes), len(known)))
        by_class = weighted_means(members, indicators)
        shares = self.shares @ by_class
        if not np.isin(by_class, (0, 1)).all():  # other labels than those of the fit
            active = self.found.active
            shares[active] = weighted_means(self.coupling.T, indicators)[active]
        return shares * ~self.found.rejected[:, None]
