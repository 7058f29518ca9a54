"""Leave the samples without mass out of a fit, and put them back into its results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array, weight_matrix
from .._checks.domains import Domain, Domains
from .._checks.labels import UNKNOWN
from .._checks.rows import aligned


class Support:
    """The sources and the targets that have mass. If all do, nothing is copied."""

    def __init__(self, domains: Domains) -> None:
        self.shape = len(domains.source), len(domains.target)
        self.kept = [np.flatnonzero(side.masses) for side in (domains.source, domains.target)]
        self.whole = tuple(map(len, self.kept)) == self.shape
        self.live = domains if self.whole else self._with_mass(domains)

    def _with_mass(self, domains: Domains) -> Domains:
        """A class that is left without sources loses its code to the others."""
        sides = domains.source, domains.target
        present = np.setdiff1d(sides[0].codes[self.kept[0]], UNKNOWN)
        every = np.arange(len(domains.classes) + len(domains.target_only))
        codes = np.r_[np.argsort(np.r_[present, np.setdiff1d(every, present)]), UNKNOWN]
        source, target = (
            Domain(side.X[rows], codes[side.codes[rows]], side.masses[rows])
            for side, rows in zip(sides, self.kept, strict=True)
        )
        classes = [domains.classes[code] for code in present]
        wild = tuple(map(np.searchsorted, self.kept, domains.wild))
        return replace(domains, source=source, target=target, classes=classes, wild=wild)

    def cells(self, matrix: Array) -> Array:
        return matrix if self.whole else matrix[np.ix_(*self.kept)]

    def edges(self, given: Any, side: int, names: Array | None) -> Any:
        """The checked weights of the user's graph on one side, whose samples have those `names`."""
        if given is None:
            return None
        name, size, kept = ("source_graph", "target_graph")[side], self.shape[side], self.kept[side]
        if (weights := weight_matrix(aligned(given, name, names, names), name)).shape[0] != size:
            raise ValueError(f"{name} has shape {weights.shape} for {size} samples")
        return weights if self.whole else weights[kept][:, kept]

    def padded_cells(self, part: Array, fill: float) -> Array:
        if self.whole:
            return part
        matrix = np.full(self.shape, fill, float)
        matrix[np.ix_(*self.kept)] = part
        return matrix

    def padded_edges(self, weights: Any, side: int) -> Any:
        if self.whole:
            return weights
        placing = sp.identity(self.shape[side], format="csr")[self.kept[side]]
        return placing.T.tocsr() @ weights @ placing

    def padded_potentials(self, u: Array, v: Array, costs: Array) -> tuple[Array, Array]:
        """Those of the samples without mass are c-transforms, which keeps them feasible."""
        if self.whole:
            return u, v
        rows = np.min(costs[:, self.kept[1]] - v, axis=1)
        rows[self.kept[0]], rows[np.isinf(rows)] = u, 0
        columns = np.min(costs - rows[:, None], axis=0)
        columns[self.kept[1]], columns[np.isinf(columns)] = v, 0
        return rows, columns
