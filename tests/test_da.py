"""What SONTransport does beyond the shared contract, including POT's faults put right."""

import inspect
import pickle

import numpy as np
import ot
import pytest
import scipy.sparse as sp

from ot_son import SONTransport, knn_weights, son_regularized

from . import oracles
from .problems import clouds

rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 30, spread=0.3), clouds(rng, 24, spread=0.3, shift=0.4)
KNOWN = np.where(np.arange(24) < 6, yt, -1)


def plan(Xs=Xs, ys=ys, Xt=Xt, yt=None, **parameters):
    return SONTransport(**parameters).fit(Xs, ys, Xt, yt).coupling_


def same(actual, expected, atol=0):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def test_takes_every_shared_keyword():
    theirs = set(inspect.signature(ot.da.SinkhornL1l2Transport).parameters) - {"reg_e", "reg_cl"}
    assert theirs <= set(SONTransport().get_params())
    assert repr(SONTransport(0.5, kernel="knn")) == "SONTransport(kernel='knn', reg_src=0.5)"


@pytest.mark.parametrize("reg_m", [None, 2, (3, 5)])
@pytest.mark.parametrize(
    "kernel",
    ["auto", "knn", "gaussian", "uniform", lambda X: np.exp(-ot.dist(X)),
     lambda X, Y: sp.csr_matrix(ot.dist(X, Y) < 9)],
)  # fmt: skip
def test_the_function_reproduces_the_plan(kernel, reg_m):
    m = SONTransport(0.4, 0.2, kernel=kernel, reg_m=reg_m).fit(Xs, ys, Xt, KNOWN)
    same(son_regularized(m.mu_s, m.mu_t, m.cost_, m.reg_, m.R_, m.S_, reg_m=m.reg_m_), m.coupling_)
    R, S = oracles.dense(m.R_, 30), oracles.dense(m.S_, 24)
    assert not R[ys[:, None] != ys].any() and not S[:6, :6][yt[:6, None] != yt[:6]].any()
    same([R.sum() / 30, S.sum() / 24], [0.4 * 24**0.5, 0.2 * 30**0.5], 1e-12)


@pytest.mark.parametrize("reg_m", [None, 2, (3, 5)])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_strengths_are_free_of_units(unit, reg_m):
    same(plan(unit * Xs, ys, unit * Xt, reg_m=reg_m), plan(reg_m=reg_m), 1e-6)


@pytest.mark.parametrize("labels", [ys, None])
def test_recovers_separated_classes(labels):
    assert plan(ys=labels)[ys[:, None] != yt].sum() < 1e-3


@pytest.mark.parametrize("size", [30, 150])
def test_an_absent_class_sheds_its_mass(size):
    (source, labels), (target, classes) = (clouds(np.random.default_rng(s), size) for s in (1, 2))
    model = SONTransport(reg_m=0.3).fit(source, labels, target[classes < 2])
    assert model.coupling_[labels == 2].sum() < 0.02
    assert np.isfinite(model.transform(source)).all()


@pytest.mark.parametrize("reg_m", [0.05, 0.3, 1])
@pytest.mark.parametrize("side", [0, 1])
def test_a_sample_that_sheds_its_mass_does_not_land_amid_another_class(reg_m, side):
    y = np.arange(180) % 6
    whole, half = np.random.default_rng(0).normal([5 * np.eye(6, 80)[y]] * 2)
    half, model = (
        half[y < 3] + 0.3,
        SONTransport(reg_m=(np.inf, reg_m) if side else reg_m, log=True),
    )
    moved = (
        model.fit(half, y[y < 3], whole).inverse_transform(whole)
        if side
        else model.fit(whole, y, half).transform(whole)
    )
    assert np.mean(y[ot.dist(half, moved).argmin(axis=1)] == y[y < 3]) > 0.85
    assert not model.log_["collapsed"]


def test_refitting_changes_nothing():
    model = SONTransport()
    before, first = model.get_params(), model.fit(Xs, ys, Xt, KNOWN).coupling_
    same(model.fit(Xs, ys, Xt, KNOWN).coupling_, first)
    assert model.get_params() == before and model.log_ == {}


def test_every_spelling_of_unknown():
    expected, names = plan(yt=KNOWN), np.array(["a", "b", "c"])
    same(plan(yt=np.where(KNOWN < 0, np.nan, KNOWN)), expected)
    same(plan(yt=[None if k < 0 else k for k in KNOWN]), expected)
    same(plan(ys=names[ys], yt=[-1 if k < 0 else names[k] for k in KNOWN]), expected)
    same(plan(ys=names[ys], yt=np.append(names, -1)[KNOWN]), expected)
    same(plan(yt=np.full(24, -1)), plan())
    same(plan(yt=np.full(24, np.nan)), plan())


