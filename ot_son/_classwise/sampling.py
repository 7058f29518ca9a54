"""Subsamples that depend neither on a seed nor on the order of the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._geometry.distances import evenly_spaced
from .._input.domains import Domain
from .._types import Array


def stratified(codes: Array, most: int) -> Array:
    """About `most` evenly spaced places, in the classes' proportions; rare classes get more."""
    if len(codes) <= most:
        return np.arange(len(codes))
    classes, sizes = np.unique(codes, return_counts=True)
    quotas = np.maximum(most * sizes // len(codes), most // (4 * len(classes)) + 1)
    members = (np.flatnonzero(codes == code) for code in classes)
    return np.sort(np.concatenate(list(map(evenly_spaced, members, quotas))))


@dataclass(frozen=True)
class Subsample:
    """Some rows of a domain, with masses that give each class its share of the whole."""

    rows: Array
    codes: Array
    masses: Array

    @classmethod
    def of(cls, domain: Domain, whole: Array, most: int) -> Subsample:
        rows = whole[stratified(domain.codes[whole], most)]
        codes, masses = domain.codes[rows], domain.masses[rows]
        wanted = np.bincount(domain.codes[whole] + 1, domain.masses[whole])[codes + 1]
        masses = masses * wanted / np.bincount(codes + 1, masses)[codes + 1]
        return cls(rows, codes, masses / masses.sum())

    def at(self, Z: Array) -> Domain:
        return Domain(Z, self.codes, self.masses)
