"""SONTransport's automatic strengths, collapse, and the paragraph that describes a fit."""

import pickle
import warnings

import numpy as np
import ot
import pytest
from sklearn.datasets import load_diabetes, load_wine
from sklearn.neighbors import KNeighborsRegressor

import ot_son
from ot_son import SONClassTransport, SONTransport

from . import oracles
from .problems import clouds

KERNELS = ["auto", "cost", "knn", "gaussian", "uniform", lambda X: ot.dist(X) < 900]
kernels = pytest.mark.parametrize("kernel", KERNELS)
rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 30), clouds(rng, 24, shift=0.4)


def faint(classes, size=60, seed=0):
    """As in texts: the classes' means differ by far less than their samples do."""
    rng, y = np.random.default_rng(seed), np.arange(size) % classes
    source, target = rng.normal(size=(2, size, 200)) + 0.15 * rng.normal(size=(classes, 200))[y]
    return source, y, target


def departure(model):
    return np.abs(model.coupling_ - np.outer(model.mu_s, model.mu_t)).sum()


def penalty(X, R, S):
    return sum(
        np.sum(oracles.dense(W, len(Y)) * ot.dist(Y, metric="minkowski", p=2))
        for W, Y in ((R, X), (S, X.T))
    )


def centred(M):
    return M - M.mean(axis=0) - M.mean(axis=1, keepdims=True) + M.mean()


@kernels
@pytest.mark.parametrize("labels", [ys, None])
@pytest.mark.parametrize("strengths", [(), (0.2,), ("auto", 0.1), (0.2, 0.1)])
def test_the_chosen_values_repeat_the_plan(kernel, labels, strengths):
    first = SONTransport(*strengths, kernel=kernel).fit(Xs, labels, Xt)
    second = SONTransport(first.reg_src_, first.reg_tgt_, kernel=first.kernel_).fit(Xs, labels, Xt)
    assert first.kernel_ != "auto"
    np.testing.assert_array_equal(first.coupling_, second.coupling_)


def test_a_sweep_of_the_strengths_contains_the_default():
    default = SONTransport().fit(Xs, ys, Xt)
    swept = SONTransport(default.reg_src_, default.reg_tgt_).fit(Xs, ys, Xt)
    np.testing.assert_array_equal(swept.coupling_, default.coupling_)
    with pytest.raises(ValueError, match=r"^kernel must be one of"):
        SONTransport(kernel="small-world").fit(Xs, ys, Xt)


@pytest.mark.parametrize("features", [2, 20, 50])
def test_a_class_of_one_percent_gets_its_targets(features):
    y, centres = np.repeat([0, 1, 2], [297, 297, 6]), np.zeros((3, features))
    centres[1:, :2] = [6, 0], [3, 8]
    source, target = np.random.default_rng(0).normal([centres[y]] * 2)
    found = SONTransport().fit(source, y, target + 1).transform_labels(y).argmax(axis=1)
    assert (found[y == 2] == 2).all() and np.mean(found == y) > 0.98


@pytest.mark.parametrize("shift", [0, 50])
def test_a_set_is_matched_to_itself(shift):
    X, y = load_wine(return_X_y=True)
    assert (SONTransport().fit(X, y, X + shift).transform_labels(y).argmax(axis=1) == y).all()


def test_ages_as_classes_do_no_harm():
    rng = np.random.default_rng(0)
    ages = rng.integers(20, 80, (2, 300))
    source, target = ages[..., None] * np.eye(1, 10) / 4 + rng.normal(size=(2, 300, 10))
    scores = [
        KNeighborsRegressor()
        .fit(SONTransport().fit_transform(source, y, target), ages[0])
        .score(target, ages[1])
        for y in (ages[0].astype(str), None)
    ]
    assert scores[0] > scores[1] - 0.02


@pytest.mark.parametrize("copies", [(3, 1), (1, 2), (7, 4)])
@pytest.mark.parametrize("labelled", [False, True])
def test_repeating_every_sample_changes_nothing(copies, labelled):
    source, y, target = faint(3, 30)
    rows, columns = np.arange(30).repeat(copies[0]), np.tile(np.arange(30), copies[1])
    once = SONTransport(tol=1e-8).fit(source, y if labelled else None, target)
    again = SONTransport(tol=1e-8).fit(source[rows], y[rows] if labelled else None, target[columns])
    assert (again.reg_src_, again.reg_tgt_) == pytest.approx((once.reg_src_, once.reg_tgt_), 1e-4)
    np.testing.assert_allclose(again.transform(source), once.transform(source), atol=5e-3)


def test_auto_weights_take_the_reg_m_of_the_function():
    model = SONTransport(reg_m=0.3).fit(Xs, ys, Xt)
    R, S = ot_son.auto_weights(model.cost_, ys, X_a=Xs, X_b=Xt, reg_m=model.reg_m_)
    assert abs(R - model.reg_ * model.R_).max() + abs(S - model.reg_ * model.S_).max() < 1e-9
    assert model.reg_tgt_ < SONTransport().fit(Xs, ys, Xt).reg_tgt_ / 2


