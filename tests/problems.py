"""Small seeded problems, as keyword arguments of `son_regularized`."""

import numpy as np
import ot
import scipy.sparse as sp

from ot_son import knn_weights, scale_weights

KINDS = (
    "plain", "weak", "tiny", "strong", "huge", "zero_reg", "uneven", "uneven_huge", "zero_mass",
    "negative", "forbidden_inf", "forbidden_1e15", "costly", "rows_only", "columns_only",
    "asymmetric", "sparse", "gaussian", "ties", "relaxed", "relaxed_rows", "relaxed_columns",
    "relaxed_negative", "relaxed_forbidden",
)  # fmt: skip


def clouds(rng, size, classes=3, spread=0.5, shift=0.0, radius=2):
    labels = np.arange(size) % classes
    angles = 2 * np.pi * labels / classes
    centres = radius * np.c_[np.cos(angles), np.sin(angles)]
    return centres + shift + spread * rng.normal(size=(size, 2)), labels


def plane_clusters(size, count, seed):
    """Two domains with the same class sizes, so that no mass has to leave its cluster."""
    rng = np.random.default_rng(seed)
    (Xs, ys), (Xt, _) = (clouds(rng, size, count, shift=shift, radius=3) for shift in (0, 0.5))
    R, S = scale_weights(knn_weights(Xs, ys), 1), scale_weights(knn_weights(Xt), 1)
    return {"a": ot.unif(size), "b": ot.unif(size), "M": ot.dist(Xs, Xt), "R": R, "S": S}


def make(kind, seed=0, shape=None):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    m, n = shape or rng.integers(6, 16, size=2)
    (Xs, ys), (Xt, yt) = clouds(rng, m), clouds(rng, n, shift=0.3)
    M, a, b = ot.dist(Xs, Xt), ot.unif(m), ot.unif(n)
    p = {"reg": 10 ** rng.uniform(-0.5, 0.7) / np.sqrt(m + n), "R": 1.0, "S": 1.0}
    p["reg"] *= {"weak": 1e-2, "tiny": 1e-6, "strong": 10, "zero_reg": 0}.get(kind, 1)
    if "huge" in kind:
        p["reg"] *= 1e6
    if kind.startswith(("uneven", "zero_mass")):
        a, b = rng.uniform(0.1, 1, m), rng.uniform(0.1, 1, n)
        if kind == "zero_mass":
            a[:2] = b[-1] = 0
        a, b = 3 * a / a.sum(), 3 * b / b.sum()
    if "negative" in kind:
        M = M - 50
    if "forbidden" in kind or kind == "costly":
        closed = (rng.random((m, n)) < 0.4) & (ot.emd(a, b, rng.random((m, n))) == 0)
        M[closed] = {"forbidden_1e15": 1e15, "costly": 1e6}.get(kind, np.inf)
    if kind == "rows_only":
        p["S"] = 0
    if kind == "columns_only":
        p["R"] = 0
    if kind == "asymmetric":
        p["R"], p["S"] = rng.random((m, m)), np.triu(rng.random((n, n)))
    if kind == "sparse":
        p["R"] = sp.csr_matrix(3.0 * (ys[:, None] == ys) * (rng.random((m, m)) < 0.5))
        p["S"] = sp.coo_matrix(3.0 * (rng.random((n, n)) < 0.15))
    if kind == "gaussian":
        p["R"], p["S"] = 3 * np.exp(-ot.dist(Xs)), 3 * np.exp(-ot.dist(Xt))
    if kind == "ties":
        M = (ys[:, None] != yt) + rng.integers(2, size=(m, n)).astype(float)
        p["reg"] /= 10
    if kind.startswith("relaxed"):
        theta = 10 ** rng.uniform(1, 3.5)
        b = 1.3 * b
        pairs = {"relaxed_rows": (theta, np.inf), "relaxed_columns": (np.inf, theta)}
        p["reg_m"] = pairs.get(kind, theta)
    return {"a": a, "b": b, "M": M, **p}


RELAXATIONS = {
    "KL": {"unbalanced": 3.0}, "weak KL": {"unbalanced": 0.2}, "firm KL": {"unbalanced": 300.0},
    "KL rows": {"unbalanced": (2.0, np.inf)}, "KL columns": {"unbalanced": (np.inf, 2.0)},
    "partial": {"m": 0.7}, "little": {"m": 0.04}, "all": {"m": 1.0},
}  # fmt: skip
RELAXED_KINDS = (
    "plain", "weak", "strong", "zero_reg", "uneven", "zero_mass", "negative", "forbidden_inf",
    "costly", "sparse", "ties",
)  # fmt: skip


def relaxed(kind, relaxation):
    """With unequal totals, of which the sources' is 1."""
    p = make(kind) | RELAXATIONS[relaxation]
    p["a"], p["b"] = p["a"] / p["a"].sum(), 1.3 * p["b"] / p["b"].sum()
    if kind == "negative":
        p["M"] = p["M"] + 49.5
    return p
