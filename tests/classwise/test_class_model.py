"""SONClassTransport under any class mix and any units, and what it knows of its own errors."""

import pickle
import re
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn.datasets import load_digits, load_iris, load_wine, make_blobs
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from ot_son import SONClassTransport


def halves(X, y):
    return X[::2], y[::2], X[1::2], y[1::2]


Xs, ys, Xt, yt = halves(*load_digits(return_X_y=True))


def accuracy(Xs, ys, Xt, yt, **parameters):
    return np.mean(SONClassTransport(**parameters).fit(Xs, ys, Xt).labels_ == yt)


def two_gaussians(sizes, seed, width=2):
    y = np.repeat([0, 1], sizes)
    return np.random.default_rng(seed).normal(2.5 * np.outer(y, np.eye(width)[0])), y


@pytest.fixture(scope="module")
def logistic():
    return LogisticRegression(max_iter=1000).fit(Xs / 16, ys).predict(Xt / 16)


@pytest.fixture(scope="module")
def digits_fit():
    return SONClassTransport().fit(Xs, ys, Xt)


@pytest.mark.parametrize("digit", [1, 4, 8])
def test_a_target_of_one_class(digit, logistic):
    kept = yt == digit
    assert accuracy(Xs, ys, Xt[kept], digit) >= np.mean(logistic[kept] == digit) - 0.03


def test_a_target_of_one_class_among_thirty():
    X, y, target, classes = halves(*make_blobs(2400, 10, centers=30, cluster_std=3, random_state=0))
    peer = LogisticRegression(max_iter=1000).fit(X, y).predict(target[classes == 7])
    assert accuracy(X, y, target[classes == 7], 7) >= np.mean(peer == 7) - 0.03


def test_targets_of_five_samples(logistic):
    draws = np.random.default_rng(0).permutation(len(yt))[:100].reshape(-1, 5)
    ours = np.mean([accuracy(Xs, ys, Xt[rows], yt[rows]) for rows in draws])
    assert ours >= np.mean((logistic == yt)[draws]) - 0.02


def test_features_in_their_own_units():
    X, y, target, classes = halves(*load_wine(return_X_y=True))
    model = SONClassTransport().fit(X, y, target)
    assert model.score(target, classes) >= 0.95
    np.testing.assert_allclose(model.mu_s @ model.transform(X), target.mean(axis=0))


@pytest.mark.parametrize(("columns", "deviation"), [(1, 1000), (1, 1e9), (5, 1000)])
def test_noise_in_large_units(columns, deviation):
    X, y = load_iris(return_X_y=True)
    noise = deviation * np.random.default_rng(0).normal(size=(150, columns))
    assert accuracy(*halves(np.c_[X, noise], y)) >= 0.9


def test_sparse_features_in_their_own_units(kept_sparse):
    X, y = load_wine(return_X_y=True)
    assert accuracy(*halves(sp.csr_matrix(np.c_[X, np.zeros((178, 30))]), y)) >= 0.95


def test_one_source_for_each_class():
    means = np.array([Xs[ys == k].mean(axis=0) for k in range(10)])
    peer = KNeighborsClassifier(1).fit(means, range(10)).score(Xt, yt)
    assert accuracy(means, np.arange(10), Xt, yt) >= peer - 0.03


@pytest.mark.parametrize("width", [1, 2, 10])
def test_the_share_of_a_rare_class_that_overlaps(width):
    source, target = two_gaussians([500, 500], 0, width), two_gaussians([1960, 40], 1, width)[0]
    assert SONClassTransport().fit(*source, target).proportions_[1] == pytest.approx(0.02, abs=0.02)


def test_probabilities_are_those_of_bayes_rule():
    (target, classes), (new, new_classes) = (two_gaussians([1000, 1000], seed) for seed in (1, 2))
    model = SONClassTransport().fit(*two_gaussians([500, 500], 0), target)
    for X, y in ((target, classes), (new, new_classes)):
        found = model.predict_proba(X)
        assert np.mean(abs(found[:, 1] - expit(2.5 * (X[:, 0] - 1.25)))) < 0.04
        assert np.mean(found.max(axis=1)[model.predict(X) != y] > 0.99) < 0.03


def test_confidence_ranks_errors_and_agrees_with_the_labels(digits_fit):
    for X in (Xt, Xt + np.random.default_rng(0).normal(0, 2, Xt.shape)):
        found, labels = digits_fit.predict_proba(X), digits_fit.predict(X)
        np.testing.assert_allclose(found.sum(axis=1), 1)
        np.testing.assert_array_equal(found.argmax(axis=1), labels)
        assert roc_auc_score(labels == yt, found.max(axis=1)) > 0.9


