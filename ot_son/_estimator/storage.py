"""Read rows of a matrix that stays in its file, in any process that can open the file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks.arrays import Array


@dataclass(frozen=True)
class HDF5Matrix:
    """An open file cannot be sent to a worker, so each read opens it again."""

    path: str
    key: str
    shape: tuple[int, ...]
    sparse: bool
    view: tuple[Array, Array] | None = None  # the rows and the columns that are used

    def __getitem__(self, rows: slice) -> Any:
        import h5py

        with h5py.File(self.path, "r") as file:
            X = file[self.key]
            if self.sparse:
                from anndata.io import sparse_dataset

                X = sparse_dataset(X)
            if self.view is None:
                return X[rows]
            distinct, places = np.unique(self.view[0][rows], return_inverse=True)
            return X[distinct][places][:, self.view[1]]


def stored_matrix(given: Any) -> Any:
    """The matrix of a backed ``AnnData``, HDF5 or Zarr, if its rows can be read a few at a time."""
    if getattr(given, "isbacked", False):
        return _of_backed(given)
    X = given.X if hasattr(given, "var_names") else given
    node = getattr(X, "group", X)  # of anndata's sparse data sets
    library = type(node).__module__.partition(".")[0]
    if library not in ("h5py", "zarr") or getattr(X, "format", "csr") != "csr":
        return None
    return (
        X
        if library == "zarr"
        else HDF5Matrix(node.file.filename, node.name, X.shape, node is not X)
    )


def _of_backed(cells: Any) -> HDF5Matrix | None:
    from anndata.io import read_elem

    if "X" not in cells.file:
        return None
    kind, view = cells.file["X"].attrs.get("encoding-type"), None
    if kind not in ("array", "csr_matrix"):
        return None
    if cells.is_view:
        obs, var = (read_elem(cells.file[key]).index for key in ("obs", "var"))
        if not (obs.is_unique and var.is_unique):
            return None
        view = obs.get_indexer(cells.obs_names), var.get_indexer(cells.var_names)
        if min(places.min(initial=0) for places in view) < 0:  # they were renamed
            return None
    return HDF5Matrix(str(cells.filename), "X", cells.shape, kind != "array", view)
