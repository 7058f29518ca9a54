"""SONTransport(two_stage="classes") against its formula."""

import numpy as np
import ot
import pytest
import scipy.sparse as sp

from ot_son import SONTransport

from .. import oracles
from ..classwise.test_classwise import draw

(Xs, ys), (Xt, yt) = draw([20, 20, 20], 0), draw([35, 15, 0], 1, 0.5)


def fit(Xs=Xs, ys=ys, Xt=Xt, yt=None, weights=(None, None), cost=None, **parameters):
    model = SONTransport(two_stage="classes", **parameters)
    return model.fit(Xs, ys, Xt, yt, source_weight=weights[0], target_weight=weights[1], cost=cost)


def by_formula(a, b, M):
    p, q = np.bincount(ys, a), np.bincount(yt, b, 3)
    both = np.minimum(p, q)
    plan = np.outer(a * (1 - both[ys] / p[ys]), b * (1 - both[yt] / q[yt])) / (1 - both.sum())
    for k in (0, 1):
        cells = np.ix_(ys == k, yt == k)
        plan[cells] += both[k] * ot.emd(a[ys == k] / p[k], b[yt == k] / q[k], M[cells])
    return plan


@pytest.mark.parametrize("weighted", [False, True])
def test_the_plan_is_exact_transport_in_each_class_and_an_even_surplus(weighted):
    a, b = (np.linspace(not weighted, 1, size) for size in (60, 50))
    model = fit(weights=(a, b))
    a, b = a / a.sum(), b / b.sum()
    oracles.assert_feasible(model.coupling_, a, b)
    np.testing.assert_allclose(model.coupling_, by_formula(a, b, ot.dist(Xs, Xt)), atol=1e-10)
    np.testing.assert_allclose(model.cost_, ot.dist(Xs, Xt), atol=1e-10)
    assert model.gap_ <= 1e-10


def test_the_users_costs_decide_within_the_classes():
    M = np.random.default_rng(0).random((60, 50))
    expected = by_formula(ot.unif(60), ot.unif(50), M)
    np.testing.assert_allclose(fit(cost=M, metric="precomputed").coupling_, expected, atol=1e-10)


def test_equal_mixes_leave_no_surplus_even_with_forbidden_cells():
    model = fit(Xt=Xs + 0.5, yt=ys, limit_max=np.inf)
    np.testing.assert_allclose(model.coupling_, np.eye(60) / 60, atol=1e-12)


@pytest.mark.parametrize("limit_max", [10, np.inf])
def test_labelled_targets_get_only_their_class(limit_max):
    known = np.r_[2, yt[1:8], np.full(42, -1)]
    plan = fit(yt=known, limit_max=limit_max).coupling_
    oracles.assert_feasible(plan, ot.unif(60), ot.unif(50))
    assert not plan[(ys[:, None] != known) & (known >= 0)].any()


@pytest.mark.parametrize(
    "changes",
    [{"ys": np.where(np.arange(60) % 4, ys, np.nan)}, {"Xs": sp.csr_matrix(Xs)},
     {"ys": np.array(["a", "b", "c"])[ys]}],
)  # fmt: skip
def test_other_forms_of_the_source_give_the_same_plan(changes):
    np.testing.assert_allclose(fit(**changes).coupling_, fit().coupling_, atol=1e-12)


@pytest.mark.parametrize(
    "changes",
    [{"ys": np.zeros(60)}, {"ys": np.arange(60)}, {"yt": np.full(50, 2)},
     {"yt": np.r_[np.full(49, 2), -1]}, {"Xt": np.ones((50, 5))}],
)  # fmt: skip
def test_degenerate_classes_keep_the_marginals(changes):
    oracles.assert_feasible(fit(**changes).coupling_, ot.unif(60), ot.unif(50))


@pytest.mark.parametrize(
    ("name", "changes"),
    [("ys", {"ys": None}), ("ys", {"ys": Xs[:, 0]}), ("reg_m", {"reg_m": 1}),
     ("yt", {"yt": yt + 2}), ("labelling", {"labelling": "random"}),
     ("two_stage", {"yt": yt, "limit_max": np.inf}),
     ("two_stage", {"cost": np.where(ys[:, None] == yt, np.inf, 1), "metric": "precomputed"}),
     ("Xs and Xt", {"Xs": np.ones((60, 50)), "Xt": None, "metric": "precomputed"})],
)  # fmt: skip
def test_what_cannot_be_honoured_is_refused(name, changes):
    with pytest.raises(ValueError, match=f"^{name}"):
        fit(**changes)


def test_unused_strengths_are_pointed_out():
    with pytest.warns(UserWarning, match="does not use strengths"):
        fit(reg_src=1)


def test_the_skada_adapter():
    pytest.importorskip("skada")
    from ot_son.skada import SONMappingAdapter

    X, y, domain = np.r_[Xs, Xt], np.r_[ys, np.full(50, -1)], np.repeat([1, -1], [60, 50])
    moved = SONMappingAdapter(two_stage="classes").fit_transform(X, y, sample_domain=domain)
    np.testing.assert_allclose(moved[:60], fit().transform(Xs))
