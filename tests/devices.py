"""A device that is not the host, for machines without a GPU.

Its tensors say that they are on PyTorch's "meta" device, and keep real numbers on the CPU. As on a
GPU, mixing them with the host's is an error, and so is reading them without a copy.
"""

from contextlib import nullcontext

import numpy as np
import pytest

torch = pytest.importorskip("torch")
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402
from torch.utils._pytree import tree_leaves, tree_map  # noqa: E402

ELSEWHERE = torch.device("meta")
COPIES = (torch.ops.aten._to_copy.default, torch.ops.aten.copy_.default)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, data):
        remote = torch.Tensor._make_wrapper_subclass(
            cls,
            data.shape,
            data.stride(),
            data.storage_offset(),
            dtype=data.dtype,
            device=ELSEWHERE,
        )
        remote.numbers = data
        return remote

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("a remote tensor was used outside its device's context")


class RemoteDevice(TorchDispatchMode):
    """Within it, tensors can be sent to ELSEWHERE. It notes the largest copy in each direction."""

    def __init__(self):
        super().__init__()
        self.fetched = self.sent = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        remote = any(isinstance(x, Remote) for x in tensors)
        local = [x for x in tensors if not isinstance(x, Remote) and x.ndim]
        assert func in COPIES or not (remote and local), f"{func} mixes devices"
        if (device := kwargs.get("device")) is not None:
            if remote and device != ELSEWHERE:
                self.fetched = max(self.fetched, tensors[0].numel())
            if local and device == ELSEWHERE:
                self.sent = max(self.sent, local[0].numel())
            remote, kwargs["device"] = device == ELSEWHERE, torch.device("cpu")
        given = {id(getattr(x, "numbers", x)): x for x in tensors}
        args, kwargs = tree_map(lambda x: getattr(x, "numbers", x), (args, kwargs))

        def placed(x):
            if not isinstance(x, torch.Tensor):
                return x
            if id(x) in given and func._schema.is_mutable:
                return given[id(x)]
            return Remote(x) if remote else x

        return tree_map(placed, func(*args, **kwargs))


class Place:
    def __init__(self, name):
        self.device = {"remote": ELSEWHERE, "cuda": torch.device("cuda", 0)}.get(name)
        self.device = self.device or torch.device("cpu")
        self.context = RemoteDevice() if name == "remote" else nullcontext()

    def __call__(self, array, dtype=torch.float64):
        tensor = torch.from_numpy(np.array(array)).to(self.device, dtype)
        self.context.sent = self.context.fetched = 0
        return tensor

    def assert_no_copy_of(self, cells):
        assert max(self.context.sent, self.context.fetched) < cells


def host(x):
    return x.detach().cpu().double().numpy() if isinstance(x, torch.Tensor) else x
