"""Cut a domain into cells of equal mass, and spread a plan between cells over their samples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike
from ot.utils import LazyTensor

from .. import _kernels
from .distances import evenly_spaced, outward, slices
from .domains import Domain
from .embedding import Embedding
from .labels import UNKNOWN
from .memory import require_memory
from .neighbours import nearest_point
from .threads import threaded_map
from .validation import Array, Features, dense, require_known_format

FORMAT = 1  # of a pickled `LowRankPlan`
SMALLER = "Take a smaller slice, or a product."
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


class LowRankPlan(LazyTensor):
    """A transport plan that is kept as the factors ``Q @ core @ R.T``.

    It is a ``LazyTensor``, like POT's low-rank plans: it is indexed as an array is, and computes
    only the entries that are asked for. ``plan @ X``, ``X @ plan``, ``plan.T``, ``np.sum`` and
    SciPy's ``aslinearoperator`` need no m x n array either, and ``plan[:]`` is the whole.

    Parameters
    ----------
    Q : scipy.sparse.csr_matrix of shape (m, k)
        Each source's share of each source cell's mass. Its columns sum to 1.
    core : ndarray of shape (k, l)
        The plan between the cells.
    R : scipy.sparse.csr_matrix of shape (n, l)
        Each target's share of each target cell's mass.

    Examples
    --------
    >>> plan = LowRankPlan(sp.csr_matrix([[0.5], [0.5]]), np.ones((1, 1)), sp.csr_matrix([[1.0]]))
    >>> plan[:].tolist(), (plan @ [4.0]).tolist()
    ([[0.5], [0.5]], [2.0, 2.0])
    """

    __array_ufunc__ = None  # so that ``array @ plan`` comes here, and does not build the whole
    dtype = np.dtype(np.float64)

    def __init__(self, Q: sp.csr_matrix, core: Array, R: sp.csr_matrix) -> None:
        self.Q, self.core, self.R = Q, core, R
        super().__init__((Q.shape[0], R.shape[0]), _block, Q=Q, core=core, R=R)

    @property
    def T(self) -> LowRankPlan:
        """The transposed plan."""
        return LowRankPlan(self.R, self.core.T, self.Q)

    def sum(
        self, axis: int | tuple[int, ...] | None = None, dtype: DTypeLike | None = None,
        out: Array | None = None, keepdims: bool = False,
    ) -> Array | float:  # fmt: skip
        """Sum the plan.

        Parameters
        ----------
        axis, dtype, out, keepdims : optional
            As in ``numpy.sum``. The default is to sum over both axes.

        Returns
        -------
        ndarray or float
            The marginal, or the total mass.
        """
        sums = self.core.sum(axis, keepdims=True)
        axes = np.arange(2) if axis is None else np.atleast_1d(axis) % 2
        if 0 not in axes:
            sums = self.Q @ sums
        if 1 not in axes:
            sums = sums @ self.R.T
        return sums.sum(axis, dtype, out, keepdims)

    def matvec(self, values: ArrayLike) -> Array:
        """Multiply by the plan, under the name that SciPy's linear operators use.

        Parameters
        ----------
        values : array-like of shape (n,) or (n, k)
            A number or a row for each target.

        Returns
        -------
        ndarray of shape (m,) or (m, k)
            ``plan @ values``.
        """
        return self @ values

    def rmatvec(self, values: ArrayLike) -> Array:
        """Multiply by the transposed plan, likewise.

        Parameters
        ----------
        values : array-like of shape (m,) or (m, k)
            A number or a row for each source.

        Returns
        -------
        ndarray of shape (n,) or (n, k)
            ``plan.T @ values``.
        """
        return self.T @ values

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Array:
        key = key if isinstance(key, tuple) else (key,)
        others = [index for index in key if not isinstance(index, (slice, int, np.integer))]
        if len(key) <= 2 and [np.ndim(index) for index in others] in ([], [1]):
            return super().__getitem__(key)  # whole rows times whole columns
        rows, columns = (
            np.broadcast_to(own, self.shape)[key] for own in np.indices(self.shape, sparse=True)
        )
        require_memory(24.0 * rows.size, f"A part of {rows.size} entries of the plan", SMALLER)
        i, j, entries = np.ravel(rows), np.ravel(columns), np.empty(rows.size)
        for part in slices(len(entries), self.core.shape[1]):
            entries[part] = self.R[j[part]].multiply(self.Q[i[part]] @ self.core).sum(axis=1).A1
        return entries.reshape(rows.shape)[()]

    def __matmul__(self, values: ArrayLike) -> Array:
        return self.Q @ (self.core @ dense(self.R.T @ values))

    def __rmatmul__(self, values: Any) -> Array:
        return (self.T @ (values.T if sp.issparse(values) else np.transpose(values))).T

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "Q": self.Q, "core": self.core, "R": self.R}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state["format"], FORMAT, "plan")
        LowRankPlan.__init__(self, state["Q"], state["core"], state["R"])


def _block(i: Any, j: Any, Q: sp.csr_matrix, core: Array, R: sp.csr_matrix) -> Array:
    rows, columns = np.arange(Q.shape[0])[i], np.arange(R.shape[0])[j]
    size, task = rows.size * columns.size, f"A part of {rows.size} x {columns.size} of the plan"
    require_memory(16.0 * size, task, SMALLER)
    Q, R = Q[rows.ravel()], R[columns.ravel()]
    block = Q @ (R @ core.T).T if rows.size > columns.size else (R @ (Q @ core).T).T
    return block.reshape(rows.shape + columns.shape)[()]