@pytest.mark.parametrize("problem", [(Xs, ys, Xt), faint(2), faint(10)])
def test_the_default_follows_its_documented_rule(problem):
    source, y, target = problem
    model, M = SONTransport().fit(*problem), centred(ot.dist(source, target))
    C, (m, n), K = M / M.std(), M.shape, y.max() + 1
    A = ot_son.scale_weights(ot_son.knn_weights(source, y, n_neighbors=5), 1).toarray()
    across = ot.dist(source - source.mean(axis=0), target - target.mean(axis=0)).min(axis=0)
    r = min(across.mean() / np.sort(ot.dist(source))[:, 1].mean(), 1)
    np.testing.assert_allclose(model.R_.toarray(), 3 * r / K * A * ot.dist(C) / n**0.5, 1e-4)
    T = np.array([C[y == k].mean(axis=0) for k in y])
    paid = penalty(T / (m * n), model.R_, model.S_) / T.var()
    assert model.reg_ == pytest.approx(M.std())
    wanted = r * min(0.6 * T.std(), (10 * np.sum(A * ot.dist(C)) / (m * n)) ** 2)
    assert max(paid / 0.75, model.reg_tgt_ / wanted) == pytest.approx(1, 1e-4)


@kernels
@pytest.mark.parametrize(
    "case", ["two", "many", "one", "none", "some", "dominant", "twice", "weights", "precomputed"]
)
def test_no_automatic_strength_collapses_the_plan(kernel, case):
    source, y, target = faint(110, 220) if case == "many" else faint(2)
    model, options = SONTransport(kernel=kernel, tol=1e-3, log=True), {}
    others = {"one": 0 * y, "none": None, "some": np.r_[y[:9], np.full(51, np.nan)]}
    y = (others | {"dominant": np.arange(60) == 0}).get(case, y)
    if case == "twice":  # so that the classes have the same mean costs
        source = np.repeat(source[:30], 2, axis=0)
    if case == "weights":
        options = dict(zip(["source_weight", "target_weight"], abs(source.T), strict=False))
    if case == "precomputed":
        model, options = model.set_params(metric="precomputed"), {"cost": -source @ target.T}
    model.fit(source, y, target, **options)
    assert departure(model) > 0.2 and not model.log_["collapsed"]


@pytest.mark.parametrize("kernel", ["cost", "knn", "uniform"])
@pytest.mark.parametrize("seed", range(4))
def test_the_tilt_keeps_a_quarter_of_its_saving_under_any_masses(kernel, seed):
    source, y, target = faint(3, 30, seed)
    a, b = np.random.default_rng(seed).dirichlet(np.full(30, 3), 2)
    model = SONTransport(kernel=kernel).fit(source, y, target, source_weight=a, target_weight=b)
    T = np.array([np.average(model.cost_, 0, a * (y == k)) for k in y])
    T = T - a @ T - (T @ b)[:, None] + a @ T @ b
    change = np.outer(a, b) * T
    assert model.reg_ * penalty(change, model.R_, model.S_) <= 0.7501 * np.sum(change * model.cost_)


@pytest.mark.parametrize(
    ("strengths", "labelled", "named"),
    [((50, 2), True, "reg_tgt=2"), ((5, 0.01), False, "reg_src=5"),
     (("auto", 4), False, "reg_tgt=4"), ((3, 3), False, "reg_src=3 and reg_tgt=3")],
)  # fmt: skip
@pytest.mark.parametrize("options", [{}, {"two_stage": True}, {"reg_m": 1}])
def test_a_collapse_names_the_strength_to_lower(strengths, labelled, named, options):
    source, y, target = faint(2)
    with pytest.warns(UserWarning, match=f"collapsed.*Lower {named},"):
        model = SONTransport(*strengths, **options).fit(source, y if labelled else None, target)
    assert "collapsed" in model.describe()


def test_a_collapse_is_seen_under_uneven_masses():
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 30))
    with pytest.warns(UserWarning, match="collapsed"):
        SONTransport(0, 100).fit(Xs, ys, Xs, source_weight=a, target_weight=b)


@pytest.mark.filterwarnings("error")
def test_a_plan_with_no_choice_has_not_collapsed():
    assert not SONTransport(9, 9, log=True).fit(Xs[:1], None, Xs).log_["collapsed"]


