"""The default map of a labelled source, and the classes that are read from a plan."""

import numpy as np
import ot
import pytest
import scipy.sparse as sp
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

from ot_son import SONTransport

from ..problems import clouds

close = np.testing.assert_allclose
rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 30, spread=0.3), clouds(rng, 24, spread=0.3, shift=0.4)


def noisy(size, seed, shift=0):
    """Four classes in 100 features, most of which are noise."""
    y = np.arange(size) % 4
    return np.random.default_rng(seed).normal(5 * np.eye(4, 100)[y] + shift), y


@pytest.mark.parametrize("metric", ["sqeuclidean", lambda x, z: np.sum(abs(x - z) ** 1.5)])
@pytest.mark.parametrize("weighted", [False, True])
def test_each_class_is_sent_to_its_predicted_targets_by_exact_transport(metric, weighted):
    rng = np.random.default_rng(1)
    (source, y), (target, _) = clouds(rng, 40, spread=1), clouds(rng, 33, spread=1, shift=1)
    a, b = (rng.uniform(1, 1 + 3 * weighted, size) for size in (40, 33))
    model = SONTransport(metric=metric).fit(source, y, target, source_weight=a, target_weight=b)
    barycentres = model.coupling_ @ target / model.mu_s[:, None]
    guess = KNeighborsClassifier(1).fit(barycentres, y).predict(target)
    np.testing.assert_array_equal(model.predict(target), guess)
    for k in range(3):
        p, q = a[y == k] / a[y == k].sum(), b[guess == k] / b[guess == k].sum()
        plan = ot.emd(p, q, model.cost_[y == k][:, guess == k].copy())
        close(model.transform(source)[y == k], plan @ target[guess == k] / p[:, None])
    close(model.set_params(mapping="barycentric").transform(source), barycentres)


@pytest.mark.parametrize("case", ["plain", "rank", "reg_m", "yt", "weights", "costs", "unlabelled"])
def test_any_classifier_learns_from_the_moved_source(case):
    (source, y), (target, z), (unseen, w) = noisy(200, 0), noisy(200, 1, 1), noisy(200, 2, 1)
    parameters = {"rank": {"rank": 24}, "reg_m": {"reg_m": 1}, "costs": {"metric": "precomputed"}}
    arguments = {
        "yt": {"yt": np.where(np.arange(200) < 8, z, -1)},
        "weights": {"source_weight": np.r_[0, np.linspace(1, 2, 199)]},
        "costs": {"cost": ot.dist(source, target)},
        "unlabelled": {"ys": np.where(np.arange(200) < 120, y, np.nan)},
    }
    model = SONTransport(**parameters.get(case, {}))
    moved = model.fit_transform(source, **{"ys": y, "Xt": target} | arguments.get(case, {}))
    assert moved.var(axis=0).sum() > 0.7 * target.var(axis=0).sum()
    assert model.score(target, z) > 0.95 and model.score(unseen, w) > 0.95
    for classifier in (SVC(), LogisticRegression(), RandomForestClassifier(30, random_state=0)):
        assert classifier.fit(moved, y).score(unseen, w) > 0.93


@pytest.mark.parametrize("labels", [None, Xs[:, 0], np.zeros(30)])
def test_without_classes_the_map_is_barycentric(labels):
    model = SONTransport().fit(Xs, labels, Xt)
    close(model.transform(Xs), 30 * model.coupling_ @ Xt)


def test_a_class_without_targets_keeps_its_barycentres():
    known = np.minimum(yt, 1)
    model = SONTransport().fit(Xs, ys, Xt, known)
    close(model.transform(Xs)[ys == 2], 30 * model.coupling_[ys == 2] @ Xt)


def test_the_map_avoids_forbidden_cells():
    costs = ot.dist(Xs[:24], Xt)
    images = SONTransport(metric="precomputed").fit_transform(Xs[:24], ys[:24], Xt, cost=costs)
    partners = ot.dist(images, Xt).argmin(axis=1)
    costs[np.arange(24), partners] = np.inf
    images = SONTransport(metric="precomputed").fit_transform(Xs[:24], ys[:24], Xt, cost=costs)
    assert np.abs(images - Xt[partners]).sum(axis=1).min() > 1e-3


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("rank", [None, 12])
def test_predictions_are_named_and_keep_known_labels(kind, rank):
    names, known = np.array(["b", "a", "c"]), np.full(24, None)
    known[0] = "c"
    model = SONTransport(rank=rank).fit(kind(Xs), names[ys], kind(Xt), known)
    assert model.predict(kind(Xt[::-1])).tolist() == [*names[yt[:0:-1]], "c"]
    assert model.score(Xt, names[yt]) == pytest.approx(23 / 24)
    assert model.score(Xt, names[yt], np.arange(24)) == 1


def test_costs_alone_predict_from_a_targets_costs():
    costs = ot.dist(Xs, Xt)
    assert SONTransport(metric="precomputed").fit(costs, ys).score(costs.T, yt) == 1


def test_what_cannot_be_predicted_is_refused():
    with pytest.raises(ValueError, match="not fitted"):
        SONTransport().predict(Xt)
    with pytest.raises(ValueError, match=r"^ys held no class labels"):
        SONTransport().fit(Xs, None, Xt).predict(Xt)
    with pytest.raises(ValueError, match=r"^Xt does not match"):
        SONTransport().fit(Xs, ys, Xt).predict(Xt[:, :1])
    with pytest.raises(ValueError, match=r"^mapping"):
        SONTransport(mapping="spread").fit(Xs, ys, Xt)


@pytest.mark.parametrize("rare", [3, 20])
@pytest.mark.parametrize("width", [2, 30])
@pytest.mark.parametrize("mapping", ["auto", "barycentric"])
def test_a_plan_of_low_rank_keeps_a_rare_class(rare, width, mapping):
    y, centres = np.repeat([0, 1, 2], [3000, 3000, rare]), np.zeros((3, width))
    centres[1:, :2] = [[12, 0], [6, 14]]
    source, target = np.random.default_rng(rare).normal([centres[y], centres[y] + 5])
    model = SONTransport(rank=100, mapping=mapping).fit(source, y, target)
    assert model.score(target, y) == 1
    assert np.abs(model.transform(source)[y == 2] - centres[2] - 5).max() < 5
