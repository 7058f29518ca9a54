"""Convert between NumPy's arrays and those of SciPy and of POT's other backends."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from ot.backend import NumpyBackend, get_backend

from .._machine.devices import is_tensor, on_host
from .._types import Array, Features


def is_foreign(value: Any) -> bool:
    """Whether `value` is an array of one of POT's backends other than NumPy."""
    if value is None or isinstance(value, (np.ndarray, list, tuple, int, float)):
        return False
    try:
        return bool(get_backend(value).__name__ != "numpy")
    except ValueError:
        return False


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse array of SciPy or PyTorch."""
    return sp.issparse(value) or "sparse" in str(getattr(value, "layout", ""))


def well_formed(value: Any, name: str) -> Any:
    """Check the indices of a compressed sparse array, which SciPy follows without a check.

    The result shares the caller's memory. Anything else passes as it is.
    """
    if sp.issparse(value) and hasattr(value, "check_format"):
        value = copy.copy(value)  # the check rebinds the arrays, to drop their spare storage
        try:
            value.check_format()
        except ValueError as error:
            raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    return value


def to_numpy(value: Any, name: str) -> Array:
    """View `value` as a dense NumPy array, without a copy where possible."""
    if sp.issparse(value):
        return well_formed(value, name).toarray()
    if is_tensor(value):
        value = value.detach().to_dense()
        is_half = value.is_floating_point() and value.element_size() < 4
        return on_host(value.float() if is_half else value)  # NumPy has no bfloat16
    if is_foreign(value):
        value = get_backend(value).to_numpy(value)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None


def torch_cells(value: Any) -> Any:
    return value.detach().to_sparse_coo().coalesce()


def dense(X: Features) -> Array:
    return X.toarray() if sp.issparse(X) else X


@dataclass(frozen=True)
class Output:
    """The kind of array to hand back: that of the first foreign input, or else NumPy's."""

    like: Any = None

    @classmethod
    def of(cls, **inputs: Any) -> Output:
        foreign = {name: value for name, value in inputs.items() if is_foreign(value)}
        if len({get_backend(value).__name__ for value in foreign.values()}) > 1:
            raise TypeError(f"{', '.join(foreign)} must come from one array library")
        for value in foreign.values():
            value = torch_cells(value).values() if is_sparse(value) else value
            return cls(value if "float" in str(value.dtype) else value[:0] * 1.0)
        return cls()

    @property
    def nx(self) -> Any:
        return NumpyBackend() if self.like is None else get_backend(self.like)

    def __call__(self, value: Any) -> Any:
        if is_tensor(value) and is_tensor(self.like):
            return value.to(self.like.device, self.like.dtype)
        value = on_host(value)
        if self.like is None:
            return value
        return self.nx.from_numpy(np.asarray(dense(value)), type_as=self.like)