def test_the_functions_log_a_collapse():
    M, regs = np.array([[0.0, 1], [1, 0]]), (0.3, 0.4)  # it fuses at 1 / sqrt(8)
    for logs in (
        [ot_son.son_regularized([], [], M, reg, S=0, log=True)[1] for reg in regs],
        [ot_son.son_regularized2([], [], M, reg, S=0, log=True)[1] for reg in regs],
        [ot_son.two_stage([], [], M, reg, S=0, log=True)[1] for reg in regs],
        [ot_son.solve(M, reg=reg, S=0).log for reg in regs],
        [result.log for result in ot_son.son_path([], [], M, regs, S=0)],
    ):
        assert [log["collapsed"] for log in logs] == [False, True]
    assert ot_son.solve_batch([2 * M, M], 0.4, S=0).log["collapsed"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("parameters", "arguments", "said", "unsaid"),
    [
        ({}, {}, ["30 source samples (30 labelled, in 3", "5 nearest", "automatic"], "short"),
        ({"reg_src": 0.25, "reg_tgt": 0}, {}, ["reg_src = 0.25.", "target had no"], "automatic"),
        ({"kernel": "gaussian"}, {"ys": None}, ["Gaussian", "30 source samples (no l"], "known cl"),
        ({"kernel": np.isfinite, "metric": "cityblock", "norm": "max"}, {"Xs": np.eye(30),
         "Xt": 3 * np.eye(30)[::-1]}, ["function isfinite", "cityblock", '"max"'], "nearest n"),
        ({"reg_m": 2}, {}, ["error of the source marginal", "exact target"], "exact marginals"),
        ({"limit_max": np.inf}, {"yt": yt}, ["24 labelled", "forbidden"], "no labels"),
        ({}, {"target_graph": np.ones((24, 24)), "target_weight": 1 + yt}, ["given graph",
         "unequal"], "partners"),
        ({"two_stage": True}, {}, ["rearranged by exact"], "predicted"),
        ({"two_stage": "classes"}, {}, ["predicted"], "reg_src"),
        ({"max_iter": 1, "tol": 0, "method": "saga"}, {}, ["saga", "stopped short"], "given graph"),
    ],
)  # fmt: skip
def test_the_description_is_that_of_the_fit(parameters, arguments, said, unsaid):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = SONTransport(**parameters).fit(**{"Xs": Xs, "ys": ys, "Xt": Xt} | arguments)
    text = pickle.loads(pickle.dumps(model.set_params(**SONTransport().get_params()))).describe()
    said = [*said, f"{model.gap_:.1e}", ot_son.__version__, "Rahbar"]
    assert [words for words in said if words not in text] == [] and unsaid not in text


def test_a_description_needs_a_fit():
    with pytest.raises(ValueError, match="not fitted"):
        SONTransport().describe()


@pytest.mark.parametrize(("cls", "size"), [(SONTransport, 442), (SONClassTransport, 60)])
def test_whole_number_regression_targets_get_a_warning(cls, size):
    X, y = load_diabetes(return_X_y=True)
    with pytest.warns(UserWarning, match="^ys looks like regression.*leave ys out"):
        cls().fit(X[:size], y[:size], X[-40:])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        cls().fit(X[:60], np.arange(60) // 2, X[-40:])
        cls().fit(X[:60], y[:60].astype(str), X[-40:])


@pytest.mark.parametrize("known", [None, Xt, np.full((24, 2), np.nan)])
def test_several_continuous_columns_give_the_label_free_fit(known):
    expected = SONTransport().fit(Xs, None, Xt).coupling_
    for targets in (Xs, Xs.tolist()):
        np.testing.assert_array_equal(
            SONTransport().fit(Xs, targets, Xt, known).coupling_, expected
        )
    with pytest.raises(ValueError, match=r"^ys must hold one label"):
        SONTransport().fit(Xs, np.eye(3)[ys], Xt)


@pytest.mark.parametrize(
    "rule", [{}, {"reg_src": 0.3, "reg_tgt": 0.1}, {"kernel": "gaussian"}, {"n_neighbors": 3}]
)
@pytest.mark.parametrize("labels", [ys, None])
@pytest.mark.parametrize("with_features", [False, True])
def test_auto_weights_give_the_estimators_plan(rule, labels, with_features):
    M, a = 1e3 * ot.dist(Xs, Xt), np.r_[0, np.arange(1, 30)] / 435
    features = {"X_a": Xs, "X_b": Xt} if with_features else {}
    R, S = ot_son.auto_weights(M, labels, a=a, **features, **rule)
    if with_features:
        model = SONTransport(tol=1e-8, **rule).fit(Xs, labels, Xt, source_weight=a)
    else:
        model = SONTransport(tol=1e-8, metric="precomputed", **rule).fit(M, labels, source_weight=a)
    plan = ot_son.son_regularized(a, [], M, 1, R, S, stopThr=1e-8)
    np.testing.assert_allclose(plan, model.coupling_, atol=1e-5)
    assert R.sum() / 29 == pytest.approx(centred(M[1:]).std() * model.reg_src_ * 24**0.5, 1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [("M", np.full((30, 24), np.nan)), ("labels_a", yt), ("labels_b", ys), ("X_a", Xt), ("X_b", Xs),
     ("a", np.ones(3)), ("reg_src", -1), ("kernel", "rbf"), ("n_neighbors", 0)],
)  # fmt: skip
def test_auto_weights_name_a_bad_argument(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        ot_son.auto_weights(**{"M": ot.dist(Xs, Xt), name: value})
