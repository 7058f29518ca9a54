"""SONCoclustering, against planted clusters and the classes of scikit-learn's data."""

import pickle
from pathlib import Path

import numpy as np
import ot
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_wine
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ot_son import LowRankPlan, SONCoclustering

from .scenes import KINDS, scene

CENTRES = 8 * np.array([[0, 0], [1, 0], [0.4, 1], [1.7, 1.3]])
same = np.testing.assert_array_equal


def blobs(sizes, seed, shift=0.0, features=2):
    y = np.repeat(range(len(sizes)), sizes)
    centres = np.pad(CENTRES, ((0, 0), (0, features - 2)))
    return np.random.default_rng(seed).normal(centres[y], 0.7) + shift, y


(Xs, ys), (Xt, yt) = blobs([50, 40, 30, 20], 0), blobs([45, 38, 28, 22], 1, shift=1)


def assert_found(model, ys=ys, yt=yt):
    same(model.source_labels_, ys)
    same(model.target_labels_, yt)


@pytest.mark.parametrize("n_clusters", ["auto", 4])
@pytest.mark.parametrize("shift", [0, 40])
def test_matched_clusters_get_equal_numbers_the_largest_first(n_clusters, shift):
    model = SONCoclustering(n_clusters).fit(Xs, Xt + shift)
    assert_found(model)
    assert model.n_clusters_ == 4 and model.gap_ <= 3e-3
    assert model.coupling_[ys[:, None] == yt].sum() > 0.9 * model.coupling_.sum()
    np.testing.assert_allclose(model.target_proportions_, np.bincount(yt) / len(yt))
    new, y = blobs([5] * 4, 2)
    same(model.predict(Xs=new), y)
    same(model.predict(Xt=new + 1 + shift), y)
    assert "number was 4" in model.describe() and f"{model.gap_:.1e}" in model.describe()


@pytest.mark.parametrize("n_clusters", ["auto", 4])
@pytest.mark.parametrize("features", [2, 30])
def test_a_cluster_of_one_domain_alone_is_reported(n_clusters, features):
    whole, y = blobs([50, 40, 30, 20], 0, features=features)
    part, z = blobs([50, 40, 30], 1, features=features)
    model = SONCoclustering(n_clusters).fit(whole, part)
    assert_found(model, y, z)
    assert (model.source_only_.tolist(), model.target_only_.tolist()) == ([3], [])
    assert model.target_proportions_[3] == 0
    assert model.fit(part, whole).target_only_.tolist() == [3]


@pytest.mark.parametrize("draw", ["normal", "uniform"])
@pytest.mark.parametrize("features", [1, 2, 5, 50])
def test_auto_finds_one_cluster_in_a_single_cloud(draw, features):
    source, target = getattr(np.random.default_rng(0), draw)(size=(2, 150, features))
    assert SONCoclustering().fit(source, target + 1).n_clusters_ == 1


def is_right(n_clusters, Xs, ys, Xt, yt, **arguments):
    found = np.concatenate(SONCoclustering(n_clusters).fit_predict(Xs, Xt, **arguments))
    return adjusted_rand_score(np.r_[ys, yt], found) > 0.98


def planted(seed, centres, source_sizes, target_sizes, deviation=1.0, shift=1.0):
    rng, centres = np.random.default_rng(seed), np.array(centres, float)
    y, z = (np.repeat(range(len(sizes)), sizes) for sizes in (source_sizes, target_sizes))
    return rng.normal(centres[y], deviation), y, rng.normal(centres[z], deviation) + shift, z


@pytest.mark.parametrize(("given", "share"), [(True, 0.95), (False, 0.9)])
def test_nearly_all_plain_scenes_are_right(given, share):
    scenes = map(scene, range(1000, 1000 + 5 * len(KINDS)))
    right = [is_right(len({*own[1], *own[3]}) if given else "auto", *own) for own in scenes]
    assert np.mean(right) >= share


