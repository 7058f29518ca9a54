"""Read a fit's domains. One that is too large to hold is sampled, and left where it is."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

import numpy as np

from .._estimator import is_lazy
from .._input.arrays import features
from .._input.domains import Domain, Domains, Given, require_same_width, stacked
from .._input.frames import column_names
from .._input.names import column_order
from .._machine.console import warn
from .._machine.memory import require_memory
from .._types import Array
from .blocks import Blocks, Compute, row_bytes
from .constants import SAMPLE
from .sampling import Subsample
from .space import SPARSE_SAMPLES

# A lazy or stored domain is large with more rows than this, or more bytes as float64.
LARGE_ROWS, LARGE_BYTES = 500_000, 1 << 28
# Its sample takes at most this share of those bytes, unless learning needs more.
SAMPLE_SHARE = 0.25
# The bytes that a sample's label, mass and results take in this process, at the peak.
ROW_BYTES = 100

# So that a cluster's workers in this process find the open object again.
_OPEN: WeakValueDictionary[str, Any] = WeakValueDictionary()


@dataclass(frozen=True)
class Sampled:
    """The `domains` to learn from. If those are a sample, the rest is here too."""

    domains: Domains
    whole: Domains | None = None  # without features
    target: Blocks | None = None
    target_rows: Any = None  # those that were sampled


def read_domains(
    sources: list[Given], target: Given, estimate_masses: Any, compute: Compute
) -> Sampled:
    given, names = [*sources, target], ["Xs"] * len(sources) + ["Xt"]
    lazy = [_lazy_blocks(side.X, name, compute) for side, name in zip(given, names, strict=True)]
    large = [blocks is not None and _is_large(blocks.shape[0], blocks.row_bytes) for blocks in lazy]
    if not any(large):
        for k, blocks in enumerate(lazy):
            if blocks and is_lazy(given[k].X):
                given[k] = replace(given[k], X=blocks.take(np.arange(blocks.shape[0]), compute))
        return Sampled(Domains.read(given[:-1], given[-1], estimate_masses))

    columns, sides = column_names(sources[0].X), []
    for side, name, blocks in zip(given, names, lazy, strict=True):
        blocks = blocks or Blocks.in_memory(features(side.X, name), name, compute)
        sides.append(replace(blocks, order=column_order(column_names(side.X), columns, name)))
    require_same_width(sides[:-1], sides[-1], sources[0], target)
    *sizes, n = (blocks.shape[0] for blocks in sides)
    counts = [_sample_size(b) if big else None for b, big in zip(sides, large, strict=True)]
    held = sum((count or b.shape[0]) * b.row_bytes for b, count in zip(sides, counts, strict=True))
    require_memory(
        ROW_BYTES * (sum(sizes) + n) + 3 * held,
        f"Holding a label for each of {sum(sizes) + n} samples, and the features to learn from,",
        "Fit on fewer, and predict the rest lazily.",
    )
    whole = Domains.without_features(sources, target, estimate_masses, sizes, n)
    cuts = np.cumsum(sizes)[:-1]
    codes = [*np.split(whole.source.codes, cuts), whole.target.codes]
    masses = [*np.split(whole.source.masses, cuts), whole.target.masses]
    drawn = [_sample(*side, compute) for side in zip(sides, codes, masses, counts, strict=True)]
    *parts, sample = (domain for domain, _ in drawn)
    source = Domain(
        stacked([part.X for part in parts]),
        np.concatenate([part.codes for part in parts]),
        np.concatenate([part.masses for part in parts]),
    )
    domains = replace(whole, source=source, target=sample, sizes=list(map(len, parts)))
    domains = domains.screened([domain.X for domain, _ in drawn], [rows for _, rows in drawn])
    return Sampled(domains, whole, sides[-1], drawn[-1][1])


def _is_large(rows: int, size: int) -> bool:
    return rows > LARGE_ROWS or rows * size > LARGE_BYTES


def _lazy_blocks(given: Any, name: str, compute: Compute) -> Blocks | None:
    """None for what is in memory, or is best read whole."""
    if (X := stored_matrix(given, name)) is None:
        backed = getattr(given, "isbacked", False)
        X = given.X if hasattr(given, "var_names") and not backed else given
        return Blocks.of(X, name, compute) if is_lazy(X) else None
    if len(X.shape) != 2 or not _is_large(X.shape[0], row_bytes(X)):
        return None
    if not find_spec("dask"):
        message = f"{name} is read whole. Install dask[array], and it will be read in blocks."
        warn(message)
        return None
    return Blocks.of(X, name, compute)


def _sample_size(blocks: Blocks) -> int:
    fitting = int(SAMPLE_SHARE * LARGE_BYTES) // blocks.row_bytes
    return min(max(fitting, SAMPLE), SPARSE_SAMPLES * SAMPLE)


def _sample(
    blocks: Blocks, codes: Array, masses: Array, count: int | None, compute: Compute
) -> tuple[Domain, Array]:
    """And its rows: at random, since files are often sorted. Each known class keeps its mass."""
    rows = np.arange(len(codes))
    if count is not None and masses.any():
        shuffled = np.random.default_rng(0).permutation(np.flatnonzero(masses))
        drawn = Subsample.of(Domain(None, codes, masses), shuffled, count)
        order = np.argsort(drawn.rows)
        rows, masses = drawn.rows[order], drawn.masses[order] * masses.sum()
    elif count is not None:
        rows, masses = rows[:count], masses[:count]
    return Domain(features(blocks.take(rows, compute), blocks.name), codes[rows], masses), rows


class StoredMatrix:
    """An HDF5 or Zarr matrix. Only a copy in another process opens the file anew."""

    opener: Callable[[], Any]

    def __init__(self, X: Any, name: str, view: list[Array] | None = None) -> None:
        """`view` has the rows and the columns that are used."""
        self.name, self.view, self.sparse = name, view, hasattr(X, "group")
        self.shape = X.shape if view is None else tuple(map(len, view))
        self.X, self.token = X, uuid4().hex
        _OPEN[self.token] = self

    def __getstate__(self) -> dict[str, Any]:
        if self.X is None:
            return vars(self)
        node = self.X.group if self.sparse else self.X
        opener = _hdf5_opener(node, self.name) if hasattr(node, "file") else _zarr_opener(node)
        return vars(self) | {"X": None, "opener": opener}

    def __getitem__(self, rows: slice) -> Any:
        if (X := _OPEN.get(self.token, self).X) is None:
            X = self.opener()
            if self.sparse:
                from anndata.io import sparse_dataset

                X = sparse_dataset(X)
        if self.view is None:
            return X[rows]
        distinct, places = np.unique(self.view[0][rows], return_inverse=True)
        return X[distinct][places][:, self.view[1]]


def stored_matrix(given: Any, name: str) -> StoredMatrix | None:
    """The matrix of a backed ``AnnData``, HDF5 or Zarr, if its rows can be read a few at a time."""
    view = None
    if getattr(given, "isbacked", False) and given.is_view:
        # A view's own X would be read whole, and its names need not be those in the file.
        given, picks = given._adata_ref, (given._oidx, given._vidx)
        view = [np.arange(size)[pick] for size, pick in zip(given.shape, picks, strict=True)]
    X = given.X if hasattr(given, "var_names") else given
    library = type(getattr(X, "group", X)).__module__.partition(".")[0]
    if library not in ("h5py", "zarr") or getattr(X, "format", "csr") != "csr":
        return None
    return StoredMatrix(X, name, view)


def _hdf5_opener(node: Any, name: str) -> Callable[[], Any]:
    """The file's name may be relative to a folder that we have left, or be another's by now."""
    file = node.file
    if file.driver in ("sec2", "windows"):
        file.flush()
        handle = file.id.get_vfd_handle()
        for path in map(os.path.realpath, (file.filename, f"/proc/self/fd/{handle}")):
            with suppress(OSError):
                if os.path.samestat(os.stat(path), os.fstat(handle)):
                    return partial(_open_hdf5, path, node.name)
    return partial(_refuse, name)


def _open_hdf5(path: str, key: str) -> Any:
    """Without a lock, which the user's own process may hold. The file closes with the result."""
    import h5py

    return h5py.File(path, "r", locking=False)[key]


def _refuse(name: str) -> Any:
    raise ValueError(
        f"{name} cannot be read by workers in other processes: its HDF5 data are in memory or in a "
        "file object, or their file is no longer at its path. Open the file by an absolute path, "
        "or fit on Dask's threads."
    )


def _zarr_opener(node: Any) -> Callable[[], Any]:
    """A worker would look for a relative path in its own folder, and read absent chunks as 0."""
    import zarr

    root = getattr(node.store, "root", None)
    return partial(
        zarr.open,
        root.resolve() if isinstance(root, Path) else node.store,
        mode="r",
        path=node.path,
    )
