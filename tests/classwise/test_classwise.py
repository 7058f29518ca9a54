"""SONClassTransport's own promises."""

import pickle
import tracemalloc

import numpy as np
import ot
import pytest
import scipy.sparse as sp
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

from ot_son import SONClassTransport, SONTransport, son_regularized

from .. import oracles

CENTRES, NAMES = 7 * np.eye(5)[:4], np.array(["d", "b", "c", "a"])


def draw(sizes, seed, shift=0.0):
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.repeat(range(len(sizes)), sizes))
    return CENTRES[y] + rng.normal(size=(len(y), 5)) + shift, y


(Xs, ys), (Xt, yt) = draw([40, 40, 40], 0), draw([70, 20, 0], 1, 0.5)


def fit(Xs=Xs, ys=ys, Xt=Xt, yt=None, **parameters):
    return SONClassTransport(**parameters).fit(Xs, ys, Xt, yt)


def assert_marginals(model):
    assert sp.issparse(model.coupling_) and model.coupling_.min() >= 0
    for axis, masses in ((1, model.mu_s), (0, model.mu_t)):
        np.testing.assert_allclose(np.ravel(model.coupling_.sum(axis)), masses, rtol=0, atol=1e-14)


def test_a_changed_mix_is_estimated_in_the_users_labels():
    model, (new, classes) = fit(ys=NAMES[ys]), draw([9, 9, 9], 2, 0.5)
    assert isinstance(model, ot.da.BaseTransport) and model.classes_.tolist() == ["b", "c", "d"]
    np.testing.assert_allclose(model.proportions_, [2 / 9, 0, 7 / 9], atol=1e-6)
    np.testing.assert_array_equal(model.labels_, NAMES[yt])
    np.testing.assert_array_equal(model.predict(Xt[::-1]), model.labels_[::-1])
    np.testing.assert_allclose(model.transform_labels(NAMES[ys]), np.eye(3)[2 - 2 * yt], atol=1e-6)
    np.testing.assert_allclose(model.predict_proba(new).sum(axis=1), 1)
    assert model.score(new, NAMES[classes]) == 1 and model.score(Xt, NAMES[1 - yt]) == 0
    assert_marginals(model)


@pytest.mark.parametrize("proportions", ["estimate", "source"])
def test_the_gap_is_true_and_the_attributes_give_the_problem(proportions):
    source, target = (np.random.default_rng(0).normal(X, 3) for X in (Xs, Xt))
    model = fit(source, ys, target, proportions=proportions, log=True)
    p = {"a": model.prior_, "b": model.mu_t, "M": model.cost_, "reg": 1, "R": 0, "S": model.S_}
    plan, best = model.transform_labels(ys).T * model.mu_t, oracles.optimum(**p, reg_m=model.reg_m_)
    value = oracles.objective(plan, **p, reg_m=model.reg_m_)
    assert model.gap_ <= 1e-3 and value - best <= model.gap_ * (value - model.log_["floor"]) + 1e-8
    again = son_regularized(**p, reg_m=model.reg_m_, log=True)[1]
    assert again["lower_bound"] <= value + 1e-12 and again["value"] >= model.log_["lower_bound"]


@pytest.mark.parametrize(
    ("given", "shares"),
    [("source", [1 / 3] * 3), ([0.5, 0, 0.5], [0.5, 0, 0.5]), ({1: 0.9, 0: 0.1}, [0.1, 0.9, 0])],
)
def test_given_proportions_are_exact(given, shares):
    model = fit(proportions=given)
    np.testing.assert_allclose(np.bincount(ys, model.mu_s), shares, atol=1e-14)
    assert_marginals(model)


def test_known_target_labels_are_kept():
    known = np.r_[2, yt[1:60], [-1] * 30]
    np.testing.assert_array_equal(fit(yt=known).labels_, np.maximum(known, yt))
    with pytest.raises(ValueError, match=r"^proportions"):
        fit(yt=known, proportions=[0.5, 0.5, 0])


@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (1, 30), (3, 0)])
def test_a_lacking_class_lands_on_no_other(factor, shift):
    target = factor * Xt + shift
    moved = fit(Xt=target).transform(Xs)
    assert QuadraticDiscriminantAnalysis().fit(moved, ys).score(target, yt) > 0.97
    assert ot.dist(moved[ys == 2].mean(axis=0)[None], target, metric="euclidean").min() > 4 * factor


def test_mappings_are_barycentric_and_new_samples_follow():
    model, live = fit(), ys < 2
    plan = model.coupling_.toarray()
    forward = plan[live] @ Xt / model.mu_s[live, None]
    np.testing.assert_allclose(model.transform(Xs=Xs)[live], forward)
    np.testing.assert_allclose(model.transform(Xs[live] + 1e-4), forward, atol=1e-3)
    model.set_params(out_of_sample_map="ferradans")
    np.testing.assert_allclose(model.transform(Xs[live] + 1e-4), forward + 1e-4)
    np.testing.assert_allclose(model.inverse_transform(Xt=Xt), plan.T @ Xs / model.mu_t[:, None])
    np.testing.assert_allclose(model.inverse_transform_labels(yt), np.eye(3)[ys, :2], atol=1e-9)
    other = np.arange(120) % 2
    np.testing.assert_allclose(model.transform_labels(other), 90 * plan.T @ np.eye(2)[other])
    cells = np.ix_(ys == 0, yt == 0)
    best = ot.emd2(ot.unif(40), ot.unif(70), np.ascontiguousarray(ot.dist(Xs, Xt)[cells]))
    assert np.sum((plan * ot.dist(Xs, Xt))[cells]) == pytest.approx(7 / 9 * best)


