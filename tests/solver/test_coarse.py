"""Coarse corrections of the sweeps, against Clarabel and dense linear algebra."""

from dataclasses import replace
from functools import cache

import numpy as np
import ot
import pytest
from scipy.sparse.csgraph import connected_components, laplacian

from ot_son import knn_weights
from ot_son._solver import coarse, method
from ot_son._solver.coarse import solve_laplacian
from ot_son._solver.inputs import PairWeights

from .. import oracles
from ..problems import KINDS, make, plane_clusters, relaxed
from . import test_marginals
from .test_optimality import assert_certified, optimum
from .test_proximal_point import son_path, son_regularized


@pytest.fixture
def corrections(monkeypatch):
    """The group counts of each one."""
    counts, prolong = [], coarse.prolong

    def noted(problem, solved, *rest):
        counts.append(solved.fused.descent.plan.shape)
        prolong(problem, solved, *rest)

    monkeypatch.setattr(coarse, "prolong", noted)
    return counts


@pytest.fixture
def eagerly(monkeypatch):
    """Correct small problems too, from the fourth epoch on."""
    for name, value in {"PASSES": 4, "SMALL_WORK": 0, "FLOW_WORK": 0, "FIRST_LAG": -1}.items():
        monkeypatch.setattr(coarse, name, value)
    monkeypatch.setattr(coarse, "LARGEST_SHARE", np.inf)


@pytest.fixture(params=["float16", "float32", "float64"])
def precision(request, monkeypatch):
    if request.param == "float64":
        monkeypatch.setattr(method, "FLOAT32_RANGE", 0)
    if request.param == "float16":
        request.getfixturevalue("float16")


@pytest.mark.parametrize("kind", KINDS)
def test_corrected_sweeps_reach_the_optimum(kind, eagerly, precision, corrections):
    p = make(kind)
    plan, log = son_regularized(**p, log=True)
    assert log["converged"]
    assert_certified(p, plan, log, optimum(kind, 0))
    assert bool(corrections) == (p["M"].max() < 1e6)


@pytest.mark.parametrize("relaxation", ["KL", "KL rows", "partial", "all"])
@pytest.mark.parametrize("kind", ["strong", "uneven", "zero_mass", "sparse"])
def test_kl_and_partial_plans_are_corrected_too(kind, relaxation, eagerly):
    p = relaxed(kind, relaxation)
    plan, log = son_regularized(**p, log=True)
    assert_certified(p, plan, log, test_marginals.optimum(kind, relaxation))


@cache
def fused_clusters(name, value):
    p = plane_clusters(30, 3, 0) | {"reg": 1e3} | {name: value}
    if "reg_m" in p:
        p["a"] = p["a"] * np.linspace(0.8, 1.4, 30)
    return p, oracles.optimum(**p)


@pytest.mark.parametrize("option", [("reg", 1e3), ("S", 0), ("R", 0), ("reg_m", 1e3)], ids=str)
def test_one_correction_solves_groups_that_hold(option, eagerly, precision, corrections):
    p, best = fused_clusters(*option)
    plan, log = son_regularized(**p, stopThr=1e-3, log=True)
    assert log["converged"] and len(corrections) == 1
    assert_certified(p, plan, log, best)


def test_groups_that_do_not_hold_are_split(eagerly, corrections, monkeypatch):
    apply = coarse.CoarseCorrection.apply

    def first_as_one_group(self, epoch, plan, sides, workers):
        for duals in sides * (not corrections):
            duals.fused[:] = True
        return apply(self, epoch, plan, sides, workers)

    monkeypatch.setattr(coarse.CoarseCorrection, "apply", first_as_one_group)
    p = make("plain")
    plan, log = son_regularized(**p, stopThr=1e-6, log=True)
    assert corrections[0] == (1, 1) and log["converged"]
    assert_certified(p, plan, log, optimum("plain", 0))


def with_a_surplus(reg):
    p = plane_clusters(800, 6, 0) | {"reg": reg}
    return p | {"b": ot.unif(760), "M": p["M"][:, :760], "S": p["S"][:760, :760]}


@pytest.mark.parametrize(("reg", "tol"), [(1e3, 1e-2), (1e3, 1e-4), (1e6, 1e-4), (1e12, 1e-4)])
def test_a_strong_penalty_on_clusters_takes_few_epochs(reg, tol):
    p = with_a_surplus(reg)
    plan, log = son_regularized(**p, stopThr=tol, numItermax=150, log=True, warn=False)
    assert log["converged"] and log["value"] == pytest.approx(oracles.objective(plan, **p))


def test_a_path_is_corrected_too(corrections):
    p = with_a_surplus(None)
    del p["reg"]
    found = son_path(**p, regs=[0.1, 1000], numItermax=150)
    assert corrections and all(one.log["converged"] for one in found)


def test_the_threads_do_not_change_a_corrected_plan(corrections):
    one, two = (son_regularized(**with_a_surplus(1000), numThreads=k) for k in (1, 2))
    assert corrections and np.array_equal(one, two)


def test_no_correction_is_made_without_the_memory_for_it(eagerly, corrections, monkeypatch):
    monkeypatch.setattr(coarse, "fits", lambda size: False)
    p = make("strong")
    assert_certified(p, *son_regularized(**p, log=True), optimum("strong", 0))
    assert not corrections


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_laplacian_system(rng, dtype):
    graph = PairWeights.checked(
        knn_weights(rng.normal(size=(70, 3)), np.arange(70) % 3), "R", 70
    ).graph(1)
    graph = replace(graph, weights=rng.uniform(1, 2, len(graph)) * (graph.heads > 0))
    dense = np.zeros((70, 70))
    dense[graph.heads, graph.tails] = dense[graph.tails, graph.heads] = graph.weights
    assert connected_components(dense)[0] == 4
    sums = laplacian(dense) @ rng.normal(size=(70, 1100))
    solution = sums.astype(dtype)
    solve_laplacian(graph, solution)
    np.testing.assert_allclose(laplacian(dense) @ solution, sums, atol=1e-4)


def test_the_envelope_bounds_the_factor(rng):
    graph = PairWeights.checked(knn_weights(rng.normal(size=(80, 2))), "R", 80).graph(1)
    order = graph.banded_order()
    matrix = laplacian(graph.matrix().toarray())[np.ix_(order, order)] + np.eye(80)
    filled = np.count_nonzero(np.tril(np.linalg.cholesky(matrix), -1))
    assert filled <= graph.envelope() == np.sum(np.arange(80) - np.argmax(matrix != 0, axis=1))
