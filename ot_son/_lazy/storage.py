"""Read rows of a matrix that stays in its file, through the object that the user opened."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

import numpy as np

from .._checks.arrays import Array

# So that a cluster's workers in this process find the open object again.
_OPEN: WeakValueDictionary[str, Any] = WeakValueDictionary()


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
