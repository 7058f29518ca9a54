"""Labelled targets overrule the source, and `suggest_labels` says which to label."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import load_breast_cancer, load_digits, make_moons
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

from ot_son import SONClassTransport, SONTransport
from ot_son._classwise.correction import Correction, Kernel, most_informative

pytestmark = pytest.mark.filterwarnings("ignore:Xs and Xt look differently prepared")


def moons(degrees, seed):
    X, y = make_moons(300, noise=0.05, random_state=seed)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return (X - [0.5, 0.25]) @ [[cos, sin], [-sin, cos]], y


def line(size, classes, shift, seed):
    y = np.arange(size) % classes
    return np.random.default_rng(seed).normal(np.c_[6 * y + shift, 0 * y]), y


CONTRADICTED = {
    "quarter turn": (moons(0, 0), moons(90, 1)),
    "half turn": (moons(0, 0), moons(180, 1)),
    "shift by a class": (line(300, 3, 0, 0), line(200, 2, 6, 1)),
    "useless source": ((moons(0, 2)[0], moons(0, 0)[1]), moons(0, 1)),
}
contradicted = pytest.mark.parametrize("case", CONTRADICTED)


def wanted(case):
    return 0.9 if case == "useless source" else 0.97


def only(yt, rows):
    return np.where(np.isin(np.arange(len(yt)), rows), yt, -1)


def ten_of_each(yt):
    return only(yt, [np.flatnonzero(yt == k)[:10] for k in (0, 1)])


@contradicted
@pytest.mark.filterwarnings("error:Two alignments")
@pytest.mark.parametrize(
    "options", [{}, {"align": None}, {"reject": True}, {"classifier": LogisticRegression()}]
)
def test_labels_overrule_the_source(case, options):
    (Xs, ys), (Xt, yt) = CONTRADICTED[case]
    known = ten_of_each(yt)
    model = SONClassTransport(labelling="fair", **options).fit(Xs, ys, Xt, known)
    kept, beside = ~model.rejected_, Xt + 1e-6
    assert kept.mean() > 0.7 and np.mean((model.labels_ == yt)[kept]) > wanted(case)
    assert np.mean(model.predict_proba(beside)[np.arange(len(yt)), yt]) > 0.85
    assert (
        model.predict_proba(beside).argmax(axis=1)[known >= 0].tolist() == yt[known >= 0].tolist()
    )
    assert "on 20 labelled targets" in model.describe()


@contradicted
def test_the_mappings_and_the_plan_by_class_follow_the_labels(case):
    (Xs, ys), (Xt, yt) = CONTRADICTED[case]
    for model in (SONTransport(two_stage="classes"), SONClassTransport()):
        model.set_params(labelling="fair").fit(Xs, ys, Xt, ten_of_each(yt))
        assert KNeighborsClassifier(1).fit(model.transform(Xs), ys).score(Xt, yt) > 0.9
        assert np.mean(model.transform_labels(ys).argmax(axis=1) == yt) > wanted(case)
    if case != "useless source":
        back = model.inverse_transform(Xt=Xt)
        assert KNeighborsClassifier(1).fit(Xs, ys).score(back, yt) > 0.9


@pytest.mark.filterwarnings("error:Two alignments")
def test_one_label_settles_which_rotation_is_meant():
    (Xs, ys), (Xt, yt) = moons(0, 0), moons(120, 0)
    model = SONClassTransport(align="rotation").fit(Xs, ys, Xt, only(yt, [0]))
    assert np.median(np.linalg.norm(model.transform(Xs) - Xt, axis=1)) < 0.05


def test_a_stray_label_holds_for_its_sample_and_moves_little_else():
    (Xs, ys), (Xt, yt) = line(300, 3, 0, 0), line(300, 3, 0, 1)
    known = only(yt, range(30))
    known[0] = 2
    model = SONClassTransport().fit(Xs, ys, Xt, known)
    assert model.predict(Xt[:30] + 1e-6).tolist() == known[:30].tolist()
    assert model.score(Xt, yt) > 0.93


def test_equal_samples_with_different_labels_cancel():
    (Xs, ys), (Xt, yt) = line(300, 3, 0, 0), line(300, 3, 0, 1)
    known = np.r_[only(yt, range(9)), 0, 1]
    model = SONClassTransport().fit(Xs, ys, np.r_[Xt, [[3, 0]] * 2], known)
    np.testing.assert_allclose(model.predict_proba([[3, 1e-7]]), [[0.5, 0.5, 0]], atol=0.2)
    assert model.score(Xt, yt) > 0.98


@pytest.mark.parametrize("labelled", [20, 6000])
def test_a_target_beyond_the_sample_is_corrected_too(labelled):
    (Xs, ys), (Xt, yt) = line(300, 3, 0, 0), line(9000, 2, 6, 1)
    labelling = "auto" if labelled > 4500 else "fair"  # most targets cannot be exceptions
    model = SONClassTransport(labelling=labelling).fit(Xs, ys, Xt, only(yt, range(labelled)))
    assert np.mean((model.labels_ == yt)[labelled:]) > 0.97
    again = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(again.predict_proba(Xt + 0.1), model.predict_proba(Xt + 0.1))
    np.testing.assert_array_equal(again.suggest_labels(5), model.suggest_labels(5))


@pytest.fixture
def process(rng):
    """Points, their probabilities, and the kernel of the manual."""
    W, p = rng.normal(size=(40, 3)), rng.dirichlet([1, 1, 1], 40)
    r, s = cdist(W, W), np.sqrt(1 - np.sum(p**2, axis=1))
    r /= np.sqrt(np.mean(r**2))
    return W, p, np.exp(-r) + p @ p.T + np.outer(s, s) * np.exp(-30 * r) + 1e-4 * np.eye(40)


def test_the_correction_is_the_posterior_mean_of_the_manual(process):
    (W, p, K), codes = process, np.arange(8) % 3
    mean = p[8:] + K[8:, :8] @ np.linalg.inv(K[:8, :8]) @ (np.eye(3)[codes] - p[:8])
    logs = Correction.of(Kernel.of(W[:8], p[:8], W), codes, W, local=False)(
        W[8:], np.log(p[8:]) + 3
    )
    np.testing.assert_allclose(np.exp(logs), np.maximum(mean, p[8:] / 100), atol=1e-6)


def test_each_suggestion_leaves_the_least_posterior_variance(process, rng):
    (W, p, K), masses, chosen = process, np.r_[0, 0, 0, rng.random(37)], [0, 1, 2]

    def explained(rows):
        return masses @ np.diag(K[:, rows] @ np.linalg.solve(K[np.ix_(rows, rows)], K[rows]))

    for _ in range(6):
        chosen.append(max(set(range(40)) - set(chosen), key=lambda j: explained([*chosen, j])))
    kernels = [Kernel.of(W[rows], p[rows], W) for rows in (slice(3, None), slice(3))]
    assert (3 + most_informative(kernels[0], masses[3:], kernels[1], 6)).tolist() == chosen[3:]


def test_suggestions_go_where_labels_are_lacking():
    (Xs, ys), (Xt, yt) = line(200, 4, 0, 0), line(200, 4, 0, 1)
    model = SONClassTransport().fit(Xs, ys, Xt)
    first = model.suggest_labels(4)
    assert sorted(yt[first]) == [0, 1, 2, 3] and model.suggest_labels(9)[:4].tolist() == list(first)
    reversed_fit = SONClassTransport(random_state=5).fit(Xs, ys, Xt[::-1])
    assert (199 - reversed_fit.suggest_labels(4)).tolist() == list(first)
    model.fit(Xs, ys, Xt, only(yt, first[yt[first] < 2]))
    assert sorted(yt[model.suggest_labels(2)]) == [2, 3]


@pytest.mark.parametrize("size", [60, 1100])
def test_every_unlabelled_target_with_weight_can_be_suggested_once(size, monkeypatch):
    monkeypatch.setattr("ot_son._classwise.fitted.LANDMARKS", 100)
    (Xs, ys), (Xt, yt) = line(90, 3, 0, 0), line(size, 3, 0, 1)
    Xt[20:40], Xt[-1] = Xt[20], 40
    known, weights = only(yt, range(5)), np.arange(size) != 6
    known[5] = 7  # of a class that the source lacks
    model = SONClassTransport(reject=True).fit(Xs, ys, Xt, known, target_weight=weights)
    assert sorted(model.suggest_labels(size - 7)) == list(range(7, size))
    with pytest.raises(ValueError, match=f"^n is {size - 6}, but only {size - 7} "):
        model.suggest_labels(size - 6)


@pytest.mark.parametrize("n", [0, -1, 1.5, "3", None])
def test_a_bad_count_is_named(n):
    with pytest.raises(NotFittedError):
        SONClassTransport().suggest_labels(1)
    with pytest.raises((TypeError, ValueError), match=r"^n must"):
        SONClassTransport().fit([[0], [1]], [0, 1], [[0], [1]]).suggest_labels(n)


def test_suggested_labels_beat_random_ones(rng):
    X, y = load_digits(return_X_y=True)
    (Xs, ys), Xt, yt = (X[:400], y[:400]), X[400:800].reshape(-1, 8, 8)[:, ::-1], y[400:800]
    Xt = Xt.reshape(-1, 64)  # upside down

    def score(rows):
        return SONClassTransport().fit(Xs, ys, Xt, only(yt, rows)).score(Xt, yt)

    suggested = score(SONClassTransport().fit(Xs, ys, Xt).suggest_labels(20))
    assert suggested > np.mean([score(rng.permutation(400)[:20]) for _ in range(5)]) + 0.02


@pytest.mark.parametrize("kind", ["a mistake", "mistakes", "a class", "some of a class", "unsure"])
def test_labels_that_are_no_fair_sample_do_not_spoil_the_others(kind):
    (X, y), gains = load_breast_cancer(return_X_y=True), []
    for seed in range(4):
        source, target = np.array_split(np.random.default_rng(seed).permutation(len(y)), 2)
        model, yt = SONClassTransport().fit(X[source], y[source], X[target]), y[target]
        before, confidence = model.labels_ == yt, model.predict_proba(X[target]).max(axis=1)
        rows = {
            "a mistake": np.flatnonzero(~before)[:1], "mistakes": np.flatnonzero(~before),
            "a class": np.flatnonzero(yt == 0), "some of a class": np.flatnonzero(yt == 1)[:15],
            "unsure": np.argsort(confidence)[:10],
        }[kind]  # fmt: skip
        model.set_params(labelling="corrections" if kind == "mistakes" else "auto")
        after = model.fit(X[source], y[source], X[target], only(yt, rows)).labels_ == yt
        assert after[rows].all() and "were not taken for a fair sample" in model.describe()
        gains.append(np.delete(1.0 * after - before, rows).mean())
    assert np.mean(gains) > -0.005  # about one target of the 285


def test_a_single_label_corrects_its_neighbourhood_alone():
    (Xs, ys), (Xt, yt) = line(300, 3, 0, 0), line(300, 3, 0, 1)
    model = SONClassTransport().fit(Xs, ys, Xt, [2, *[None] * 299])
    assert model.predict(Xt[:1] + 1e-6).tolist() == [2] and model.score(Xt, yt) > 0.97
