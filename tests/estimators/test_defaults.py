"""What both estimators must get right without an argument."""

import tracemalloc

import numpy as np
import ot
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_iris, make_moons
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier

from ot_son import SONClassTransport, SONTransport
from ot_son._input.backends import dense

from ..problems import clouds

both = pytest.mark.parametrize("cls", [SONTransport, SONClassTransport])
seeds = pytest.mark.parametrize("seed", range(3))
IRIS, SPECIES = load_iris(return_X_y=True)


def accuracy(cls, Xs, ys, Xt, yt):
    model = cls().fit(Xs, ys, Xt)
    return np.mean(model.classes_[model.transform_labels(ys).argmax(axis=1)] == yt)


def moons(degrees):
    (Xs, ys), (Xt, yt) = (make_moons(300, noise=0.08, random_state=seed) for seed in (0, 1))
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return Xs, ys, Xt @ [[cos, sin], [-sin, cos]], yt


@both
def test_iris(cls):
    assert accuracy(cls, IRIS, SPECIES, IRIS, SPECIES) >= 0.97
    assert accuracy(cls, IRIS[::2], SPECIES[::2], IRIS[1::2], SPECIES[1::2]) >= 0.93


@pytest.mark.parametrize(("factor", "shift"), [(1, 10), (3, 0), (1 / 3, 0)])
def test_large_shifts(factor, shift):
    target = factor * IRIS[1::2] + shift
    assert accuracy(SONClassTransport, IRIS[::2], SPECIES[::2], target, SPECIES[1::2]) >= 0.95


@pytest.mark.filterwarnings("ignore:Two alignments")
@pytest.mark.parametrize("sign", [1, -1])
def test_turned_moons(sign):
    assert accuracy(SONTransport, *moons(20 * sign)) >= 0.92
    assert accuracy(lambda: SONClassTransport(align="rotation"), *moons(30 * sign)) >= 0.95


@both
def test_the_classes_keep_their_shape(cls):
    Xs, ys = ot.datasets.make_data_classif("3gauss", 150, random_state=0)
    Xt, yt = ot.datasets.make_data_classif("3gauss2", 150, random_state=1)
    moved = cls().fit_transform(Xs, ys, Xt)
    assert min(accuracy(cls, Xs, ys, Xt, yt), GaussianNB().fit(moved, ys).score(Xt, yt)) >= 0.98
    for k in (1, 2, 3):
        assert moved[ys == k].var(axis=0).sum() >= Xt[yt == k].var(axis=0).sum() / 4


def test_colour_transfer_keeps_the_colours():
    source, target = np.random.default_rng(0).beta([2, 3, 5], 3, size=(2, 500, 3))
    moved = SONTransport().fit_transform(Xs=source, Xt=1 - target)
    assert len(np.unique(np.round(255 * moved), axis=0)) > 450


@both
@pytest.mark.parametrize(
    ("centres", "sizes", "noise"),
    [(8 * np.eye(3), [150, 150, 4], 1), ([[0], [3], [20]], [5, 5, 5], 0.1),
     (9 * np.eye(5), [1, 2, 7, 40, 90], 0.5), (20 * np.eye(40)[:3], [3, 60, 10], 1)],
)  # fmt: skip
@seeds
def test_separated_classes_of_any_size_are_recovered(cls, centres, sizes, noise, seed):
    y = np.repeat(range(len(sizes)), sizes)
    Xs, Xt = np.random.default_rng(seed).normal([np.array(centres)[y]] * 2, noise)
    assert accuracy(cls, Xs, y, Xt, y) == 1


@both
@seeds
def test_order_names_and_units_change_nothing(cls, seed):
    rng = np.random.default_rng(seed)
    ys, yt = rng.integers(3, size=50), rng.integers(3, size=40)
    Xs, Xt = (2 * np.eye(6)[y] + rng.normal(size=(len(y), 6)) for y in (ys, yt))
    i, j, f, names = (rng.permutation(size) for size in (50, 40, 6, 3))
    unit, origin = 10.0 ** rng.integers(-8, 8), rng.normal(size=6)
    source, target = ((unit * (X + origin))[:, f] for X in (Xs[i], Xt[j]))
    first, second = cls(tol=1e-7).fit(Xs, ys, Xt), cls(tol=1e-7).fit(source, names[ys[i]], target)
    np.testing.assert_allclose(
        second.transform_labels(names[ys[i]])[:, names], first.transform_labels(ys)[j], atol=0.02
    )


@both
def test_sample_weights_become_the_marginals(cls):
    rng = np.random.default_rng(0)
    (Xs, ys), (Xt, _), a, b = clouds(rng, 30), clouds(rng, 24), rng.random(30), rng.random(24)
    a[0] = b[0] = 0
    model = cls().fit(Xs, ys, Xt, source_weight=5 * a, target_weight=b)
    np.testing.assert_allclose(np.ravel(model.coupling_.sum(axis=0)), b / b.sum(), atol=1e-14)
    rows = np.ravel(model.coupling_.sum(axis=1))[ys == 0]
    np.testing.assert_allclose(rows / rows.sum(), a[ys == 0] / a[ys == 0].sum(), atol=1e-13)
    assert np.isfinite(model.transform(Xs)).all() and np.isfinite(model.inverse_transform(Xt)).all()
    for name in ("source_weight", "target_weight"):
        with pytest.raises(ValueError, match=f"^{name}"):
            cls().fit(Xs, ys, Xt, **{name: np.ones(7)})


