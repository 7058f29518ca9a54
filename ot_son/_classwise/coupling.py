"""The second stage: a sparse plan between the samples of each class, in near-linear time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ot
import scipy.sparse as sp

from .._checks.arrays import Array
from .._geometry.distances import main_axis
from .._solver.exact import PIVOTS

# A class with at most EXACT_CELLS pairs is solved exactly. A larger one is halved by mass
# along its main axis, on both sides, until its parts have at most LEAF_CELLS.
EXACT_CELLS, LEAF_CELLS = 1 << 18, 1 << 13

Entries = tuple[Array, Array, Array]  # rows, columns and masses


@dataclass(frozen=True)
class Cloud:
    rows: Array
    masses: Array
    Z: Array

    def halves(self, axis: Array) -> tuple[Cloud, Cloud]:
        """The sample in the middle is shared."""
        order = np.argsort(self.Z @ axis)
        masses = self.masses[order]
        total = np.cumsum(masses)
        middle = int(np.searchsorted(total, total[-1] / 2))
        low, high = masses[: middle + 1].copy(), masses[middle:].copy()
        high[0] = min(max((low.sum() - high[1:].sum()) / 2, 0), masses[middle])
        low[-1] -= high[0]
        return self._part(order[: middle + 1], low), self._part(order[middle:], high)

    def _part(self, places: Array, masses: Array) -> Cloud:
        kept = places[masses > 0]
        return Cloud(self.rows[kept], masses[masses > 0], self.Z[kept])


def _entries(source: Cloud, target: Cloud, most: int) -> Iterator[Entries]:
    m, n = len(source.rows), len(target.rows)
    if min(m, n) == 1:
        yield (
            np.resize(source.rows, m * n),
            np.resize(target.rows, m * n),
            (target.masses if m == 1 else source.masses),
        )
    elif m * n <= most:
        yield _exact(source, target)
    else:
        axis = main_axis((source if m > n else target).Z)
        for parts in zip(source.halves(axis), target.halves(axis), strict=True):
            yield from _entries(*parts, LEAF_CELLS)


def _exact(source: Cloud, target: Cloud) -> Entries:
    """Squared distances and these products differ by constants of rows and of columns."""
    costs = (source.Z.mean(axis=0) - source.Z) @ (target.Z - target.Z.mean(axis=0)).T
    costs -= costs.min()
    costs /= costs.max() or 1
    total = target.masses.sum()
    plan = ot.emd(
        source.masses / source.masses.sum(), target.masses / total, costs, PIVOTS,
        center_dual=False,
    )  # fmt: skip
    rows, columns = np.nonzero(plan > 0)
    return source.rows[rows], target.rows[columns], total * plan[rows, columns]


def within_classes(
    Zs: Array, codes: Array, source_masses: Array, Zt: Array, class_plan: Array
) -> sp.csr_matrix:
    """Share out each class's row of `class_plan` among its sources."""
    entries: list[Entries] = []
    for k, wanted in enumerate(class_plan):
        rows, columns = np.flatnonzero((codes == k) & (source_masses > 0)), np.flatnonzero(wanted)
        if len(rows):
            source = Cloud(rows, source_masses[rows], Zs[rows])
            entries += _entries(source, Cloud(columns, wanted[columns], Zt[columns]), EXACT_CELLS)
    rows, columns, masses = map(np.concatenate, zip(*entries, strict=True))
    return sp.csr_matrix((masses, (rows, columns)), (len(Zs), len(Zt)))
