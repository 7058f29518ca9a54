"""A plan between cells, spread over their samples."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike
from ot.utils import LazyTensor

from .._geometry.distances import slices
from .._input.backends import dense
from .._machine.memory import require_memory
from .._stored import require_known_format
from .._types import Array

FORMAT = 1  # of a pickled `LowRankPlan`
SMALLER = "Take a smaller slice, or a product."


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
        rows = np.broadcast_to(np.arange(self.shape[0])[:, None], self.shape)[key]
        columns = np.broadcast_to(np.arange(self.shape[1]), self.shape)[key]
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
