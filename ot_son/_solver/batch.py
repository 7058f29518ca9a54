"""The inputs of several problems, which are checked together where that is faster."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._geometry.graphs import Graph
from .._input.arrays import checked_sparse, real_array
from .._input.backends import is_foreign, is_sparse, to_numpy
from .._input.relaxation import Relaxation
from .._machine.memory import require_memory
from .inputs import Inputs, PairWeights, dense_costs

# Bytes that a stack takes for each cell, each row or column, and each problem.
STACK_BYTES = 24, 64, 3000


def _is_stackable(W: Any, size: int) -> bool:
    """Whether `W` is a CSR matrix of floats whose rows span its arrays exactly."""
    return bool(
        sp.issparse(W)
        and (W.format, W.shape, W.dtype.kind) == ("csr", (size, size), "f")
        and len(W.indptr) == size + 1
        and W.indptr[0] == 0
        and W.indptr[-1] == len(W.indices) == len(W.data)
    )


def stacked_weights(matrices: Sequence[Any], name: str, size: int) -> list[PairWeights]:
    """Many sparse matrices are checked as one, and listed as the blocks of one."""
    if not all(_is_stackable(W, size) for W in matrices):
        return [PairWeights.checked(W, name, size) for W in matrices]
    data = np.concatenate([W.data for W in matrices], dtype=np.float64)
    columns = np.concatenate([W.indices for W in matrices])
    starts = np.r_[0, np.diff([W.indptr for W in matrices]).cumsum()]
    tall = sp.csr_matrix((data, columns, starts), (len(matrices) * size, size))
    tall = checked_sparse(tall, name, signed=False)
    firsts = size * np.arange(len(matrices) + 1, dtype=np.int64)
    columns = tall.indices + np.repeat(firsts[:-1], np.diff(starts[::size]))
    whole = Graph.of(sp.csr_matrix((tall.data, columns, starts), (firsts[-1],) * 2))
    heads, tails = whole.heads % size, whole.tails % size
    return [
        PairWeights(Graph(size, heads[i:j], tails[i:j], whole.weights[i:j]), size, j - i)
        for i, j in pairwise(np.searchsorted(whole.heads, firsts).tolist())
    ]


def _require_stack_memory(count: int, shapes: Mapping[tuple[int, ...], int]) -> None:
    """`shapes` has the number of problems of each."""
    size = sum(k * np.dot(STACK_BYTES, (math.prod(s), sum(s), 1.0)) for s, k in shapes.items())
    require_memory(size, f"This stack of {count} problems", "Solve it in parts.")


def _rank(given: Any) -> int:
    if isinstance(given, (list, tuple)):
        return 1 + (_rank(given[0]) if given else 0)
    return getattr(given, "ndim", 0)


def has_each(given: Any, name: str) -> bool:
    """Whether the argument of that `name` has an entry for each problem, or serves them all."""
    rank = 1 if name in ("a", "b") else 2
    if isinstance(given, (list, tuple)):
        return any(entry is None or _rank(entry) != rank - 1 for entry in given)
    return _rank(given) > rank


@contextmanager
def in_problem(k: int) -> Iterator[None]:
    """Add the problem's number to an error."""
    try:
        yield
    except (TypeError, ValueError, FloatingPointError) as error:
        raise type(error)(f"{error} (in problem {k} of the batch)") from None


def _costs_of_problem(k: int, M: Any) -> Any:
    with in_problem(k):
        return M if hasattr(M, "shape") else real_array(M, "M", 2)


class Stack:
    """Several problems. An argument is shared, or has an entry for each."""

    def __init__(
        self, a: Any, b: Any, M: Any, R: Any, S: Any, relaxation: Relaxation, *, on_device: bool
    ) -> None:
        self.on_device = on_device
        if isinstance(M, (list, tuple)) and has_each(M, "M"):
            self.M = [_costs_of_problem(k, one) for k, one in enumerate(M)]
            _require_stack_memory(len(M), Counter(tuple(one.shape) for one in self.M))
        else:
            if len(shape := tuple(getattr(M, "shape", ()))) == 3:
                _require_stack_memory(shape[0], {shape[1:]: shape[0]})
            self.M = list(dense_costs(M, 3, on_device=on_device))
        if not self.M:
            raise ValueError("M is empty: it has no problems")
        self.a, self.b, self.relaxation = self._each(a, "a"), self._each(b, "b"), relaxation
        self.R, self.S = self._weights(R, "R", 0), self._weights(S, "S", -1)

    def __len__(self) -> int:
        return len(self.M)

    def __getitem__(self, k: int) -> Inputs:
        return Inputs(
            self.a[k],
            self.b[k],
            self.M[k],
            self.R[k],
            self.S[k],
            self.relaxation,
            on_device=self.on_device,
        )

    def _each(self, given: Any, name: str) -> list[Any]:
        if not has_each(given, name):
            return [given] * len(self)
        listed = isinstance(given, (list, tuple)) or (is_foreign(given) and not is_sparse(given))
        each = list(given if listed else to_numpy(given, name))
        if len(each) != len(self):
            raise ValueError(f"{name} has {len(each)} entries, but M has {len(self)} problems")
        return each

    def _weights(self, given: Any, name: str, axis: int) -> list[Any]:
        """Those of one size are checked together, which is faster."""
        each, sizes = self._each(given, name), {one.shape[axis:][:1] for one in self.M}
        if len(sizes) > 1 or sizes == {()} or any(hasattr(W, "iloc") for W in each):
            return each
        [(size,)] = sizes
        if has_each(given, name):
            with suppress(TypeError, ValueError):  # its problem will report the fault
                return stacked_weights(each, name, size)
            return each
        return [PairWeights.checked(each[0], name, size)] * len(self)