def texts(rng, size, width):
    y = np.arange(size) % 3
    words = rng.integers(width, size=(size, 30))
    words[:, :10] = words[:, :10] % 20 + 20 * y[:, None]
    cells = np.repeat(range(size), 30), words.ravel()
    return sp.csr_matrix((rng.random(words.size), cells), (size, width)), y


@both
def test_sparse_features_stay_sparse(cls):
    rng = np.random.default_rng(0)
    (Xs, ys), (Xt, yt) = texts(rng, 100, 150_000), texts(rng, 100, 150_000)
    tracemalloc.start()
    score = accuracy(cls, Xs, ys, Xt, yt)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score > 0.95 and peak < 8 * 100 * 150_000 / 4


@both
def test_sparse_features_give_the_dense_result(cls, kept_sparse):
    rng = np.random.default_rng(0)
    (Xs, ys), (Xt, _), (new, _) = (texts(rng, size, 300) for size in (45, 36, 5))
    thin, full = cls(tol=1e-7).fit(Xs, ys, Xt), cls(tol=1e-7).fit(Xs.toarray(), ys, Xt.toarray())
    assert sp.issparse(thin.xs_)
    for X in (Xs, new):
        np.testing.assert_allclose(dense(thin.transform(X)), full.transform(X.toarray()), atol=5e-3)


@both
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_matrix])
def test_a_new_sample_follows_all_the_fitted_ones_that_it_equals(cls, kind):
    sizes, even = [75, 25], np.arange(256.0)[:, None]
    source, ys = np.repeat([[10.0], [200.0]], sizes, axis=0), np.repeat([0, 1], sizes)
    weights = np.random.default_rng(0).random(100)
    model = cls(out_of_sample_map="ferradans").fit(kind(source), ys, even, source_weight=weights)
    received = np.ravel(model.coupling_[:75].sum(axis=0))
    mean = np.average(even[:, 0], weights=received)
    if cls is SONTransport:  # whose default map has a plan of its own
        model.set_params(mapping="barycentric")
    np.testing.assert_allclose(model.transform([[10], [11]]), [[mean], [mean + 1]])
    np.testing.assert_allclose(model.transform([[10]]), [[mean]])
    model.set_params(out_of_sample_map="continuous")
    np.testing.assert_allclose(model.transform([[10]]), [[mean]])
    back = cls().fit(even, even[:, 0] > 190, source)
    expected = back.inverse_transform(Xt=source)[:75].mean()
    np.testing.assert_allclose(back.inverse_transform(Xt=[[10]]), [[expected]])


def test_a_new_target_gets_the_commonest_class_of_its_copies():
    target, known = [[5.0]] * 5, [0, 1, 1, 1, 0]
    model = SONClassTransport().fit([[0], [1], [9], [10]], [0, 0, 1, 1], target, known)
    assert model.predict(target).tolist() == known and model.predict([[5]]).tolist() == [1]
    assert model.predict_proba([[5]]).argmax() == 1


def noisy(size, seed, shift=0):
    """Four classes in 200 features, most of which are noise."""
    y = np.arange(size) % 4
    return np.random.default_rng(seed).normal(4 * np.eye(4, 200)[y] + shift), y


@both
def test_new_samples_move_as_well_as_the_fitted_ones(cls):
    (Xs, ys), (Xt, yt) = noisy(240, 0), noisy(240, 1, shift=1)
    model = cls().fit(Xs, ys, Xt)

    def score(moved, y, X):
        return KNeighborsClassifier(1).fit(moved, y).score(X, y)

    for move, fitted, new, others in (
        (model.transform, Xs, noisy(240, 2)[0], Xt),
        (model.inverse_transform, Xt, noisy(240, 3, shift=1)[0], Xs),
    ):
        assert score(move(new), yt, others) > score(move(fitted), ys, others) - 0.05
        np.testing.assert_allclose(move(fitted + 1e-5), move(fitted), atol=1e-3)
        np.testing.assert_allclose(
            move(np.r_[new[:3], fitted[:3]]), np.r_[move(new)[:3], move(fitted)[:3]], atol=1e-9
        )


def test_the_learnt_map_follows_a_curved_transport():
    source, new = np.random.default_rng(0).uniform(-1, 1, (2, 400, 2))
    model = SONTransport(0, 0).fit(source, None, source + 2 * source**3)
    assert np.abs(model.transform(new) - (new + 2 * new**3)).mean() < 0.08  # a line errs by 0.26


def test_new_sparse_samples_stay_sparse():
    rng = np.random.default_rng(0)
    (Xs, ys), (Xt, yt), (new, y) = (texts(rng, 150, 150_000) for _ in range(3))
    moved = SONClassTransport().fit(Xs, ys, Xt).transform(new)
    assert moved.nnz <= 512 * 150 and KNeighborsClassifier(1).fit(moved, y).score(Xt, yt) > 0.95