@pytest.mark.parametrize("shift", [0, 0.5, 20])
def test_an_unseen_class_is_rejected(shift):
    (target, classes), (new, new_classes) = (draw([60] * 4, seed, shift) for seed in (3, 4))
    model = fit(Xt=target, reject=True)
    for rejected, y in ((model.rejected_, classes), (model.predict(new) == -1, new_classes)):
        assert rejected[y == 3].mean() >= 0.9 and rejected[y < 3].mean() <= 0.05
    assert not model.mu_t[model.rejected_].any() and model.score(target, classes) > 0.95
    assert_marginals(model)
    assert None in fit(ys=NAMES[ys], Xt=target, reject=True).labels_.tolist()


def test_several_sources_each_have_their_own_shift():
    (first, a), (second, b) = draw([30, 30, 30], 5, -15), draw([20, 50, 25], 6, 25)
    target, classes = draw([50, 20, 30], 7)
    model = fit([first, second], [a, b], target)
    assert model.score(target, classes) == 1 and model.coupling_.shape == (185, 100)
    for moved, y in zip(model.transform([first, second]), (a, b), strict=True):
        np.testing.assert_array_equal(ot.dist(moved, CENTRES).argmin(axis=1), y)
    np.testing.assert_array_equal(model.transform_labels([a, b]).argmax(axis=1), classes)
    back = model.inverse_transform(Xt=target) + 15
    np.testing.assert_array_equal(ot.dist(back, CENTRES).argmin(axis=1), classes)
    assert_marginals(model)


@pytest.mark.filterwarnings("ignore:Two alignments")
@pytest.mark.parametrize(
    "options",
    [{}, {"reject": True}, {"align": None}, {"align": "rotation"},
     {"align": "shift", "proportions": "source"}],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize(
    ("source", "labels", "target"),
    [
        (Xs, np.zeros(120), Xs), (Xs[:1], [0], Xs[:1]), (Xs, ys, Xs[:1]),
        (Xs[:9], range(9), Xs[:9]),
        (np.ones((6, 2)), [0, 1] * 3, np.ones((4, 2))),
        (np.c_[Xs, np.ones(120)], ys, np.c_[Xt, np.ones(90)]),
        (np.eye(30)[:8], [0, 1] * 4, np.eye(30)[2:9]), (Xs * 1e150, ys, Xt * 1e150),
        (Xs, np.where(np.arange(120) < 9, np.nan, ys), Xt), (np.r_[Xs[:1] * 1e9, Xs[1:]], ys, Xt),
    ],
)  # fmt: skip
def test_degenerate_input(source, labels, target, options):
    model = pickle.loads(pickle.dumps(fit(source, np.array(labels), target, **options)))
    assert_marginals(model)
    for result in (
        model.transform(source),
        model.inverse_transform(target),
        model.predict_proba(target * 1.1),
    ):
        assert np.isfinite(result).all()


@pytest.mark.parametrize("labels", [None, Xs[:, 0]])
def test_without_classes_it_points_to_the_other_estimator(labels):
    with pytest.raises(ValueError, match=r"^ys.*SONTransport"):
        fit(ys=labels)


@pytest.mark.parametrize(
    ("name", "value"),
    [("Xs", Xs * np.nan), ("Xt", None), ("ys", ys[1:]), ("yt", yt + 5), ("proportions", "all"),
     ("proportions", [0.5, 0.5]), ("proportions", [1, 1, 1]), ("proportions", {9: 1}),
     ("align", "affine"), ("align", ["shift"]), ("align", False),
     ("reject", "no"), ("strength", -1), ("n_neighbors", 0), ("tol", -1), ("max_iter", 0)],
)  # fmt: skip
def test_bad_input_names_the_argument(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name}"):
        fit(**{name: value})


def test_refits_pickles_and_the_callers_arrays(capsys):
    source, target = Xs.copy(), Xt.copy()
    model = SONClassTransport(verbose=True).fit(Xs[:50], ys[:50], Xt[:9])
    assert model.coupling_.shape == (50, 9) and "solving" in capsys.readouterr().err
    model.fit(source, ys, target)
    source[:] = target[:] = 0
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).transform(Xs), fit().transform(Xs)
    )


def test_a_large_fit_is_linear_in_memory_and_exact():
    (source, labels), (target, classes) = draw([9000, 5000, 30], 0), draw([2000, 12000, 25], 1, 0.5)
    tracemalloc.start()
    model = fit(source, labels, target)
    assert_marginals(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(source) * len(target) and model.coupling_.nnz < 3 * len(source)
    assert np.mean(model.labels_ == classes) > 0.999 and (model.labels_[classes == 2] == 2).all()
    assert np.mean(np.sum((model.transform(source) - source - 0.5) ** 2, axis=1)) < 3


def test_refusals(free_memory):
    free_memory(5e7)
    X = np.zeros((10**5, 1))
    with pytest.raises(MemoryError, match="predict the rest"):
        fit(X, np.arange(10**5) % 9, X)
    with pytest.raises(MemoryError, match="SONClassTransport"):
        SONTransport().fit(Xs=X, Xt=X)
