"""Check the user's features, masses and weights."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._machine.memory import require_memory
from .._types import Array, Features
from .backends import to_numpy, well_formed
from .frames import place

Locate: TypeAlias = Callable[[Any], str]  # from a mask of faulty cells to their `place`
# Sparse features with at most this many cells, or this full, are cheaper to hold dense.
SMALL_CELLS, FULL_SHARE = 1 << 18, 0.5
FEWER_FEATURES = "Use fewer samples or features, or a sparse matrix."
# The largest rounding error of a number, relative and absolute.
HALF_PRECISION = {"float16": (2.0**-11, 2.0**-25), "bfloat16": (2.0**-8, 0.0)}
# Totals that agree this well are equal: float32 weights get no closer.
MASS_TOLERANCE = 1.5e-6


def real_array(value: Any, name: str, ndim: int, locate: Locate | None = None) -> Array:
    """Check the kind and the rank of `value`; it keeps its dtype."""
    if value is None:
        raise ValueError(f"{name} is required")
    array = to_numpy(value, name)
    reason = ""
    if array.dtype.kind in "OV":
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            reason = f" ({error})"
    if array.dtype.kind not in "biuf":
        found = f"dtype {array.dtype}"
        has_text = array.dtype.kind in "OSUT" and array.ndim and array.size
        if has_text and (faults := np.vectorize(_is_no_number)(array)).any():
            found = f"{array[faults].tolist()[0]!r}, {(locate or partial(place, value))(faults)}"
        raise TypeError(f"{name} must hold real numbers, got {found}{reason}")
    if array.ndim != ndim:
        raise ValueError(
            f"{name} must be {ndim}-dimensional, got shape {array.shape}. Reshape your data."
        )
    return array


def _is_no_number(cell: Any) -> bool:
    try:
        np.float64(cell)
    except (TypeError, ValueError):
        return True
    return False


def finite_array(
    value: Any, name: str, ndim: int, *, signed: bool = True, locate: Locate | None = None
) -> Array:
    """Return `value` as finite, C-ordered float64. It may share the caller's memory."""
    locate = locate or partial(place, value)
    array = np.require(real_array(value, name, ndim, locate), np.float64, ["C", "A"])
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    low, high = array.min(), array.max()
    if not (np.isfinite(low) and np.isfinite(high)):
        raise ValueError(f"{name} contains NaN or infinity, {locate(~np.isfinite(array))}")
    if low < 0 and not signed:
        raise ValueError(f"{name} must be non-negative, but is not, {locate(array < 0)}")
    return array


def checked_sparse(
    value: Any, name: str, *, signed: bool, locate: Locate | None = None
) -> sp.csr_matrix:
    """A float64 copy."""
    if value.dtype.kind not in "biuf" or value.ndim != 2:
        raise TypeError(f"{name} must be a matrix of real numbers, got dtype {value.dtype}")
    value = well_formed(value, name)
    # Other formats add up their duplicates on the way, which could overflow a narrow type.
    plain = value.format == "csr" and value.dtype == np.float64
    matrix = sp.csr_matrix(value if plain else value.astype(np.float64), copy=plain)

    def locate_entry(faults: Array) -> str:
        mask = sp.csr_matrix((faults, matrix.indices, matrix.indptr), matrix.shape)
        return (locate or partial(place, None))(mask)

    if matrix.nnz:
        finite_array(matrix.data, name, 1, signed=signed, locate=locate_entry)
    return matrix


def matrix_of(value: Any, name: str) -> Any:
    """The samples of an ``AnnData``, or its sparse matrix on disk. Others pass as they are."""
    if hasattr(value, "var_names") and (value := getattr(value, "X", None)) is None:
        raise ValueError(f"{name} has no matrix in .X; pass one of its layers or embeddings")
    return value.to_memory() if hasattr(value, "to_memory") else value


def features(value: Any, name: str) -> Features:
    """Return finite float64 samples. Dense ones may share the caller's memory."""
    value, locate = matrix_of(value, name), partial(place, value)
    if hasattr(value, "__dask_graph__"):  # its blocks may be sparse
        value = value.compute()
    if sp.issparse(value) and max(SMALL_CELLS, value.nnz / FULL_SHARE) < math.prod(value.shape):
        matrix = checked_sparse(value, name, signed=True, locate=locate)
        matrix.sum_duplicates()
        return matrix
    if getattr(value, "dtype", None) != np.float64:
        size = 8 * math.prod(getattr(value, "shape", ()))
        require_memory(size, f"Reading {name} as float64", FEWER_FEATURES)
    return finite_array(value, name, 2, locate=locate)


def require_copies(parts: list[Features], copies: float) -> None:
    """Refuse features of which that many `copies` would not fit."""
    size = sum(12 * X.nnz if sp.issparse(X) else X.nbytes for X in parts)
    task = f"Working on {sum(X.shape[0] for X in parts)} samples of Xs and Xt"
    require_memory(copies * size, f"{task} with {parts[0].shape[1]} features", FEWER_FEATURES)


def weight_matrix(value: Any, name: str) -> Any:
    """Return square, non-negative weights as float64: CSR if sparse, or else an array."""
    if sp.issparse(value):
        matrix = checked_sparse(value, name, signed=False)
    else:
        matrix = finite_array(value, name, 2, signed=False)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, got shape {matrix.shape}")
    return matrix


def masses(value: Any, name: str, size: int) -> Array:
    """Return sample weights as a new array; ``None`` and ``[]`` mean uniform."""
    if value is None or real_array(value, name, 1).size == 0:
        return np.full(size, 1 / size)
    array = finite_array(value, name, 1, signed=False)
    if len(array) != size:
        raise ValueError(f"{name} has {len(array)} entries, but there are {size} samples")
    if not 0 < array.sum() < np.inf:
        raise ValueError(f"{name} must have a positive, finite total mass")
    # Half precision cannot write 1 / size well enough for the masses to reach their total.
    dtype, total = str(getattr(value, "dtype", "")).removeprefix("torch."), array.sum()
    if dtype in HALF_PRECISION:
        relative, absolute = HALF_PRECISION[dtype]
        if abs(total - round(total)) <= relative * total + absolute * size and round(total):
            return array * (round(total) / total)
    return array.copy()


def same_total(a: Array, b: Array) -> bool:
    """Compare relatively, or absolutely as ``ot.emd`` does."""
    return bool(abs(a.sum() - b.sum()) <= MASS_TOLERANCE * max(b.sum(), 1))