TRIANGLE = [[0, 0], [10, 0], [5, 9]]
SCENES = {
    "rare": (TRIANGLE, [180, 10, 10], [180, 10, 10]),
    "reversed": (TRIANGLE, [150, 25, 25], [25, 25, 150]),
    "reversed and far": (TRIANGLE, [150, 25, 25], [25, 25, 150], 1, 40),
    "a large one in the target alone": ([*TRIANGLE, [20, 18]], [50] * 3, [27, 27, 26, 120]),
    "a far one in the source alone": (
        [[0, 0], [4, 0], [2, 3.5], [2, 30]], [50, 30, 20, 30], [50, 30, 20], 0.3, [1.5, 0.5]
    ),
    "few samples": (TRIANGLE, [6] * 3, [6] * 3),
}  # fmt: skip


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.parametrize("seed", range(2))
def test_uneven_blobs_are_right_with_and_without_their_number(name, seed):
    domains = planted(seed, *SCENES[name])
    assert is_right(len(SCENES[name][0]), *domains) and is_right("auto", *domains)


def test_fewer_clusters_than_blobs_join_the_nearest():
    centres = np.r_[TRIANGLE, np.add(TRIANGLE, [100, 0])]
    source, y, target, z = planted(0, centres, [30] * 6, [30] * 6)
    assert is_right(2, source, y // 3, target, z // 3)


@pytest.mark.parametrize("n_clusters", ["auto", 3])
@pytest.mark.parametrize("distinct", [1, 4])
def test_groups_of_few_distinct_rows(n_clusters, distinct):
    domains = planted(0, TRIANGLE, [distinct] * 3, [distinct] * 3)
    assert is_right(n_clusters, *(part.repeat(20, axis=0) for part in domains))


@pytest.mark.parametrize("n_clusters", ["auto", 3])
def test_uneven_weights_split_no_blob(n_clusters, rng):
    weights = {"source_weight": rng.lognormal(0, 2, 180), "target_weight": rng.exponential(1, 180)}
    assert is_right(n_clusters, *planted(0, TRIANGLE, [60] * 3, [60] * 3), **weights)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock", "cosine"])
def test_sparse_features_give_what_dense_ones_do(metric, kept_sparse):
    source, _, target, _ = planted(0, 4 * np.eye(3, 10), [30] * 3, [30] * 3, shift=4)
    source, target = (np.pad(X, ((0, 0), (0, 60))) for X in (source, target))
    dense = SONCoclustering(3, metric=metric).fit_predict(source, target)
    assert_found(
        SONCoclustering(3, metric=metric).fit(*map(sp.csr_matrix, (source, target))), *dense
    )


def test_many_clusters_are_found():
    centres = 10 * np.indices((10, 6)).reshape(2, -1).T
    assert is_right(60, *planted(0, centres, [5] * 60, [5] * 60, deviation=0.5))


def test_auto_finds_overlapping_classes():
    X = load_wine().data
    assert SONCoclustering().fit(X[::2], X[1::2]).n_clusters_ > 1


def test_a_pipeline_is_refused():
    pipeline = make_pipeline(StandardScaler(), SONCoclustering())
    for call in (pipeline.fit, pipeline.fit_predict):
        with pytest.raises(ValueError, match="cannot be a step of a Pipeline"):
            call(Xs, Xt)
    assert_found(pipeline[-1].fit(*map(pipeline[0].fit(Xs).transform, (Xs, Xt))))


def test_it_beats_k_means_on_digits():
    X, y = (part[:900] for part in load_digits(return_X_y=True))
    found = np.concatenate(SONCoclustering(10).fit_predict(X[:450], X[450:]))
    theirs = KMeans(10, n_init=10, random_state=0).fit_predict(X)
    assert adjusted_rand_score(y, found) > adjusted_rand_score(y, theirs)


@pytest.mark.parametrize("rank", [2000, 60])
def test_order_units_and_repeats_change_nothing(rank, rng):
    source, target = rng.normal(size=(2, 150, 6)) + 2.5 * np.eye(6)[np.arange(150) % 5]
    model, rows = SONCoclustering(5, rank=rank), rng.permutation(150)
    first, second = model.fit_predict(source, target)
    assert_found(model.fit(1e-5 * source[rows], 1e-5 * target[::-1]), first[rows], second[::-1])
    assert_found(model.fit(np.tile(source, (3, 1)), target), np.tile(first, 3), second)


def test_a_large_domain_is_cut_into_cells():
    (source, y), (target, z) = blobs([9000, 6000, 3000], 0), blobs([8000, 7000, 2000], 1, shift=1)
    model = SONCoclustering(rank=200).fit(source, target)
    assert (
        adjusted_rand_score(np.r_[y, z], np.r_[model.source_labels_, model.target_labels_]) > 0.98
    )
    assert isinstance(model.coupling_, LowRankPlan) and "200 cells" in model.describe()
    same(model.predict(Xs=source), model.source_labels_)


def test_weights_set_the_proportions_and_zero_leaves_a_sample_out():
    weights = np.r_[0, np.where(ys[1:] == 3, 1.3, 1)]
    model = SONCoclustering().fit(np.r_[[[-999, 0]], Xs[1:]], Xt, source_weight=weights)
    assert_found(model)
    np.testing.assert_allclose(model.source_proportions_, np.bincount(ys, weights) / weights.sum())


def test_frames_sparse_features_and_other_costs(kept_sparse):
    pd = pytest.importorskip("pandas")
    source, target = (pd.DataFrame(X, columns=["p", "q"]) for X in (Xs, Xt))
    model = SONCoclustering().fit(source, target[["q", "p"]])
    assert_found(model)
    same(model.predict(Xt=target[["q", "p"]]), yt)
    wide = (sp.hstack([X, sp.csr_matrix((len(X), 99))], "csr") for X in (Xs, Xt))
    assert_found(SONCoclustering().fit(*wide))
    assert_found(SONCoclustering(metric="cityblock").fit(Xs, Xt))
    model, M = SONCoclustering(metric="precomputed"), ot.dist(Xs, Xt)
    assert_found(model.fit(Xs, np.c_[Xt, Xt], cost=M))
    assert_found(model.fit(np.where(M > 150, np.inf, M)))
    same(model.fit(M).predict(Xt=ot.dist(Xt + 0.1, Xs)), yt)


def test_the_cosine_ignores_each_samples_length(rng):
    source, target = (
        rng.normal(9 * np.eye(4)[y]) * rng.uniform(1, 50, (len(y), 1)) for y in (ys, yt)
    )
    model = SONCoclustering(metric="cosine").fit(source, target)
    assert_found(model)
    same(model.predict(Xs=1e3 * source), ys)


@pytest.mark.parametrize(
    ("source", "target"),
    [(Xs[:1], Xt), (Xs[:1], Xt[:1]), (np.ones((5, 2)), np.ones((4, 2))), (Xs[:3], Xt[:2])],
)
def test_degenerate_input(source, target):
    model = SONCoclustering().fit(source, target)
    assert set(model.source_labels_) | set(model.target_labels_) == set(range(model.n_clusters_))


@pytest.mark.parametrize(
    ("name", "value"),
    [("n_clusters", 0), ("n_clusters", "many"), ("n_clusters", 500), ("strength", -1), ("reg_m", 0),
     ("n_neighbors", 0), ("rank", 0.5), ("metric", "far"), ("tol", -1)],
)  # fmt: skip
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name}"):
        SONCoclustering(**{name: value}).fit(Xs, Xt)


def test_bad_data_are_refused():
    with pytest.raises(NotFittedError):
        SONCoclustering().predict(Xs=Xs)
    model = SONCoclustering().fit(Xs, Xt)
    for message, call in {
        "Xt is required": lambda: clone(model).fit(Xs),
        "Xt contains NaN": lambda: clone(model).fit(Xs, Xt * np.nan),
        "Xs has values far": lambda: clone(model).fit(np.r_[[[-999, 0]], Xs], Xt),
        "Xs or Xt is required": lambda: model.predict(Xs=Xs, Xt=Xt),
        "Xt has 1 features": lambda: model.predict(Xt=Xt[:, :1]),
    }.items():
        with pytest.raises(ValueError, match=f"^{message}"):
            call()


def test_format_1_opens_whole_and_a_later_one_is_refused():
    stored = pickle.loads((Path(__file__).parent / "stored/coclustering-1.pkl").read_bytes())
    model = pickle.loads(pickle.dumps(stored["model"]))
    same(model.predict(Xt=stored["X"]), stored["labels"])
    np.testing.assert_allclose(model.coupling_[:3], stored["rows"])
    with pytest.raises(ValueError, match="upgrade"):
        SONCoclustering().__setstate__(model.__getstate__() | {"_format": 2})
