"""Every method against Clarabel and against exact transport."""

from functools import cache

import numpy as np
import ot
import pytest

from ot_son import son_regularized
from ot_son._solver import polish as polishing
from ot_son._solver import proximal_point

from .. import oracles
from ..problems import KINDS, make

METHODS = ("stochastic", "saga", "spectral")
# Clarabel's own error, relative to the optimum's size.
ORACLE_ERROR = 2e-8


@cache
def optimum(kind, seed):
    return oracles.optimum(**make(kind, seed))


def assert_certified(p, plan, log, best):
    oracles.assert_feasible(plan, p["a"], p["b"], p.get("reg_m", p.get("unbalanced")), p.get("m"))
    assert log["value"] == pytest.approx(oracles.objective(plan, **p), rel=1e-12)
    assert log["cost"] == pytest.approx(np.sum(p["M"][plan > 0] * plan[plan > 0]), rel=1e-12)
    slack = ORACLE_ERROR * max(1, abs(best))
    assert log["floor"] <= log["lower_bound"] <= best + slack
    assert -slack <= log["value"] - best <= log["gap"] * (log["value"] - log["floor"]) + slack


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_reaches_the_optimum(method, kind, seed):
    p = make(kind, seed)
    plan, log = son_regularized(**p, method=method, stopThr=1e-7, log=True)
    assert log["converged"] and log["gap"] <= 1e-7 and log["method"] == method
    assert_certified(p, plan, log, optimum(kind, seed))


@pytest.mark.parametrize("cap", [1, 3, 20])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_certificate_holds_when_stopped_early(method, kind, cap):
    p = make(kind)
    plan, log = son_regularized(**p, method=method, numItermax=cap, stopThr=0, log=True, warn=False)
    assert_certified(p, plan, log, optimum(kind, 0))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "relaxed" not in kind])
def test_gap_has_its_documented_definition(kind):
    p = make(kind)
    _, log = son_regularized(**p, numItermax=5, log=True, warn=False)
    r = p["M"].min(axis=1)
    floor = p["a"] @ r + p["b"] @ (p["M"] - r[:, None]).min(axis=0)
    gap = (log["value"] - log["lower_bound"]) / (log["value"] - floor)
    assert log["gap"] == pytest.approx(gap, abs=1e-12)
    assert log["lower_bound"] == pytest.approx(p["a"] @ log["u"] + p["b"] @ log["v"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("polish", [True, False])
def test_no_regularisation_is_exact_transport(method, polish, monkeypatch):
    if not polish:  # leaves the iteration to get there alone
        monkeypatch.setattr(polishing, "exact_transport", lambda *_: None)
    p = make("uneven") | {"reg": 0}
    plan = son_regularized(**p, method=method, stopThr=1e-9)
    np.testing.assert_allclose(plan, ot.emd(p["a"], p["b"], p["M"]), atol=1e-6)


@pytest.mark.parametrize("kind", ["sparse", "gaussian", "uneven", "relaxed", "forbidden_inf"])
def test_methods_agree_beyond_float32(kind):
    p = make(kind, shape=(135, 125))
    p["reg"] /= 8
    logs = [
        son_regularized(**p, method=method, stopThr=tol, log=True)[1]
        for method, tol in (("stochastic", 1e-6), ("spectral", 1e-4))
    ]
    assert max(log["lower_bound"] for log in logs) <= min(log["value"] for log in logs)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("method", METHODS)
def test_two_by_two_threshold(method, scale):
    M, edge = scale * (1 - np.eye(2)), scale / (2 * np.sqrt(2))
    for factor, expected in ((0.98, np.eye(2) / 2), (1.02, np.full((2, 2), 0.25))):
        plan = son_regularized([], [], M, factor * edge, 1, 0, method=method, stopThr=1e-7)
        np.testing.assert_allclose(plan, expected, atol=1e-5)


@pytest.mark.parametrize("reg", [1e3, 1e7, 1e9, 1e16, 1e20, 1e30])
def test_huge_regularisation_gives_the_independent_plan(reg):
    p = make("plain", shape=(140, 130)) | {"reg": reg, "numItermax": 200}
    np.testing.assert_allclose(son_regularized(**p), np.outer(p["a"], p["b"]), rtol=1e-9)


@pytest.mark.parametrize("tol", [0.5, 1e-4])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_compiled_path_for_small_problems(kind, seed, tol):
    p = make(kind, seed)
    plan, log = son_regularized(**p, stopThr=tol, log=True)
    assert_certified(p, plan, log, optimum(kind, seed))
    assert log["converged"] and log["checks"][-1] == log["niter"] == sum(log["phases"].values())


def test_the_compiled_path_survives_a_wrong_guess_of_the_groups(monkeypatch):
    monkeypatch.setattr(
        proximal_point.Small, "first_check", 1
    )  # after one epoch, most edges look fused
    p = make("gaussian")
    assert_certified(p, *son_regularized(**p, log=True), optimum("gaussian", 0))
