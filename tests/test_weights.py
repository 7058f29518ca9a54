import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist, pdist

from ot_son import gaussian_weights, knn_weights, scale_weights
from ot_son._geometry import distances, neighbours

rng = np.random.default_rng(0)
X, y = rng.normal(size=(70, 5)), rng.integers(3, size=70)


def brute_force(distances, k):
    distances = distances + np.diag(np.full(len(distances), np.inf))
    chosen = distances <= np.sort(distances, axis=1)[:, [k - 1]]
    return (1.0 * chosen + chosen.T) / 2


@pytest.mark.parametrize("block", [200, 10**6])
def test_neighbours_match_brute_force(monkeypatch, block):
    monkeypatch.setattr(distances, "BLOCK", block)
    expected = brute_force(np.where(y[:, None] == y, cdist(X, X), np.inf), 4)
    found = knn_weights(X + 1e6, y, n_neighbors=4, metric="euclidean")
    np.testing.assert_array_equal(found.toarray(), expected)


def test_angular_is_the_centred_cosine_in_high_dimension():
    wide = rng.normal(size=(40, 5000)) * rng.uniform(0.7, 1.3, (40, 1)) + 3
    centred = wide - wide.mean(axis=0)
    expected = brute_force(cdist(centred, centred, "cosine"), 3)
    assert np.mean(knn_weights(wide, n_neighbors=3).toarray() != expected) < 0.01


def test_long_range_edges_take_their_share():
    near, mixed = knn_weights(X).toarray(), knn_weights(X, long_range=0.4).toarray()
    assert mixed.sum() == pytest.approx(near.sum())
    assert (mixed - 0.6 * near).min() >= 0 and mixed[near == 0].sum() > 0.3 * mixed.sum()


def test_gaussian_bandwidth_is_the_median_distance():
    expected = np.exp(-cdist(X, X, "sqeuclidean") / np.median(pdist(X, "sqeuclidean")))
    expected *= (y[:, None] == y) & ~np.eye(70, dtype=bool)
    np.testing.assert_allclose(gaussian_weights(1e4 * X, y), expected)
    assert gaussian_weights([[0], [2]], bandwidth=1)[0, 1] == pytest.approx(np.exp(-4))


def test_scaling_copies():
    for W in (knn_weights(X), gaussian_weights(X)):
        total = W.sum()
        assert scale_weights(W, 2).sum() == pytest.approx(140) and W.sum() == total


@pytest.mark.parametrize("metric", ["angular", "euclidean"])
def test_the_tree_changes_no_result(monkeypatch, metric):
    points, labels = rng.normal(size=(3000, 3)), rng.choice([0, 1, np.nan], 3000)
    labels[:3] = 2
    found = knn_weights(points, labels, metric=metric)
    monkeypatch.setattr(neighbours, "TREE_POINTS", np.inf)
    assert (found != knn_weights(points, labels, metric=metric)).nnz == 0


def test_the_approximate_search_finds_most_neighbours(monkeypatch):
    points = rng.normal(size=(9000, 4)) @ rng.normal(size=(4, 30)) + 1e5
    exact = knn_weights(points)
    monkeypatch.setattr(neighbours, "EXACT_SAMPLES", 100)
    assert exact.minimum(knn_weights(points)).sum() > 0.95 * exact.sum()
    assert knn_weights(points, long_range=0.4).sum() == pytest.approx(exact.sum())


@pytest.mark.parametrize("metric", ["angular", "euclidean"])
def test_sparse_features_give_the_dense_weights(metric):
    points = sp.hstack([sp.random(60, 6000, 0.05, random_state=0), 1e6 + X[:60, :1]], "csr")
    thin, full = (knn_weights(Z, y[:60], metric=metric) for Z in (points, points.toarray()))
    assert (thin != full).nnz == 0
    np.testing.assert_allclose(gaussian_weights(points), gaussian_weights(points.toarray()))
