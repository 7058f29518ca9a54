"""The second stage: a sparse plan between the samples of each class, in near-linear time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import ot
import scipy.sparse as sp

from .. import _kernels
from .._base.distances import main_axis
from .._base.threads import threaded_map
from .._base.validation import Array
from .._solver.loop import PIVOTS

# A class with at most EXACT_CELLS pairs is solved exactly. A larger one is halved by mass along
# its main axis, on both sides. The kernel takes over from parts of PART samples, one to a thread.
EXACT_CELLS, PART = 1 << 18, 1 << 19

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


def _parts(source: Cloud, target: Cloud, exact_parts: int) -> Iterator[tuple[Cloud, Cloud]]:
    m, n = len(source.rows), len(target.rows)
    if min(m, n) == 1 or (m * n <= exact_parts if exact_parts else m + n <= PART):
        yield source, target
    else:
        axis = main_axis((source if m > n else target).Z)
        for halves in zip(source.halves(axis), target.halves(axis), strict=True):
            yield from _parts(*halves, exact_parts)


def _by_halving(source: Cloud, target: Cloud) -> Entries:
    size = 2 * (len(source.rows) + len(target.rows))
    (rows, columns), masses = np.empty((2, size), np.int64), np.empty(size)
    count = _kernels.match_by_halving(
        source.Z, source.masses, target.Z, target.masses, rows, columns, masses
    )
    return source.rows[rows[:count]], target.rows[columns[:count]], masses[:count]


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


def transport_within_classes(
    Zs: Array, codes: Array, source_masses: Array, Zt: Array, class_plan: Array, exact_parts: int
) -> sp.csr_matrix:
    """Share out each class's row of `class_plan` among its sources.

    Given `exact_parts`, a large class is halved to that many pairs, and those are solved exactly.
    """

    def parts_of(k: int) -> list[tuple[Cloud, Cloud, bool]]:
        rows = np.flatnonzero((codes == k) & (source_masses > 0))
        columns = np.flatnonzero(class_plan[k])
        source = Cloud(rows, source_masses[rows], Zs[rows])
        target = Cloud(columns, class_plan[k, columns], Zt[columns])
        if len(rows) * len(columns) <= EXACT_CELLS:
            return [(source, target, True)] if len(rows) else []
        return [(*part, exact_parts > 0) for part in _parts(source, target, exact_parts)]

    def entries(part: tuple[Cloud, Cloud, bool]) -> Entries:
        source, target, exactly = part
        trivial = min(len(source.rows), len(target.rows)) == 1
        return (_exact if exactly and not trivial else _by_halving)(source, target)

    parts = chain.from_iterable(threaded_map(parts_of, range(len(class_plan))))
    rows, columns, masses = map(np.concatenate, zip(*threaded_map(entries, parts), strict=True))
    return sp.csr_matrix((masses, (rows, columns)), (len(Zs), len(Zt)))
