"""The transport within classes, against POT's exact solver."""

import numpy as np
import ot
import pytest
import scipy.sparse as sp

from ot_son._machine.threads import thread_limit
from ot_son._mapping import within_classes as coupling


def clouds(seed, m, n, kind):
    rng = np.random.default_rng(seed)
    X, Y = rng.normal(size=(m, 3)), rng.normal(size=(n, 3)) * [2, 1, 0.5] + 1
    a, b = ot.unif(m), ot.unif(n)
    if kind == "tied":
        X, Y = np.round(X / 2), np.round(Y / 2)
    elif kind == "identical":
        X, Y = 0 * X, 0 * Y
    elif kind != "even":
        a, b = (10 ** rng.uniform(-20 if kind == "extreme" else -1, 0, k) for k in (m, n))
    return X, a / a.sum(), Y, b / b.sum()


def plan_of(X, a, Y, b):
    return coupling.transport_within_classes(X, np.zeros(len(X), int), a, Y, sp.csr_matrix(b))


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(coupling, "EXACT_CELLS", 0)
    monkeypatch.setattr(coupling, "PART", 500)


@pytest.mark.parametrize("kind", ["even", "uneven", "tied"])
@pytest.mark.parametrize("seed", range(8))
def test_small_parts_are_solved_exactly(seed, kind):
    X, a, Y, b = clouds(seed, *np.random.default_rng(seed).integers(1, 41, 2), kind)
    costs = ot.dist(X, Y)
    assert np.vdot(plan_of(X, a, Y, b).toarray(), costs) == pytest.approx(ot.emd2(a, b, costs))


@pytest.mark.parametrize("kind", ["even", "uneven", "extreme", "tied", "identical"])
@pytest.mark.parametrize(("m", "n"), [(1, 300), (300, 2), (256, 256), (700, 450)])
def test_halving_gives_a_sparse_plan_near_the_optimum(m, n, kind):
    X, a, Y, b = clouds(m, m, n, kind)
    plan, costs = plan_of(X, a, Y, b).toarray(), ot.dist(X, Y)
    assert plan.min() >= 0 and np.count_nonzero(plan) < (2 if kind == "tied" else 1) * (m + n + 8)
    np.testing.assert_allclose(np.r_[plan.sum(axis=1), plan.sum(axis=0)], np.r_[a, b], 0, 1e-14)
    # The axes ignore the masses, which costs more if a few samples have nearly all.
    assert np.vdot(plan, costs) <= (1.3 if kind == "extreme" else 1.15) * ot.emd2(a, b, costs)
    with thread_limit(1):
        np.testing.assert_array_equal(plan_of(X, a, Y, b).toarray(), plan)
