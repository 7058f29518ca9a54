"""Check the user's own costs, and read the domains that come with them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from ot.da import distribution_estimation_uniform

from .._machine.devices import beside, is_tensor, work_place
from .._machine.memory import require_memory
from .._types import Array
from .arrays import real_array
from .backends import is_sparse, to_numpy, torch_cells, well_formed
from .domains import SOURCE, TARGET, Domains, Given, unwrapped
from .frames import place, refuse_row_numbers, row_names
from .names import in_row_order


def _stored_cells(value: Any) -> Any:
    """Return a COO copy with the stored zeros, which SciPy drops from the diagonal format."""
    if value.format != "dia":
        return value.tocoo(copy=True)
    numbers = 1 + np.arange(value.data.size).reshape(value.data.shape)
    cells = sp.dia_matrix((numbers, value.offsets), value.shape).tocoo()
    cells.data = value.data.ravel()[cells.data - 1]
    return cells


def cost_array(value: Any, name: str, ndim: int = 2) -> Array:
    """A matrix of costs, or a stack. The cells that a sparse one does not store are forbidden."""
    if not is_sparse(value):
        refuse_row_numbers(value, name)
        return real_array(value, name, ndim)
    if sp.issparse(value):
        cells = _stored_cells(well_formed(value, name))
        cells.sum_duplicates()
        places, data = getattr(cells, "coords", None) or (cells.row, cells.col), cells.data
    else:
        cells = torch_cells(value)
        places, data = tuple(to_numpy(cells.indices(), name)), cells.values()
    costs = np.full(tuple(cells.shape), np.inf)
    costs[places] = real_array(data, name, data.ndim)
    return real_array(costs, name, ndim)


# Costs from 1e15 up (as float32 rounds it) are forbidden, like inf, if they stand this
# far above all other costs and weights. Otherwise they are just large units.
FORBIDDEN_COST = 0.999999e15
FORBIDDEN_LEAD = 1e6


def checked_costs(given: Array, heaviest: float) -> tuple[Array, float]:
    """Return M as float64, with inf in each forbidden cell, and its maximum."""
    M = np.require(given, np.float64, ["C", "A"])
    lowest, highest = float(M.min()), float(M.max())
    if not lowest > -np.inf:
        raise ValueError(f"M contains NaN or -inf, {place(None, ~(-np.inf < M))}")
    if highest >= FORBIDDEN_COST > lowest:
        huge = M >= FORBIDDEN_COST
        rest = max(M.max(where=~huge, initial=heaviest), -lowest)
        if M.min(where=huge, initial=np.inf) > FORBIDDEN_LEAD * rest:
            return np.where(huge, np.inf, M), np.inf
    if max(-lowest, M.max(where=np.inf > M, initial=0) if highest > 1e300 else 0) > 1e300:
        raise ValueError("M has finite entries beyond 1e300, whose differences overflow")
    return M, highest


def precomputed_costs(given: Any, name: str) -> Array:
    """Return a copy of the user's costs, with inf in each cell that the solver would forbid."""
    size = 16 * math.prod(getattr(given, "shape", ()))
    require_memory(size, f"Reading the costs in {name}", "Use fewer samples.")
    costs = np.array(cost_array(given, name), np.float64, order="C")
    if not costs.size:
        raise ValueError(f"{name} is empty: its shape is {costs.shape}")
    if not np.isfinite(costs.min()):
        faults = ~(costs > -np.inf)
        where = f", {place(given, faults)}" if faults.any() else ""
        raise ValueError(f"{name} must hold costs: some finite, and none NaN or -inf{where}")
    return checked_costs(costs, 0)[0]


def read_problem(
    source: tuple[Any, Any, Any], target: tuple[Any, Any, Any], cost: Any, metric: Any,
    estimate_masses: Any = distribution_estimation_uniform, *, one_space: bool = False,
) -> tuple[Domains, Array | None, bool]:  # fmt: skip
    """Check two domains, which come as (X, y, weight), and any precomputed costs.

    Return those, and whether the costs are all there is. They put the domains in two spaces, unless
    there are features and `one_space` is set.
    """
    Xs, Xt, cost = unwrapped(source[0]), unwrapped(target[0]), unwrapped(cost)
    if metric != "precomputed" and cost is not None:
        raise ValueError('cost needs metric="precomputed"')
    if metric == "precomputed" and cost is None and (Xs is None or Xt is not None):
        raise ValueError('cost is required by metric="precomputed", unless Xs alone holds it')
    only_costs = metric == "precomputed" and (cost is None or (Xs is None and Xt is None))
    precomputed = rows = columns = None
    if only_costs:  # whose rows and columns serve as the features
        matrix, name = (Xs, "Xs") if cost is None else (cost, "cost")
        precomputed = precomputed_costs(matrix, name)
        rows, columns = row_names(matrix), row_names(matrix, 1)
        Xs = finite_stand_in(precomputed)
        Xt = Xs.T
    first = Given.of(Xs, source[1], source[2], SOURCE, rows)
    second = Given.of(Xt, target[1], target[2], TARGET, columns)
    if cost is not None and not only_costs:
        precomputed = precomputed_costs(in_row_order(cost, "cost", first.rows, second.rows), "cost")
    same_space = precomputed is None or (one_space and not only_costs)
    domains = Domains.read(
        [first], second, estimate_masses, same_space=same_space, refuse_fill=True
    )
    shape = len(domains.source), len(domains.target)
    if precomputed is not None and precomputed.shape != shape:
        raise ValueError(f"cost must have shape {shape}, got {precomputed.shape}")
    return domains, precomputed, only_costs


def finite_stand_in(costs: Array) -> Array:
    """Return a copy of the costs, with each forbidden cell at the highest of the others."""
    return np.minimum(costs, costs.max(where=costs < np.inf, initial=costs.min()))


def is_cost_tensor(M: Any, ndim: int = 2) -> bool:
    """Whether `M` is a dense, real tensor of that rank, which needs no conversion to be read."""
    return is_tensor(M) and not (is_sparse(M) or M.is_complex()) and M.ndim == ndim


def finite_tensor(M: Any) -> Any:
    """Return the costs as a tensor of float32 or float64, on their device.

    Return None if only the host can take them: if they are not all finite and allowed, or if their
    device has no float64.
    """
    if (place := work_place(M)) is None or not math.prod(M.shape):
        return None
    M = M.detach() if is_tensor(M) else beside(np.asarray(M, np.float64), place)
    if not (M.is_floating_point() and M.element_size() >= 4):
        M = M.double()
    return M if float(M.min()) > -FORBIDDEN_COST and float(M.max()) < FORBIDDEN_COST else None
