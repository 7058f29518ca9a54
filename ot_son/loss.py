"""A training loss for PyTorch, from a batch's costs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._geometry.costs import doubly_centred
from ._geometry.distances import directions
from ._geometry.graphs import Graph
from ._input.arrays import finite_array, real_array
from ._input.labels import UNKNOWN, differ, paired
from ._input.options import Options, number
from ._input.relaxation import Relaxation
from ._machine.devices import beside, is_tensor
from ._penalty import CLASSMATES, NEIGHBOURS
from ._solver.inputs import Inputs
from ._solver.minima import typical_minimum
from ._solver.solve import solve
from ._types import Array

__all__ = ["son_loss"]

# This gap is far below the noise of a batch. A solve that meets the cap still has a usable plan.
OPTIONS = Options("auto", max_iter=100, tol=1e-2, threads=None, seed=0, verbose=False, warn=False)


def son_loss(
    M: Any,
    labels_a: ArrayLike | None,
    *,
    X_a: ArrayLike | None = None,
    X_b: ArrayLike | None = None,
    reg_src: float = 0.1,
    reg_tgt: float = 0.0,
    reg_m: float = 1.0,
) -> Any:
    """Return the cost of a batch's SON plan, ``(plan * M).sum()``, with the plan held fixed.

    As in DeepJDOT, the gradient in `M` is the plan, and none flows through the solve or the graphs.
    Each source is joined to 5 classmates. Both marginals are relaxed, since two batches seldom have
    the same class proportions.

    Parameters
    ----------
    M : torch.Tensor of shape (m, n)
        The costs from the sources to the targets, on any device and in any floating precision. The
        solve itself runs on the CPU.
    labels_a : array-like of shape (m,) or None
        The sources' classes.
    X_a, X_b : array-like of shape (m, d) and (n, e), optional
        The features in which neighbours are sought. The default is the rows, and the columns, of
        the doubly centred costs.
    reg_src : float, default=0.1
        How strongly classmates are made to travel alike, as in `SONTransport`.
    reg_tgt : float, default=0
        The same for neighbouring targets, in `X_b`. With K classes, each of n targets gets
        ``n / (2 K)`` neighbours, from 1 to 8. It is off by default, because a batch's neighbours
        are often of other classes, and it trained worse.
    reg_m : float, default=1
        How strictly both marginals are held, in the units of `SONTransport`'s `reg_m`. ``inf``
        makes them exact.

    Returns
    -------
    torch.Tensor
        A scalar on the device of `M`. It is float32 if `M` has half precision.

    Raises
    ------
    ValueError
        If `M` holds NaN or infinity, as it does after an overflow in float16. A batch that is only
        poor, such as one of a single class, gives neither an error nor a warning.

    References
    ----------
    Damodaran, Kellenberger, Flamary, Tuia and Courty (2018). DeepJDOT: Deep Joint Distribution
    Optimal Transport for Unsupervised Domain Adaptation. ECCV.

    Examples
    --------
    >>> import torch
    >>> M = torch.tensor([[0.0, 4.0], [4.0, 0.0]], requires_grad=True)
    >>> son_loss(M, [0, 1]).backward()
    >>> (M.grad > 0.1).tolist()
    [[True, False], [False, True]]
    """
    if not (is_tensor(M) and M.is_floating_point()):
        raise TypeError(
            f"M must be a floating-point torch.Tensor, got {getattr(M, 'dtype', type(M))}"
        )
    costs = _finite(M, "M")
    m, n = costs.shape
    Xs, Xt = _features(X_a, "X_a", m), _features(X_b, "X_b", n)
    codes = paired(labels_a, None, m, n, ("labels_a", "labels_b"))[0].codes
    reg_src, reg_tgt = number(reg_src, "reg_src"), number(reg_tgt, "reg_tgt")
    strictness = number(reg_m, "reg_m", positive=True, infinite=True)

    C, spread = doubly_centred(costs)
    R = _neighbours(C if Xs is None else Xs, codes, CLASSMATES, reg_src * math.sqrt(n))
    near = min(max(round(n / (2 * max(codes.max() + 1, 1))), 1), NEIGHBOURS)
    S = _neighbours(C.T if Xt is None else Xt, np.full(n, UNKNOWN), near, reg_tgt * math.sqrt(m))
    relaxation = Relaxation((strictness, strictness), unit_free=True)
    relaxation = relaxation.in_cost_units(spread, np.full(m, 1 / m), np.full(n, 1 / n))
    inputs = Inputs(None, None, costs - typical_minimum(costs), R, S, relaxation)
    plan = solve(inputs, spread, OPTIONS, resumable=False).plan

    if M.element_size() == 8:
        return (beside(plan, M) * M).sum()
    return (beside(plan.astype(np.float32), M) * M.float()).sum()


def _finite(given: Any, name: str) -> Array:
    array = real_array(given, name, 2)
    if np.isinf(array).any():
        raise ValueError(
            f"{name} holds infinity, as after an overflow in {getattr(given, 'dtype', 'float64')}. "
            "Compute it in float32, outside autocast, or scale the features down."
        )
    return finite_array(array, name, 2)


def _features(given: Any, name: str, size: int) -> Array | None:
    if given is None:
        return None
    if len(X := _finite(given, name)) != size:
        raise ValueError(f"{name} has {len(X)} samples, but M has costs for {size}")
    return X


def _neighbours(X: Array, codes: Array, near: int, row_sum: float) -> Graph:
    """Join each sample to its `near` nearest classmates by angle. A batch has few enough pairs."""
    if not row_sum:
        return Graph.empty(len(X))
    unit, everyone = directions(X), np.arange(len(X))[:, None]
    remoteness = -(unit @ unit.T)
    remoteness[differ(codes, codes)] = remoteness[everyone, everyone] = np.inf
    near = min(near, len(X) - 1)
    chosen, W = np.argpartition(remoteness, near, axis=1)[:, :near], np.zeros(remoteness.shape)
    W[everyone, chosen] = remoteness[everyone, chosen] < np.inf
    return Graph.of(W).with_row_sum(row_sum)
