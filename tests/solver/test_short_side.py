"""The path for plans with one short side, against Clarabel and the general method."""

from functools import cache

import numpy as np
import pytest

from ot_son import SONClassTransport, knn_weights, son_path, son_regularized

from .. import oracles
from .test_optimality import assert_certified


def problem(classes, size, kind="exact", transposed=False):
    rng = np.random.default_rng(size)
    X, centres = rng.normal(size=(size, 2)), rng.normal(size=(classes, 2))
    M, a, b = (
        np.sum((centres[:, None] - X) ** 2, axis=2),
        rng.dirichlet([5] * classes),
        np.full(size, 1 / size),
    )
    if kind == "uneven":
        b = rng.dirichlet([3] * size) * (np.arange(size) > 0)
        a[0], M[1, :9] = 0, np.inf
        a, b = a / a.sum(), b / b.sum()
    reg_m = {"relaxed": (3.0, np.inf), "both": (3.0, 900.0)}.get(kind, (np.inf, np.inf))
    S = knn_weights(X, n_neighbors=4)
    if transposed:
        return {"a": b, "b": a, "M": M.T, "reg": 0.2, "R": S, "S": 0, "reg_m": reg_m[::-1]}
    return {"a": a, "b": b, "M": M, "reg": 0.2, "R": 0, "S": S, "reg_m": reg_m}


@cache
def optimum(*arguments):
    return oracles.optimum(**problem(*arguments))


KINDS = ("exact", "relaxed", "both", "uneven")


@pytest.mark.parametrize(
    ("classes", "size", "transposed", "kind"),
    [
        *((3, 50, False, kind) for kind in KINDS),
        *((4, 45, True, kind) for kind in KINDS),
        (17, 136, False, "relaxed"),  # whose rows fill two registers
    ],
)
def test_reaches_the_optimum(classes, size, transposed, kind, vector_path):
    p, best = problem(classes, size, kind, transposed), optimum(classes, size, kind, transposed)
    plan, log = son_regularized(**p, stopThr=1e-6, log=True)
    assert log["phases"] == {"proximal point, short side": log["niter"]}
    assert_certified(p, plan, log, best)


def test_threads_agree_with_each_other_and_with_the_general_method(vector_path):
    p = problem(20, 16_000, "relaxed")
    (plan, log), (serial, _) = (
        son_regularized(**p, stopThr=1e-2, numThreads=k, log=True) for k in (2, 1)
    )
    np.testing.assert_array_equal(plan, serial)
    general = son_regularized(
        **p, stopThr=2e-2, method="stochastic", warmstart=log["warmstart"], log=True
    )[1]
    assert general["niter"] == 0 and general["lower_bound"] <= log["value"]


@pytest.mark.parametrize("transposed", [False, True])
def test_warm_starts_and_paths(transposed):
    p = problem(3, 60, transposed=transposed)
    log = son_regularized(**p, method="stochastic", stopThr=1e-6, log=True)[1]
    assert son_regularized(**p, warmstart=log["warmstart"], log=True)[1]["niter"] == 0
    regs = p.pop("reg") * np.array([1, 0, 0.3])
    assert son_path(**p, regs=regs, stopThr=1e-6)[0].value == pytest.approx(log["value"], rel=1e-5)


@pytest.mark.parametrize("shares", ["true", "source"])
def test_given_shares_take_few_epochs_on_many_targets(shares):
    rng = np.random.default_rng(0)
    ys, yt = np.arange(2000) % 4, rng.choice(4, 30_000, p=[0.4, 0.3, 0.2, 0.1])
    Xs, Xt = (rng.normal(4 * np.eye(4, 5)[y]) for y in (ys, yt))
    wanted = np.bincount(yt if shares == "true" else ys) / len(yt if shares == "true" else ys)
    model = SONClassTransport(proportions=wanted, max_iter=70).fit(Xs, ys, Xt + 0.3)
    assert model.gap_ <= model.tol
    np.testing.assert_allclose(model.proportions_, wanted, atol=1e-12)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_long_plan_without_edges_reaches_the_closed_form(transposed):
    """Of two classes with equal mass, the first takes the half that most prefers it."""
    M = np.random.default_rng(0).random((2, 30_000))
    lead = np.sort(M[0] - M[1])
    optimum = M[1].mean() + lead[:15_000].sum() / 30_000
    plan, log = son_regularized([], [], M.T if transposed else M, 0, log=True)
    assert list(log["phases"]) == ["proximal point, short side"] and log["converged"]
    assert log["lower_bound"] - 1e-12 <= optimum <= log["value"] + 1e-12
    assert log["value"] == pytest.approx(optimum, rel=1e-4)
    np.testing.assert_allclose(plan.sum(axis=int(not transposed)), 0.5)
