"""The stochastic method against Clarabel, in each precision of the edge duals."""

from functools import partial
from pathlib import Path

import numpy as np
import ot
import pytest
from sklearn.datasets import make_blobs

import ot_son
from ot_son import SONTransport, _kernels
from ot_son._solver import proximal_point, step_size

from .. import oracles
from ..problems import KINDS, make, plane_clusters
from .test_optimality import assert_certified, optimum

son_regularized = partial(ot_son.son_regularized, method="stochastic")
son_path = partial(ot_son.son_path, method="stochastic")


def dual_dtype(log):
    return log["warmstart"]["rows"]["memory"].dtype


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_reaches_the_optimum_in_float32(kind, seed):
    p = make(kind, seed)
    plan, log = son_regularized(**p, log=True)
    assert log["converged"] and log["gap"] <= 1e-4
    assert_certified(p, plan, log, optimum(kind, seed))


@pytest.mark.parametrize("cap", [1, 7, 45, 10_000])
@pytest.mark.parametrize("kind", KINDS)
def test_the_certificate_holds_in_float16(float16, kind, cap):
    p = make(kind)
    plan, log = son_regularized(**p, numItermax=cap, log=True, warn=False)
    assert log["converged"] or log["niter"] == cap < 10_000
    assert_certified(p, plan, log, optimum(kind, 0))


def test_the_memory_check_knows_when_float16_is_ruled_out(float16, monkeypatch):
    needs = []
    monkeypatch.setattr(proximal_point, "require_memory", lambda need, *_: needs.append(need))
    p = make("huge")
    start = son_regularized(**p, log=True)[1]["warmstart"]
    son_regularized(**p | {"reg": 0.1})
    (m, n), edges = p["M"].shape, [len(start[side]["heads"]) for side in ("rows", "columns")]
    assert needs[0] - needs[1] == 2 * (edges[0] * n + edges[1] * m)


def test_unstable_momentum_is_dropped(float16, monkeypatch):
    monkeypatch.setattr(step_size, "MOMENTUM", 1)
    monkeypatch.setattr(step_size, "long_steps", lambda _: [1e3, 1e6])
    p = make("gaussian")
    plan, log = son_regularized(**p, log=True)
    assert log["converged"] and dual_dtype(log) != np.float16
    assert_certified(p, plan, log, optimum("gaussian", 0))


@pytest.mark.parametrize("method", ["auto", "stochastic"])
def test_a_float16_warm_start_resumes_on_any_vector_path(float16, vector_path, method):
    p = make("gaussian")
    _kernels.use_vector_path(_kernels.vector_paths()[-1])
    first = son_regularized(**p, stopThr=1e-3, log=True)[1]
    assert dual_dtype(first) == np.float16
    _kernels.use_vector_path(vector_path)
    options = {"warmstart": first["warmstart"], "method": method, "log": True}
    assert son_regularized(**p, stopThr=1e-3, **options)[1]["niter"] == 0
    assert_certified(p, *son_regularized(**p, stopThr=1e-7, **options), optimum("gaussian", 0))


def test_a_path_outgrows_float16(float16):
    p = make("sparse")
    regs = p.pop("reg") * np.array([0.3, 1, 3, 1e7])
    for reg, found in zip(regs, son_path(**p, regs=regs), strict=True):
        at, plan, log = p | {"reg": reg}, found.plan, found.log
        if reg < 1e3:
            assert_certified(at, plan, log, oracles.optimum(**at))
        assert log["converged"] and log["value"] == pytest.approx(oracles.objective(plan, **at))


@pytest.mark.parametrize("reg_m", [None, 1e4, (1e4, np.inf)])
def test_a_weak_penalty_reaches_the_optimum(reg_m):
    p = plane_clusters(21, 3, 0) | {"reg": 0.003, "reg_m": reg_m}
    plan, log = son_regularized(**p, stopThr=1e-6, log=True)
    assert log["converged"]
    assert_certified(p, plan, log, oracles.optimum(**p))


@pytest.mark.parametrize("count", [3, 5])
@pytest.mark.parametrize("reg", [1e-4, 1e-2, 1])
def test_a_weak_penalty_on_separate_clusters_takes_few_epochs(reg, count):
    p = plane_clusters(600, count, 1) | {"reg": reg}
    plan, log = son_regularized(**p, numItermax=80, log=True, warn=False)
    assert log["converged"] and log["value"] == pytest.approx(oracles.objective(plan, **p))


@pytest.mark.parametrize("labelled", [True, False])
def test_a_surplus_crosses_between_clusters_in_few_epochs(labelled):
    X, y = make_blobs(1150, 3, centers=6, random_state=4)
    model = SONTransport(max_iter=120).fit(X[:700], y[:700] if labelled else None, X[700:] + 0.7)
    assert model.gap_ <= model.tol


def test_a_negligible_penalty_gets_the_exact_plan_in_few_epochs():
    p = plane_clusters(300, 3, 0) | {"reg": 1e-8}
    plan, log = son_regularized(**p, numItermax=10, log=True)
    assert log["converged"]
    assert np.sum(plan * p["M"]) == pytest.approx(ot.emd2(p["a"], p["b"], p["M"]), rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "stochastic", "spectral"])
@pytest.mark.parametrize("penalty", [3e3, 1e6])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_nearly_exact_marginal_does_not_stall(method, penalty, transposed):
    p = dict(np.load(Path(__file__).with_name("stalling.npz"))) | {"reg_m": (np.inf, penalty)}
    if transposed:
        p |= {"a": p["b"], "b": p["a"], "M": p["M"].T, "R": p["S"], "S": p["R"]}
        p["reg_m"] = (penalty, np.inf)
    plan, log = son_regularized(**p, method=method, numItermax=999, log=True)
    assert log["converged"]
    assert_certified(p, plan, log, oracles.optimum(**p))
