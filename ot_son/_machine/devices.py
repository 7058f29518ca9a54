"""Large matrices may be PyTorch tensors on any device. Vectors are always NumPy's, on the host.

Nothing here imports PyTorch before a tensor is at hand, or is asked for.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .._types import Array
from . import memory


def is_tensor(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def on_host(matrix: Any) -> Array:
    return matrix.cpu().numpy() if is_tensor(matrix) else matrix


def beside(array: Any, reference: Any) -> Any:
    """Return `array` where `reference` is, with its own dtype."""
    if not is_tensor(reference):
        return on_host(array)
    if not is_tensor(array):
        array = sys.modules["torch"].from_numpy(np.require(array, requirements=["C", "W"]))
    return array.to(reference.device)


def take(matrix: Any, rows: Array, columns: Array | None = None) -> Any:
    """Return those rows and columns, which are given by their numbers."""
    if columns is None:
        return matrix[beside(rows, matrix)]
    return matrix[beside(rows[:, None], matrix), beside(columns, matrix)]


def full(shape: tuple[int, ...], fill: float, like: Any) -> Any:
    return like.new_full(shape, fill) if is_tensor(like) else np.full(shape, fill, like.dtype)


def as_dtype(matrix: Any, name: str) -> Any:
    """Return `matrix` in row-major order, as "float32" or "float64". It may not be a copy."""
    if is_tensor(matrix):
        return matrix.to(getattr(sys.modules["torch"], name)).contiguous()
    return np.ascontiguousarray(matrix, name)


def work_place(*given: Any) -> Any:
    """Return an empty tensor on the device of the first tensor, or else on the CPU.

    Return None if that device has no float64, which the bounds need.
    """
    try:
        import torch
    except ImportError:
        raise ImportError('method="torch" needs PyTorch: pip install torch') from None
    device = next((value.device for value in given if is_tensor(value)), "cpu")
    try:
        return torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return None


def free_memory(place: Any) -> float:
    """Return the bytes that can still be allocated on the device of the tensor `place`."""
    device = place.device
    module: Any = getattr(sys.modules["torch"], device.type, None)
    if not hasattr(module, "mem_get_info"):
        return memory.available_memory()
    cached = module.memory_reserved(device) - module.memory_allocated(device)
    return float(module.mem_get_info(device)[0] + cached)


def require_device_memory(size: float, shape: tuple[int, int], place: Any) -> None:
    """`size` is the bytes that a plan of that `shape` needs, and grows with its cells."""
    if size > memory.UNCHECKED_BYTES and size > (free := free_memory(place)):
        m, n = (int(length * (free / size) ** 0.5) for length in shape)
        raise MemoryError(
            f'This {shape[0]} x {shape[1]} problem (method="torch") needs about '
            f"{size / 1e9:.2f} GB on {place.device}, but only {free / 1e9:.2f} GB is available. "
            f"About {m} x {n} would fit."
        )


class DeviceMatrix:
    """A tensor that takes and gives NumPy's arrays, and does the work on its device."""

    def __init__(self, tensor: Any) -> None:
        self.tensor, self.shape = tensor, tuple(tensor.shape)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> DeviceMatrix:
        return DeviceMatrix(self.tensor.T)

    @property
    def dtype(self) -> Any:
        """That of the vectors which it multiplies fastest."""
        return np.dtype(np.float64 if self.tensor.element_size() == 8 else np.float32)

    def sum(self, axis: int) -> Array:
        return on_host(self.tensor.sum(axis, dtype=sys.modules["torch"].float64))

    def __matmul__(self, other: Array) -> Array:
        """In the precision of `other`. TF32 leaves float64 alone, and autocast spares `out`."""
        factor = beside(other, self.tensor)
        product = factor.new_empty((len(self), *factor.shape[1:]))
        sys.modules["torch"].matmul(self.tensor.to(factor.dtype), factor, out=product)
        return on_host(product)

    def __getitem__(self, block: tuple[Array, Array]) -> Array:
        """Take the cells of an ``np.ix_``."""
        return on_host(take(self.tensor, block[0].ravel(), block[1].ravel()).double())

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return on_host(self.tensor.double())
