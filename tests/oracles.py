"""Independent references. Nothing here uses ot_son."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import kl_div


def dense(W, size):
    return W.toarray() if sp.issparse(W) else np.broadcast_to(np.asarray(W, float), (size, size))


def penalties(reg_m):
    return np.broadcast_to(np.inf if reg_m is None else reg_m, 2)


def objective(X, a, b, M, reg, R=1.0, S=1.0, reg_m=None, unbalanced=None, m=None):
    """The paper's objective, term by term. `unbalanced` weighs the KL divergence."""
    value = np.sum(np.asarray(M, float)[X > 0] * X[X > 0])
    for lines, W, masses, theta in zip((X, X.T), (R, S), (a, b), penalties(reg_m), strict=True):
        W = dense(W, len(lines))
        value += reg * sum(W[i] @ np.linalg.norm(lines - x, axis=1) for i, x in enumerate(lines))
        if theta < np.inf:
            value += theta / 2 * np.sum((lines.sum(axis=1) - masses) ** 2)
    for sums, masses, rho in zip((X.sum(1), X.sum(0)), (a, b), penalties(unbalanced), strict=True):
        value += rho * kl_div(sums, masses).sum() if rho < np.inf else 0
    return value


def optimum(a, b, M, reg, R=1.0, S=1.0, reg_m=None, unbalanced=None, m=None):
    """The optimal value by CVXPY and Clarabel. Costs from 1e6 up become constraints."""
    cp = pytest.importorskip("cvxpy")
    closed = M >= 1e6
    X = cp.Variable(M.shape, nonneg=True)
    value = cp.sum(cp.multiply(np.where(closed, 0, M), X))
    constraints = [X[closed] == 0] if closed.any() else []
    constraints += [] if m is None else [cp.sum(X) == m]
    sides = zip((X, X.T), (R, S), (a, b), penalties(reg_m), penalties(unbalanced), strict=True)
    for lines, W, masses, theta, rho in sides:
        W, sums = dense(W, len(masses)), cp.sum(lines, axis=1)
        heads, tails = np.nonzero(np.triu(W + W.T, 1))
        if len(heads) and reg:
            value += reg * (W + W.T)[heads, tails] @ cp.norm(lines[heads] - lines[tails], axis=1)
        if theta < np.inf:
            value += theta / 2 * cp.sum_squares(sums - masses)
        elif rho < np.inf:
            value += rho * cp.sum(cp.kl_div(sums[masses > 0], masses[masses > 0]))
            constraints += [] if masses.all() else [sums[masses == 0] == 0]
        else:
            constraints.append(sums == masses if m is None else sums <= masses)
    unit = max(1, reg / 100) if np.ptp(a) else 1  # keeps a huge optimum near 1
    problem = cp.Problem(cp.Minimize(value / unit), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return unit * problem.value


def assert_feasible(X, a, b, reg_m=None, m=None):
    assert np.isfinite(X).all() and X.min() >= 0
    if m is not None:
        assert X.sum() == pytest.approx(m, rel=1e-12)
        assert max((X.sum(1) - a).max(), (X.sum(0) - b).max()) <= 2e-14 * m
        return
    for axis, masses, theta in zip((1, 0), (a, b), penalties(reg_m), strict=True):
        if theta == np.inf:
            np.testing.assert_allclose(X.sum(axis), masses, rtol=0, atol=2e-14 * np.sum(masses))


def pair_step(head, tail, memory, radius, step):
    p = memory + (head - tail) / (2 * step)
    fresh = p * min(1, radius / np.linalg.norm(p))
    move = step * (fresh - memory)
    return head - move, tail + move, fresh, np.linalg.norm(p) < radius


def threshold(p, mass, soft=0.0):
    """The t with ``sum(max(p - t, 0)) == mass + soft * t``, by sorting."""
    ordered = np.sort(p)[::-1]
    candidates = (np.cumsum(ordered) - mass) / (np.arange(1, len(p) + 1) + soft)
    return max(candidates.max(), -mass / soft if soft else -np.inf)


def pull(size, heads, tails, radii, memory):
    """G for one side: each clipped memory is added at its head and taken from its tail."""
    memory = memory.astype(float)
    clipped = memory * np.minimum(1, radii / np.linalg.norm(memory, axis=1))[:, None]
    G = np.zeros((size, memory.shape[1]))
    np.add.at(G, heads, clipped)
    np.subtract.at(G, tails, clipped)
    return G


def published_saga(X, M, sides, picks, step, rho, alpha):
    """The paper's alg1 and alg2prime on whole matrices, with the cost shared among terms.

    `sides` lists (masses, [(l, k, weight), ...]) for rows and columns. Each memory starts
    at its term's share of the cost.
    """
    terms = []
    for axis, (masses, edges) in enumerate(sides):
        terms += [(axis, [head, tail], weight) for head, tail, weight in edges]
        terms += [(axis, [i], mass) for i, mass in enumerate(masses)]
    masks = np.zeros((len(terms), *X.shape))
    for mask, (axis, lines, _) in zip(masks, terms, strict=True):
        mask.swapaxes(0, axis)[lines] = 1
    counts = masks.sum(axis=0)
    shares = masks * M / counts
    memories = shares.copy()
    for t in picks:
        axis, lines, size = terms[t]
        new = X + step * memories[t] - step * shares[t]
        view = new.swapaxes(0, axis)
        if len(lines) == 1:
            view[lines[0]] = np.maximum(view[lines[0]] - threshold(view[lines[0]], size), 0)
        else:
            mean, half = view[lines].mean(axis=0), (view[lines[0]] - view[lines[1]]) / 2
            half *= max(0, 1 - step * size / (np.linalg.norm(half) or 1))
            view[lines] = mean + half, mean - half
        average = masks[t] * len(terms) / counts * memories.sum(axis=0)
        memories[t] += rho * (X - new) / step - alpha * average
        X = new
    return X
