"""The second stage: a sparse plan between the samples of each class, in near-linear time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import numpy as np
import ot
import scipy.sparse as sp

from .. import _kernels
from .._geometry.distances import main_axis
from .._machine.threads import threaded_map
from .._solver.exact import PIVOTS
from .._types import Array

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
    rows, columns, masses = _cheapest(source.masses, target.masses, costs)
    return source.rows[rows], target.rows[columns], masses


def _cheapest(a: Array, b: Array, costs: Array) -> Entries:
    """Solve exactly for the total mass of `b`, and overwrite the `costs`.

    A forbidden cell is only made costly, since a class may be unable to avoid them all.
    """
    allowed = costs < np.inf
    np.subtract(costs, costs.min(), out=costs, where=allowed)
    costs /= costs.max(where=allowed, initial=0) or 1
    costs[~allowed] = len(a) + len(b)  # more than any path of allowed cells
    total = b.sum()
    plan = ot.emd(a / a.sum(), b / total, costs, PIVOTS, center_dual=False)
    rows, columns = np.nonzero(plan > 0)
    return rows, columns, total * plan[rows, columns]


def _classes(
    codes: Array, source_masses: Array, class_plan: sp.csr_matrix
) -> Iterator[tuple[Array, Array, Array]]:
    """For each class that has both: its sources, its targets, and the mass that those get."""
    for code, (first, end) in enumerate(pairwise(class_plan.indptr)):
        rows = np.flatnonzero((codes == code) & (source_masses > 0))
        if len(rows) and end > first:
            yield rows, class_plan.indices[first:end], class_plan.data[first:end]


def _plan(parts: list[Entries], shape: tuple[int, int]) -> sp.csr_matrix:
    if not parts:
        return sp.csr_matrix(shape)
    rows, columns, masses = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_matrix((masses, (rows, columns)), shape)


def cheapest_within_classes(
    costs: Any, codes: Array, source_masses: Array, class_plan: sp.csr_matrix
) -> sp.csr_matrix:
    """As `transport_within_classes`, but exactly and for any costs."""

    def entries(part: tuple[Array, Array, Array, Array]) -> Entries:
        rows, columns, received, block = part
        i, j, masses = _cheapest(source_masses[rows], received, block)
        return rows[i], columns[j], masses

    parts = [
        (rows, columns, received, costs[np.ix_(rows, columns)].astype(np.float64, copy=False))
        for rows, columns, received in _classes(codes, source_masses, class_plan)
    ]
    return _plan(threaded_map(entries, parts), costs.shape)


def transport_within_classes(
    Zs: Array, codes: Array, source_masses: Array, Zt: Array, class_plan: sp.csr_matrix,
    exact_parts: int = 0,
) -> sp.csr_matrix:  # fmt: skip
    """Share out each class's row of `class_plan` among its sources, which have the same mass.

    Given `exact_parts`, a large class is halved to that many pairs, and those are solved exactly.
    """

    def parts_of(members: tuple[Array, Array, Array]) -> list[tuple[Cloud, Cloud, bool]]:
        rows, columns, received = members
        source = Cloud(rows, source_masses[rows], Zs[rows])
        target = Cloud(columns, received, Zt[columns])
        if len(rows) * len(columns) <= EXACT_CELLS:
            return [(source, target, True)]
        return [(*part, exact_parts > 0) for part in _parts(source, target, exact_parts)]

    def entries(part: tuple[Cloud, Cloud, bool]) -> Entries:
        source, target, exactly = part
        trivial = min(len(source.rows), len(target.rows)) == 1
        return (_exact if exactly and not trivial else _by_halving)(source, target)

    classes = _classes(codes, source_masses, class_plan)
    parts = chain.from_iterable(threaded_map(parts_of, classes))
    return _plan(threaded_map(entries, parts), (len(Zs), len(Zt)))
