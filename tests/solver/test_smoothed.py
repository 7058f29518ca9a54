"""The dense descent, which solves on fused groups, against Clarabel."""

from functools import cache

import numpy as np
import ot
import pytest

from ot_son import scale_weights, son_regularized
from ot_son._solver import fista, method, smoothed
from ot_son._solver.huber import Groups

from .. import oracles
from ..problems import clouds, make
from .test_optimality import assert_certified

FUSING = ("gaussian", "uneven", "relaxed", "relaxed_rows", "rows_only", "forbidden_inf")


@cache
def case(kind, factor=10):
    p = make(kind, shape=(15, 12))
    p["reg"] *= factor
    return p, oracles.optimum(**p)


@pytest.fixture
def group_counts(monkeypatch):
    """Of each problem on groups that is solved for its plan."""
    counts, lower = [], fista.Fused.lower

    def noted(self, goal):
        counts.append(self.descent.plan.shape)
        lower(self, goal)

    monkeypatch.setattr(fista.Fused, "lower", noted)
    return counts


def solve(p, best):
    plan, log = son_regularized(**p, method="spectral", stopThr=1e-3, log=True)
    assert log["converged"] and list(log["phases"]) == ["smoothed gradient"]
    assert_certified(p, plan, log, best)


@pytest.mark.parametrize("float64", [False, True])
@pytest.mark.parametrize("factor", [0.01, 1, 10, 100])
@pytest.mark.parametrize("kind", FUSING)
def test_from_no_fusion_to_full_fusion(kind, factor, float64, monkeypatch):
    if float64:
        monkeypatch.setattr(method, "FLOAT32_RANGE", 0)
    solve(*case(kind, factor))


def test_clusters_are_solved_on_their_groups(group_counts):
    solve(*case("gaussian"))
    assert group_counts and max(group_counts[0]) <= 4


@pytest.mark.parametrize("always", [False, True])
def test_a_wrong_guess_of_the_groups_is_split(always, group_counts, monkeypatch):
    guess = smoothed.guess_groups

    def across_the_classes(*arguments):
        wrong = always or not group_counts
        return Groups(np.arange(15) // 5, np.arange(12) // 4) if wrong else guess(*arguments)

    monkeypatch.setattr(smoothed, "guess_groups", across_the_classes)
    solve(*case("gaussian"))
    assert group_counts[0] == (3, 3)


def test_the_cover_keeps_its_radius_and_unequal_masses_apart():
    lines = np.random.default_rng(0).normal(size=(60, 2))
    masses = np.arange(60) % 2.0
    labels, radius = fista.cover(lines, masses, 0.7, 60)
    together = labels[:, None] == labels
    distances = np.linalg.norm(lines[:, None] - lines, axis=2)
    assert radius <= 0.7 < distances[together].max() <= 1.4
    assert not (together & (masses[:, None] != masses)).any()


@pytest.mark.parametrize("reg", [10, 100, 1000])
@pytest.mark.parametrize(("bandwidth", "reg_m"), [(0.1, None), (np.inf, 2000)])
def test_fused_clusters_move_as_bodies_under_a_strong_penalty(reg, bandwidth, reg_m):
    rng, p = np.random.default_rng(0), {"a": ot.unif(201), "b": ot.unif(201), "reg_m": reg_m}
    Xs, Xt = (clouds(rng, 201, shift=shift, radius=3)[0] for shift in (0, 0.5))
    for side, D in (("R", ot.dist(Xs)), ("S", ot.dist(Xt))):
        p[side] = scale_weights(np.exp(-D / (bandwidth * np.median(D))), 201**0.5)
    p |= {"M": ot.dist(Xs, Xt) / 13, "reg": reg}
    plan, log = son_regularized(**p, numItermax=80, log=True)
    assert log["converged"] and list(log["phases"]) == ["smoothed gradient"]
    assert log["value"] == pytest.approx(oracles.objective(plan, **p))