@pytest.mark.parametrize("limit_max", [10, np.inf])
def test_crossed_labels_give_the_off_diagonal_plan(limit_max):
    X = [[0.0], [1.0]]
    same(plan(X, [0, 1], X, [1, 0], limit_max=limit_max), [[0, 0.5], [0.5, 0]], 1e-6)


def test_target_labels_leave_negative_costs_alone():
    costs = SONTransport(metric=lambda x, y: -x @ y - 50).fit(Xs, ys, Xt, KNOWN).cost_
    cut = (ys[:, None] != KNOWN) & (KNOWN >= 0)
    same(costs[~cut], (-Xs @ Xt.T - 50)[~cut], 1e-12)
    assert costs[cut].min() > costs[~cut].max()


@pytest.mark.parametrize(
    "spell",
    [lambda y: 2 * y - 1, lambda y: y == 1, lambda y: y[:, None], lambda y: y * 1.0,
     lambda y: np.array(["no", "yes"])[y], lambda y: y.astype("u1"), np.ndarray.tolist],
)  # fmt: skip
def test_any_spelling_of_the_classes(spell):
    two = (ys == 1).astype(int)
    model, expected = SONTransport().fit(Xs, spell(two), Xt), SONTransport().fit(Xs, two, Xt)
    same(model.coupling_, expected.coupling_)
    same(model.transform_labels(spell(two)), expected.transform_labels(two))


def test_unknown_target_labels_get_no_column():
    assert SONTransport().fit(Xs, ys, Xt).inverse_transform_labels(KNOWN).shape == (30, 3)


def test_regression_targets_give_the_label_free_fit():
    model = SONTransport().fit(Xs, Xs[:, 0], Xt, np.full(24, np.nan))
    same(model.coupling_, plan(ys=None))
    np.testing.assert_allclose(model.transform_labels(Xs[:, 0]), 24 * Xs[:, 0] @ model.coupling_)


def test_missing_arguments_raise():
    model = SONTransport()
    with pytest.raises(ValueError, match="not fitted"):
        model.transform(Xs)
    model.fit(Xs, ys, Xt)
    for name, call in {
        "Xt": lambda: model.fit(Xs, ys), "Xs": model.transform, "ys": model.transform_labels,
        "yt": model.inverse_transform_labels, "Xt ": model.inverse_transform,
    }.items():  # fmt: skip
        with pytest.raises(ValueError, match=f"^{name}"):
            call()


def test_a_sample_without_mass_moves_like_its_neighbour():
    def weigh(X):
        return np.r_[0, np.ones(len(X) - 1)] / (len(X) - 1)

    model = SONTransport(distribution_estimation=weigh, out_of_sample_map="ferradans").fit(
        Xs, ys, Xt
    )
    moves, neighbour = model.transform(Xs) - Xs, 1 + ot.dist(Xs[:1], Xs[1:]).argmin()
    same(moves[0], moves[neighbour], 1e-12)
    same(model.transform_labels(ys).sum(axis=1), 1, 1e-12)
    model.set_params(out_of_sample_map="continuous")
    same(model.transform(Xs)[:1], model.transform(Xs[:1]), 1e-12)


@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, sp.csr_matrix, np.asfortranarray, lambda X: X.astype("i1"),
     lambda X: X.astype("u1"), lambda X: X.astype("f2"), lambda X: (X + 1e7).astype("f4"),
     lambda X: pytest.importorskip("pandas").DataFrame(X)],
)  # fmt: skip
def test_any_real_features_give_the_float64_result(convert):
    source, target = (np.round(15 * X + 60) for X in (Xs, Xt))
    model = SONTransport().fit(convert(source), ys, convert(target))
    same(model.coupling_, plan(source, ys, target))
    assert model.transform(convert(source)).shape == source.shape


def test_the_fit_does_not_alias_the_callers_arrays():
    source, target = Xs.copy(), Xt.copy()
    model = SONTransport().fit(source, ys, target)
    before = model.transform(Xs)
    source += 1
    target[:] = 0
    same(model.transform(Xs), before)


@pytest.mark.parametrize("kernel", ["auto", "gaussian", "uniform"])
@pytest.mark.parametrize(
    ("source", "labels", "target"),
    [
        (Xs[:1], [0], Xt), (Xs, ys, Xt[:1]), (Xs[:1], None, Xt[:1]), (Xs, np.arange(30), Xt),
        (Xs, np.zeros(30), Xt), (np.repeat(Xs[:3], 10, axis=0), ys, np.repeat(Xt[:2], 9, axis=0)),
        (np.ones((5, 2)), None, np.ones((4, 2))), (np.zeros((5, 2)), ys[:5], Xt),
        (Xs[:3], ys[:3], Xt[:2]),
    ],
)  # fmt: skip
def test_degenerate_input(source, labels, target, kernel):
    model = SONTransport(kernel=kernel, n_neighbors=100).fit(source, labels, target)
    oracles.assert_feasible(model.coupling_, ot.unif(len(source)), ot.unif(len(target)))
    assert np.isfinite(model.transform(source)).all()


