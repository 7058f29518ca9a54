"""The user's problem, validated. Nothing large is allocated here, unless M is sparse."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._geometry.graphs import Graph
from .._input.arrays import masses, weight_matrix
from .._input.backends import is_sparse, to_numpy
from .._input.costs import cost_array, is_cost_tensor
from .._input.frames import row_names
from .._input.names import in_row_order
from .._input.options import number
from .._input.relaxation import EXACT, Relaxation
from .._machine.memory import require_memory
from .marginals import marginals_of


@dataclass(frozen=True)
class PairWeights:
    """Validated R or S. Dense ones know their number of edges before they list them."""

    pairs: Any  # a number, an array or a Graph
    size: int
    count: int

    @classmethod
    def checked(cls, value: Any, name: str, size: int) -> PairWeights:
        if isinstance(value, PairWeights):
            return value
        if isinstance(value, Graph):
            return cls(value, size, len(value))
        if value is None:
            raise TypeError(
                f"{name}=None is ambiguous: pass {name}=1.0 to weigh all pairs equally, "
                f"{name}=0 to turn this side off, or a {size} x {size} matrix"
            )
        if not sp.issparse(value) and to_numpy(value, name).ndim == 0:
            weight = number(value, name)
            return cls(weight, size, size * (size - 1) // 2 if weight else 0)
        if (W := weight_matrix(value, name)).shape[0] != size:
            raise ValueError(f"{name} must be a number or have shape {(size, size)}, got {W.shape}")
        if sp.issparse(W):
            return cls(graph := Graph.of(W), size, len(graph))
        linked = W > 0
        return cls(W, size, int(np.count_nonzero(linked | linked.T) - linked.trace()) // 2)

    def graph(self, reg: float) -> Graph:
        """With the weights ``reg * (W[l, k] + W[k, l])``, but for those that underflow."""
        graph, size = self.pairs, self.size
        if not (reg and self.count):
            return Graph.empty(size)
        with np.errstate(over="ignore"):
            if not isinstance(graph, Graph):
                graph = Graph.of(np.broadcast_to(graph, (size, size)))
            return graph.times(reg)


def dense_costs(M: Any, ndim: int = 2, *, on_device: bool = False) -> Any:
    if on_device and is_cost_tensor(M, ndim):
        return M.detach()
    if is_sparse(M):
        require_memory(8 * math.prod(M.shape), "M, which is made dense,", "Use fewer samples.")
    return cost_array(M, "M", ndim)


def aligned_to_costs(M: Any, a: Any, b: Any, R: Any, S: Any) -> tuple[Any, ...]:
    rows, columns = row_names(M), row_names(M, 1)
    weights = in_row_order(R, "R", rows, rows), in_row_order(S, "S", columns, columns)
    return in_row_order(a, "a", rows), in_row_order(b, "b", columns), *weights


class Inputs:
    """Everything that defines a problem, but for `reg`. If `on_device`, a tensor M stays one."""

    def __init__(
        self,
        a: Any,
        b: Any,
        M: Any,
        R: Any,
        S: Any,
        relaxation: Relaxation = EXACT,
        *,
        on_device: bool = False,
    ) -> None:
        a, b, R, S = aligned_to_costs(M, a, b, R, S)
        self.M = dense_costs(M, on_device=on_device)
        if 0 in self.M.shape:
            raise ValueError(f"M is empty: its shape is {tuple(self.M.shape)}")
        m, n = self.M.shape
        self.a, self.b = masses(a, "a", m), masses(b, "b", n)
        self.R, self.S = PairWeights.checked(R, "R", m), PairWeights.checked(S, "S", n)
        self.relaxation, self.marginals = relaxation, marginals_of(relaxation, self.a, self.b)

    def with_costs(self, M: Any) -> Inputs:
        """The same problem, with its costs in another place."""
        moved = copy.copy(self)
        moved.M = M
        return moved