@pytest.mark.parametrize(
    "options",
    [{"proportions": [0.9, 0.1]}, {"proportions": [1, 0]}, {"strength": 5}, {"strength": 0}],
)
def test_the_likeliest_class_is_the_label_whatever_overrules_the_costs(options):
    target, known = two_gaussians([60, 60], 1)[0], np.where(np.arange(120) > 116, 0, -1)
    model = SONClassTransport(**options).fit(*two_gaussians([50, 50], 0), target, known)
    for X in (target, target + 0.1):
        np.testing.assert_array_equal(model.predict_proba(X).argmax(axis=1), model.predict(X))
    np.testing.assert_array_equal(model.predict_proba(target[-3:]), [[1, 0]] * 3)


def test_novelty_ranks_an_unseen_digit_with_or_without_reject():
    source, kept = (Xs[ys < 5], ys[ys < 5]), (yt < 5) | (yt == 7)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        plain, wary = (SONClassTransport(reject=r).fit(*source, Xt[kept]) for r in (False, True))
    assert not plain.rejected_.any() and roc_auc_score(yt[kept] == 7, plain.novelty_) > 0.95
    np.testing.assert_allclose(wary.novelty_, plain.novelty_)
    np.testing.assert_array_equal(wary.rejected_, wary.novelty_ > 2)


def test_a_lone_outlier_is_rejected():
    target = np.r_[two_gaussians([100, 100], 1)[0], [[0, 30]]]
    model = SONClassTransport(reject=True).fit(*two_gaussians([100, 100], 0), target)
    assert model.rejected_[-1] and model.predict([[0, -30]]).tolist() == [-1]


@pytest.mark.parametrize("top", [1, 16, 100])
def test_a_target_of_noise_is_not_accepted_silently(top):
    noise = np.random.default_rng(0).uniform(0, top, (200, 64))
    with pytest.warns(UserWarning, match="Xt as a whole is unlike Xs"):
        SONClassTransport(reject=True).fit(Xs[ys < 5], ys[ys < 5], noise)


def test_neither_the_order_of_many_sources_nor_the_seed_changes_labels():
    rng = np.random.default_rng(0)
    centres, y = 0.6 * rng.normal(size=(6, 8)), np.arange(6000) % 6
    X, target, order = rng.normal(centres[y]), rng.normal(centres[y[:1000]]), rng.permutation(6000)
    first = SONClassTransport().fit(X, y, target).labels_
    assert np.mean(first == y[:1000]) < 0.8  # they do overlap
    assert accuracy(X[order], y[order], target, first, random_state=1) > 0.98


def parity(seed, size=600):
    """The class depends on two of twenty features, as a tree finds it."""
    X = np.random.default_rng(seed).uniform(size=(size, 20))
    return X, 1 * (abs(X[:, 0] - 0.5) < 0.25) ^ (X[:, 1] > 0.8)


@pytest.mark.parametrize("shift", [0, 10])
def test_a_better_classifier_is_used_and_left_unfitted(shift):
    (X, y), (target, classes), (new, new_classes) = map(parity, range(3))
    forest = RandomForestClassifier(20, max_features=None, random_state=0)
    model = SONClassTransport(classifier=forest).fit(X, np.array(["a", "b"])[y], target + shift)
    assert not hasattr(forest, "classes_") and accuracy(X, y, target + shift, classes) < 0.8
    assert np.mean((model.labels_ == "b") == classes) > 0.85
    again = pickle.loads(pickle.dumps(model))
    assert np.mean((again.predict(new + shift) == "b") == new_classes) > 0.85


@pytest.mark.parametrize(
    "poor",
    [
        DummyClassifier(),
        DummyClassifier(strategy="stratified", random_state=0),
        DecisionTreeClassifier(random_state=0),
    ],
)
def test_a_poor_or_overfitted_classifier_does_no_harm(poor, digits_fit):
    assert accuracy(Xs, ys, Xt, yt, classifier=poor) >= digits_fit.score(Xt, yt) - 0.01


@pytest.mark.parametrize("bad", ["forest", SVC(), LogisticRegression, LogisticRegression(C=-1)])
def test_a_bad_classifier_is_named(bad):
    with pytest.raises((TypeError, ValueError), match=r"^classifier"):
        SONClassTransport(classifier=bad).fit(Xs[:50], ys[:50], Xt[:50])


def test_a_pickle_is_small_and_names_only_the_estimator(digits_fit):
    before = digits_fit.predict_proba(Xt + 0.1), digits_fit.transform(Xs), digits_fit.novelty_
    stored = pickle.dumps(digits_fit)
    assert len(stored) <= 1.5 * (Xs.nbytes + Xt.nbytes)
    assert re.findall(rb"ot_son\.[a-z_.]+", stored) == [b"ot_son._classwise.estimator"]
    again = pickle.loads(stored)
    after = again.predict_proba(Xt + 0.1), again.transform(Xs), again.novelty_
    for first, second in zip(before, after, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-9)
