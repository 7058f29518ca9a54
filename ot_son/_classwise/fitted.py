"""A finished fit: labels for any target, and the plan and mappings that are built on first use."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from .._geometry.distances import evenly_spaced, fingerprints
from .._geometry.embedding import Embedding
from .._input.domains import Domain, Domains, stacked
from .._input.labels import MINUS_ONE, UNKNOWN, class_array, scalars
from .._machine.threads import blas_limit
from .._mapping.barycentres import shared_by_copies, weighted_means
from .._mapping.sample_map import refuse_target
from .._mapping.within_classes import transport_within_classes
from .._types import Array, Features
from .constants import LANDMARKS
from .correction import Kernel, most_informative
from .fit import Labelling
from .mapping import Lookup, Mapping, Place, lacking_classes, source_mapping
from .prediction import Predictor


def with_class_shares(source: Domain, shares: Array) -> Array:
    """The sources' masses, rescaled within each class. The unlabelled get none."""
    held = np.bincount(source.codes + 1, source.masses)[1:]
    return source.masses * np.r_[shares / held, 0][source.codes]


def askable(target: Domain) -> Array:
    return (target.codes == UNKNOWN) & (target.masses > 0)


@dataclass
class Fitted:
    Xs: Features
    Xt: Features
    classes: Array
    source_codes: Array
    source_shares: Array
    source_masses: Array
    target_masses: Array
    found: Labelling
    may_reject: bool
    codes: Array  # of the targets
    idle_probabilities: Array  # of the targets without mass
    askable: Array | None  # a mask of all the unlabelled targets with weight; old formats lack it
    bounded_maps: bool  # false before format 6, whose fits keep the maps that they had
    exact_parts: ClassVar[int] = 0  # of `transport_within_classes`

    @classmethod
    def of(cls, domains: Domains, source_shares: Array, found: Labelling, reject: bool) -> Fitted:
        source, target, active = domains.source, domains.target, found.active
        source_masses, count = with_class_shares(source, found.plan.sum(axis=1)), len(found.plan)
        target_masses, codes = np.zeros(len(target)), np.empty(len(target), int)
        target_masses[active] = target.masses[active] / target.masses[active].sum()
        codes[active] = found.plan.argmax(axis=0)

        idle, probabilities = np.flatnonzero(target_masses == 0), np.zeros((0, count))
        if len(idle):
            probabilities = Predictor(found, source.X, target.X).probabilities(target.X[idle])
            known = (target.codes[idle] != UNKNOWN) & ~found.rejected[idle]
            probabilities[known] = np.eye(count)[target.codes[idle[known]]]
            codes[idle] = np.where(found.rejected[idle], UNKNOWN, probabilities.argmax(axis=1))
        return cls(
            source.X, target.X, class_array(domains.classes), source.codes, source_shares,
            source_masses, target_masses, found, reject, codes, probabilities, askable(target),
            bounded_maps=True,
        )  # fmt: skip

    @property
    def sizes(self) -> list[int]:
        return self.found.space.sizes

    @property
    def embedding(self) -> Embedding:
        return self.found.space.embedding

    @property
    def width(self) -> int:
        return self.Xs.shape[1]

    @property
    def proportions(self) -> Array:
        return self.found.plan.sum(axis=1)

    @property
    def all_codes(self) -> Array:
        """Of every target that was given."""
        return self.codes

    def novelty(self) -> Array:
        return self.predictor.novelty(self.Xt)

    def require_whole(self, wanted: str, error: type[Exception] = AttributeError) -> None:
        """Raise if what is `wanted` needs samples that this fit does not hold."""

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.found, self.Xs, self.Xt)

    def _of_all_targets(self, of_the_active: Array) -> Array:
        values = np.empty((len(self.codes), len(self.classes)))
        values[self.found.active] = of_the_active
        values[self.target_masses == 0] = self.idle_probabilities
        return values

    @cached_property
    def fitted_probabilities(self) -> Array:
        return self._of_all_targets(self.predictor.fitted_probabilities())

    def names(self, codes: Array) -> Array:
        """Their type depends on the fit and not on `codes`, so that all blocks agree."""
        classes = self.classes
        if not self.may_reject:
            return classes[codes]
        if classes.dtype.kind in "if" and MINUS_ONE.isdisjoint(classes.tolist()):
            return np.append(classes, -1)[codes]
        return np.array([*scalars(classes), None], object)[codes]

    def costs(self) -> Array:
        costs = np.zeros((len(self.classes), len(self.codes)))
        costs[:, self.found.active] = self.found.costs
        return costs

    def graph(self) -> sp.csr_matrix:
        edges, active = self.found.graph.tocoo(), self.found.active
        ends = active[edges.row], active[edges.col]
        return sp.csr_matrix((edges.data, ends), (len(self.codes),) * 2)

    @cached_property
    def lookup(self) -> Lookup:
        return Lookup(fingerprints(self.Xt), self.codes)

    @cached_property
    def coupling(self) -> sp.csr_matrix:
        found = self.found
        with blas_limit(1):
            Zs = found.space.sources(self.Xs, np.arange(sum(self.sizes)))
            Zt = self.embedding(self.Xt).take(found.active, axis=0)
            plan = transport_within_classes(
                Zs, self.source_codes, self.source_masses, Zt, sp.csr_matrix(found.plan),
                self.exact_parts,
            )  # fmt: skip
        ends = found.active[plan.indices], plan.indptr
        return sp.csr_matrix((plan.data, *ends), (len(Zs), len(self.codes))).sorted_indices()

    def _domains(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *self.sizes]))]

    @cached_property
    def forwards(self) -> dict[int | None, Mapping]:
        """The mapping of each source, and under None that of all together."""
        n, embedding = len(self.found.active), self.embedding
        lacking = lacking_classes(n * self.proportions, n * self.source_shares)
        lacking = np.r_[lacking, False][self.source_codes]
        parts = [
            source_mapping(self.coupling[rows], self.Xs[rows], self.Xt, lacking[rows], embedding)
            for rows in self._domains()
        ]
        whole = parts[0]
        if len(parts) > 1:
            images = stacked([part.images for part in parts])
            masses = np.concatenate([part.masses for part in parts])
            whole = Mapping.of(self.Xs, images, masses, embedding)
        mappings: dict[int | None, Mapping] = {None: self._finished(whole, self.source_codes)}
        for k, rows in enumerate(self._domains()):
            own = parts[k] is not whole
            mappings[k] = (
                self._finished(parts[k], self.source_codes[rows]) if own else mappings[None]
            )
        return mappings

    def _finished(self, mapping: Mapping, codes: Array) -> Mapping:
        """Bound a map of the sources, and make each row's image depend on that row alone."""
        if not self.bounded_maps:
            return mapping
        images = shared_by_copies(mapping.images, mapping.fitted, codes, mapping.masses)
        return replace(mapping, images=images, bounded=True)

    @cached_property
    def backwards(self) -> Mapping:
        first = self._domains()[0]
        plan = self.coupling.T.tocsr()
        images = self.Xs
        if len(self.sizes) > 1:  # the other sources are first brought to the first one's place
            home = self.forwards[0]
            back = Mapping.of(home.images, home.fitted, home.masses, home.embedding)
            images = stacked(
                [home.fitted, back.ferradans(self.forwards[None].images[first.stop :], Place(0, 0))]
            )
        masses = np.ravel(plan.sum(axis=1))
        mapping = Mapping.of(self.Xt, weighted_means(plan, images), masses, self.embedding)
        # The learnt map would put a rejected target amid the known classes.
        unplaced = mapping.unplaced & ~self.found.rejected
        return replace(mapping, unplaced=unplaced, bounded=self.bounded_maps)

    def refuse_target(self, X: Features, place: Place) -> None:
        """Raise if X is the fitted target, or that `place` of it."""
        if place.total == self.Xt.shape[0]:
            refuse_target(X, self.Xs, self.Xt[place.first : place.first + X.shape[0]])

    def prepare(self) -> None:
        """Build what predictions need, so that the workers of a cluster do not each do so."""
        self.predictor.prepare()
        _ = self.lookup, self.fitted_probabilities

    def probabilities(self, X: Features, place: Place) -> Array:
        rows = self.lookup.find(X, place)[0]
        probabilities = self.fitted_probabilities[rows]
        if (new := rows < 0).any():
            probabilities[new] = self.predictor.probabilities(X[new])
        return probabilities

    def predict(self, X: Features, place: Place) -> Array:
        rows = self.lookup.find(X, place)[0]
        codes = self.all_codes[rows]
        if (new := rows < 0).any():
            rejected = self.may_reject and self.predictor.rejects(X[new])
            likeliest = self.predictor.probabilities(X[new]).argmax(axis=1)
            codes[new] = np.where(rejected, UNKNOWN, likeliest)
        return self.names(codes)

    def positions(self, rows: Array) -> Array:
        """Of those `rows` of `Xt`, among all the targets that were given."""
        return rows

    def suggestions(self, count: int) -> Array:
        """The `most_informative` of at most LANDMARKS targets, and then others in a fixed order."""
        if self.askable is None:
            raise ValueError("this fit was stored without a record of its labels; fit again")
        if count > (most := self.askable.sum()):
            raise ValueError(f"n is {count}, but only {most} targets with weight are unlabelled")
        model, rows = self.found.model, self.found.target_rows
        rows = evenly_spaced(rows[self.askable[self.positions(rows)]], LANDMARKS)
        if len(rows):
            with blas_limit(1):
                W = model.whitened(Z := self.embedding(self.Xt[rows]))
                labelled = model.correction.kernel if model.correction else None
                kernel = Kernel.of(W, softmax(model.uncorrected(Z, self.Xt, rows), axis=1), W)
                kernel = replace(kernel, length=(labelled or kernel).length)
                masses = self.target_masses[rows]
                rows = rows[most_informative(kernel, masses, labelled, min(count, len(rows)))]
        chosen = self.positions(rows)
        if len(chosen) < count:
            others = np.setdiff1d(np.flatnonzero(self.askable), chosen)
            chosen = np.r_[chosen, np.random.default_rng(0).permutation(others)]
        return chosen[:count]

    def labels_forward(self, labels: Array) -> Any:
        """Targets without mass get the mean labels of the classes that they are predicted."""
        known = self.source_codes != UNKNOWN
        cells = self.source_codes[known], np.flatnonzero(known)
        members = sp.csr_matrix((np.ones(known.sum()), cells), (len(self.classes), len(known)))
        by_class = weighted_means(members, labels)
        shares = self._of_all_targets((self.found.plan / self.found.plan.sum(axis=0)).T) @ by_class
        if (by_class[cells[0]] != labels[known]).any():  # they vary within a class of the fit
            active = self.found.active
            shares[active] = weighted_means(self.coupling.T, labels)[active]
        return shares * ~self.found.rejected[:, None]