@pytest.mark.parametrize("far", [1e3, 1e7])
def test_a_far_outlier_does_not_blur_the_rest(far):
    source = Xs.copy()
    source[0] *= far
    assert plan(source)[ys[:, None] == yt].sum() > 0.95


def test_more_iterations_are_never_worse():
    source, target = 3000 * rng.random((60, 3)), 3000 * rng.random((59, 3))
    labels, values = np.arange(60) % 3 * 1.0, []
    for cap in (1, 2, 3, 4, 5, 12, 13, 20, 100):
        with pytest.warns(UserWarning):
            model = SONTransport(max_iter=cap, tol=0, log=True).fit(source, labels, target)
        oracles.assert_feasible(model.coupling_, model.mu_s, model.mu_t)
        values.append(model.log_["value"])
    assert values == sorted(values, reverse=True)


def test_label_rows_of_a_split_target():
    model = SONTransport(0, 0).fit([[0], [4]], [7, 3], [[0], [2], [4]])
    same(model.transform_labels([7, 3]), [[0, 1], [0.5, 0.5], [1, 0]], 1e-12)


def test_structure_and_second_stage():
    model = SONTransport(3, 0.3, kernel="uniform").fit(Xs, ys, Xt)
    same(model.structure_.target_labels, yt)
    model.set_params(two_stage=True).fit(Xs, ys, Xt)
    same(model.coupling_, ot.emd(model.mu_s, model.mu_t, model.cost_), 1e-9)
    assert (
        len(model.set_params(two_stage=False).fit(Xs[:9], ys[:9], Xt).structure_.source_labels) == 9
    )


def test_a_fitted_estimator_holds_no_solver_memory():
    source, labels = clouds(rng, 200)
    model = SONTransport(log=True, tol=1e-2).fit(source, labels, source + 1)
    assert len(pickle.dumps(model)) < 2.5 * model.coupling_.nbytes


@pytest.mark.parametrize(
    ("name", "value"),
    [("Xs", Xs * np.nan), ("Xs", Xs[:, 0]), ("Xs", Xs[:, :1]), ("Xt", Xt * np.inf), ("ys", ys[1:]),
     ("ys", [0, "a"] * 15), ("yt", ys), ("reg_src", -1), ("reg_tgt", "high"), ("kernel", "rbf"),
     ("kernel", lambda X: -ot.dist(X)), ("kernel", lambda X: np.eye(2)), ("n_neighbors", 0),
     ("reg_m", -1), ("two_stage", "yes"), ("max_iter", 0), ("tol", -1), ("n_threads", 0),
     ("metric", "nearness"), ("norm", "sum"), ("limit_max", -1), ("out_of_sample_map", "x"),
     ("distribution_estimation", lambda X: np.ones(len(X)))],
)  # fmt: skip
def test_bad_input_names_the_argument(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name}"):
        plan(**{name: value})


def test_precomputed_costs_and_graphs():
    M, R, S = ot.dist(Xs, Xt), knn_weights(Xs, ys), knn_weights(Xt)
    expected = SONTransport(0.4, 0.2, kernel="knn", n_neighbors=8).fit(Xs, ys, Xt)
    model = SONTransport(0.4, 0.2, metric="precomputed")
    same(model.fit(M, ys, source_graph=R, target_graph=S).coupling_, expected.coupling_, 1e-6)
    model.fit(Xs, ys, np.c_[Xt, Xt], cost=M, source_graph=R, target_graph=S)
    same(model.transform(Xs)[:, 2:], expected.transform(Xs), 1e-4)
    allowed = sp.coo_matrix(M * (ys[:, None] != yt))
    assert not SONTransport(metric="precomputed").fit(allowed).coupling_[ys[:, None] == yt].any()
    for name, value in (("cost", M.T), ("cost", M * np.nan), ("cost", None), ("target_graph", R)):
        with pytest.raises(ValueError, match=f"^{name}"):
            model.fit(Xs, ys, Xt, **{"cost": M, name: value})


def test_mismatched_labels_cost_the_fitted_limit():
    model = SONTransport().fit(Xs, ys, Xt, KNOWN)
    at_limit = model.cost_ == model.limit_max_
    assert np.array_equal(at_limit, (ys[:, None] != KNOWN) & (KNOWN >= 0))
    assert not model.coupling_[at_limit].any()
