"""Seeded property tests: symmetries of the problem, and hostile shapes and values."""

import numpy as np
import pytest

from ot_son import son_regularized

from .. import oracles
from ..problems import make

seeds = pytest.mark.parametrize("seed", range(5))


def tight(**p):
    return son_regularized(**p, stopThr=1e-10)


@seeds
def test_transposing(seed):
    p = make("asymmetric", seed)
    transposed = tight(a=p["b"], b=p["a"], M=p["M"].T, reg=p["reg"], R=p["S"], S=p["R"])
    np.testing.assert_allclose(transposed.T, tight(**p), atol=1e-5)


@seeds
def test_permuting(seed):
    p = make("uneven", seed) | {"R": 1.0}
    rng = np.random.default_rng(seed)
    i, j = (rng.permutation(size) for size in p["M"].shape)
    p["S"] = rng.random((len(j), len(j)))
    mixed = p | {"a": p["a"][i], "b": p["b"][j], "M": p["M"][i][:, j], "S": p["S"][j][:, j]}
    np.testing.assert_allclose(tight(**mixed), tight(**p)[i][:, j], atol=1e-5)


@seeds
@pytest.mark.parametrize("factor", [1e-100, 1e-12, 1e12, 1e15, 1e100])
def test_scaling(seed, factor):
    p = make("plain", seed)
    plan = tight(**p)
    costlier = p | {"M": factor * p["M"], "reg": factor * p["reg"]}
    heavier = p | {"a": factor * p["a"], "b": factor * p["b"]}
    np.testing.assert_allclose(tight(**costlier), plan, atol=1e-6)
    np.testing.assert_allclose(tight(**heavier) / factor, plan, atol=1e-6)


@seeds
def test_shifting(seed):
    p = make("plain", seed)
    rng, (m, n) = np.random.default_rng(seed), p["M"].shape
    shifted = p["M"] + 1e5 * rng.normal(size=(m, 1)) + rng.normal(size=n)
    np.testing.assert_allclose(tight(**p | {"M": shifted}), tight(**p), atol=1e-5)


def hostile(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.choice([1, 2, 3, 7, 15, 16, 17, 33], 2)

    def pick(*options):
        return options[rng.integers(len(options))]

    def masses(size):
        a = pick(
            np.ones(size), rng.random(size), rng.random(size) ** 12, rng.integers(2, size=size)
        )
        a = a + (np.arange(size) == 0) * (a.sum() == 0)
        return a / a.sum()

    def weights(size):
        W = rng.random((size, size))
        return pick(0, 1, W, W**30, W * (W > 0.9), np.eye(size))

    unit, total = pick(1, 1, 1e-30, 1e9), pick(1, 1, 1e-20, 1e6)
    M = rng.normal(size=(m, n))
    M = unit * pick(M, np.zeros((m, n)), M.round(), M + 1e6, np.exp(5 * M), M[:, :1] + M[:1])
    if rng.random() < 0.25:
        M[rng.random((m, n)) < 0.2] = np.inf
    theta = unit / total * 10 ** rng.uniform(-2, 6)
    return {
        "a": total * masses(m), "b": total * masses(n), "M": M, "R": weights(m), "S": weights(n),
        "reg": unit * pick(0, 1e-9, 0.01, 0.3, 10, 1e8),
        "reg_m": pick(None, None, None, theta, (theta, np.inf), (np.inf, theta)),
    }  # fmt: skip


@pytest.mark.parametrize("seed", range(200))
def test_hostile_input_is_certified_or_refused(seed):
    p, logs = hostile(seed), []
    for method in ("stochastic", "saga", "spectral", "auto"):
        try:
            plan, log = son_regularized(**p, method=method, numItermax=300, log=True, warn=False)
        except ValueError as error:
            assert "M forbids" in str(error) and np.isinf(p["M"]).any()
            continue
        oracles.assert_feasible(plan, p["a"], p["b"], p["reg_m"])
        cells = np.isfinite(p["M"])
        size = np.abs(p["M"][cells]).max(initial=0) * max(plan.sum(), p["a"].sum())
        thetas = oracles.penalties(p["reg_m"])
        size += 1e-10 * thetas[thetas < np.inf].sum() * p["a"].sum() ** 2  # errors enter squared
        slack = 1e-10 * (size + abs(log["value"]))
        assert log["value"] == pytest.approx(oracles.objective(plan, **p), abs=slack)
        logs.append(log)
    for log in logs:
        assert log["lower_bound"] <= min(other["value"] for other in logs) + slack
