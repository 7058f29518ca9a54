"""Samples that come a block of rows at a time. Dask is imported only if there are such."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import getitem
from typing import Any

import numpy as np
import scipy.sparse as sp
from tqdm.auto import tqdm

from .._estimator import is_lazy, like
from .._geometry.distances import slices
from .._input.arrays import checked_sparse, finite_array
from .._input.backends import is_sparse, well_formed
from .._input.domains import stacked
from .._input.frames import place
from .._input.names import reordered
from .._machine.threads import blas_limit, usable_cores
from .._types import Array, Features
from .mapping import Place

# A matrix that has no blocks of its own is cut into blocks of about this many bytes.
BLOCK_BYTES = 1 << 26
# The size of a sparse matrix's rows is estimated from this many.
PROBED_ROWS = 1000

Compute = Callable[[list[Any], str], list[Any]]  # takes delayed tasks, and a title


@dataclass(frozen=True)
class Rows:
    """What a block should be, and how to read it."""

    name: str
    first: int
    count: int
    width: int
    order: list[int] | None  # of the columns

    def pieces(self, block: Any) -> Iterator[tuple[int, Features]]:
        """Checked float64 features, a few megabytes at a time, and where they start in `block`."""
        name = f"{self.name}, in rows {self.first} to {self.first + self.count - 1},"
        if (shape := getattr(block, "shape", None)) != (self.count, self.width):
            raise ValueError(f"{name} has a block of shape {shape}, not {(self.count, self.width)}")
        block = well_formed(block, name).tocsr() if hasattr(block, "tocsr") else block
        for rows in slices(self.count, _row_bytes(block) // 8):
            locate = partial(place, None, first_row=self.first + rows.start)
            if sp.issparse(piece := block[rows]):
                piece = checked_sparse(piece, name, signed=True, locate=locate)
                piece.sum_duplicates()
            else:
                piece = finite_array(piece, name, 2, locate=locate)
            yield rows.start, reordered(piece, self.order)

    def take(self, block: Any, wanted: Array) -> Features:
        """Check all of `block`, and return the rows that are `wanted`, which ascend."""
        return stacked([
            piece[wanted[slice(*np.searchsorted(wanted, [start, start + piece.shape[0]]))] - start]
            for start, piece in self.pieces(block)
        ])  # fmt: skip


@dataclass(frozen=True)
class Blocks:
    name: str
    delayed: list[Any]
    starts: Array  # of each block, and then the end
    width: int
    row_bytes: int  # as float64
    order: list[int] | None = None
    held: Features = None  # the checked whole, if it is in this process's memory

    @classmethod
    def in_memory(cls, X: Features, name: str, compute: Compute) -> Blocks:
        return replace(cls.of(X, name, compute), held=X)

    @classmethod
    def of(cls, X: Any, name: str, compute: Compute) -> Blocks:
        """From a Dask array, or from any matrix whose rows can be sliced."""
        import dask

        if len(X.shape) == 2 and math.isnan(X.shape[1]):
            X = X.copy().compute_chunk_sizes()
        if len(X.shape) != 2 or not X.shape[1]:
            raise ValueError(f"{name} must be 2-dimensional and have features, got shape {X.shape}")
        if not is_lazy(X):
            size = row_bytes(X)
            starts = np.r_[0 : X.shape[0] : max(BLOCK_BYTES // size, 1), X.shape[0]]
            shared = dask.delayed(X, traverse=False)
            delayed = [
                dask.delayed(getitem)(shared, slice(*ends)) for ends in pairwise(starts.tolist())
            ]
            return cls(name, delayed, starts, X.shape[1], size)
        delayed, heights, size = _row_blocks(X), X.chunks[0], 8 * X.shape[1]
        if is_sparse(X._meta) or math.isnan(X.shape[0]):
            probed = delayed if math.isnan(X.shape[0]) else [delayed[np.argmax(heights)]]
            found = compute(list(map(dask.delayed(_size), probed)), f"measuring {name}")
            heights = [rows for rows, _ in found] if math.isnan(X.shape[0]) else heights
            size = max(size for _, size in found)
        return cls(name, delayed, np.cumsum([0, *heights]), X.shape[1], size)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.starts[-1]), self.width

    @property
    def block_bytes(self) -> int:
        return int(np.diff(self.starts).max()) * self.row_bytes

    def __iter__(self) -> Iterator[tuple[Rows, Any]]:
        """Each block that has rows, as a delayed task."""
        for (first, end), block in zip(pairwise(self.starts.tolist()), self.delayed, strict=True):
            if end > first:
                yield Rows(self.name, first, end - first, self.width, self.order), block

    def take(self, wanted: Array, compute: Compute) -> Features:
        """Check every block, and return the rows that are `wanted`, which ascend."""
        import dask

        if self.held is not None:
            return reordered(self.held[wanted], self.order)
        tasks = []
        for rows, block in self:
            own = wanted[slice(*np.searchsorted(wanted, [rows.first, rows.first + rows.count]))]
            tasks.append(dask.delayed(rows.take)(block, own - rows.first))
        if not tasks:
            raise ValueError(f"{self.name} is empty: its shape is {self.shape}")
        return stacked(compute(tasks, f"reading {self.name}"))


def row_bytes(X: Any) -> int:
    """Of a typical row as float64, for any matrix whose rows can be sliced."""
    sparse = getattr(X, "sparse", False) is True or hasattr(X, "format")
    return _row_bytes(X[:PROBED_ROWS]) if sparse else 8 * X.shape[1]


def _row_bytes(block: Any) -> int:
    rows, width = block.shape[0], math.prod(block.shape[1:])
    return 8 + 12 * block.nnz // max(rows, 1) if hasattr(block, "nnz") else 8 * max(width, 1)


def _size(block: Any) -> tuple[int, int]:
    return block.shape[0], _row_bytes(block)


def _row_blocks(X: Any) -> list[Any]:
    return list((X.rechunk({1: -1}) if X.numblocks[1] > 1 else X).to_delayed().ravel())


def _apply(function: Callable[..., Any], block: Any, first: int, total: float, empty: Any) -> Any:
    return like(function(block, Place(first, total)), empty) if block.shape[0] else empty


def lazily(function: Callable[..., Any], X: Any, name: str, width: int, empty: Any) -> Any:
    """``function(block, place)`` gives the rows of the result, which are like `empty`'s.

    The function enters the graph once, and not with each block.
    """
    import dask
    import dask.array as da

    if X.ndim != 2 or X.shape[1] != width:
        raise ValueError(f"{name} must have {width} features in each row, got shape {X.shape}")
    shared, first, parts = dask.delayed(function, traverse=False), 0, []
    for block, rows in zip(_row_blocks(X), X.chunks[0], strict=True):
        part = dask.delayed(_apply)(shared, block, first, X.shape[0], empty)
        parts.append(da.from_delayed(part, (rows, *empty.shape[1:]), meta=empty))
        first = first + (block.shape[0] if math.isnan(rows) else rows)  # lazy if unknown
    return da.concatenate(parts)


def _client() -> Any:
    """That of the cluster in use, or None. A task must not wait for futures, so it gets None."""
    from dask.base import get_scheduler

    if not hasattr(owner := getattr(get_scheduler(), "__self__", None), "scheduler_info"):
        return None
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return owner
    return None


def local_workers(threads: int | None) -> int:
    """The tasks that run at once on this machine; none if there is a cluster."""
    import dask

    return 0 if _client() else threads or dask.config.get("num_workers", None) or usable_cores()


def computed(tasks: list[Any], title: str, *, verbose: bool, threads: int | None) -> list[Any]:
    """The results of delayed `tasks`. A cluster runs again those that a lost worker held."""
    import dask
    from dask.callbacks import Callback

    with tqdm(total=len(tasks), desc=title, disable=not verbose, unit="part") as bar:
        if (client := _client()) is None:
            keys = {task.key for task in tasks}
            with Callback(posttask=lambda key, *_: bar.update(key in keys)), blas_limit(1):
                return list(dask.compute(*tasks, num_workers=local_workers(threads)))
        from distributed import as_completed

        futures, results = client.compute(tasks), {}
        try:
            for future in as_completed(futures):
                results[future.key] = future.result()
                bar.update()
        finally:
            client.cancel(futures)
        return [results[future.key] for future in futures]
