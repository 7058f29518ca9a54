"""The neighbour searches, against a k-d tree and against sets."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ot_son import SONClassTransport, SONTransport, _kernels
from ot_son._geometry import neighbours
from ot_son._geometry.distances import fingerprints
from ot_son._geometry.neighbours import ranked_neighbours
from ot_son._machine import threads

from ..problems import clouds

rng = np.random.default_rng(0)
POINTS = rng.normal(size=(6000, 4)) @ rng.normal(size=(4, 30))


def test_n_threads_reaches_the_tree(monkeypatch):
    used = []

    class Spy(KDTree):
        def query(self, *arguments, workers):
            used.append(workers)
            return super().query(*arguments)

    monkeypatch.setattr(neighbours, "KDTree", Spy)
    monkeypatch.setattr(neighbours, "TREE_POINTS", 16)
    (Xs, ys), (Xt, _) = clouds(rng, 90), clouds(rng, 90)
    SONTransport(n_threads=1).fit(Xs, ys, Xt)
    model = SONClassTransport(n_threads=1).fit(Xs, ys, Xt)
    model.predict(Xt + 0.1), model.transform(Xs + 0.1), model.novelty_
    assert set(used) == {1}


def test_n_threads_reaches_the_inverted_file_and_changes_nothing(monkeypatch):
    found = neighbours.by_inverted_file(POINTS, POINTS, 3)
    monkeypatch.delattr(threads, "_in_threads")
    with threads.thread_limit(1):
        np.testing.assert_array_equal(neighbours.by_inverted_file(POINTS, POINTS, 3), found)


@pytest.mark.parametrize("k", [1, 7, 300])
def test_products_find_what_a_tree_does(vector_path, k):
    queries, points = POINTS[:50] + 1e6, POINTS[50:350] + 1e6
    distances, exact = KDTree(points).query(queries, range(1, k + 1))
    indices, squares = neighbours.nearest_k(queries, points, k)
    np.testing.assert_array_equal(indices, exact)
    np.testing.assert_allclose(squares, distances**2)


@pytest.mark.parametrize("points", [POINTS[:200], np.sign(POINTS[:200])], ids=["apart", "tied"])
def test_neighbours_within_classes_are_the_nearest(points):
    codes = np.r_[np.arange(190) % 3, 3, 4, 4, np.full(7, -1)]
    expected = cdist(points, points, "sqeuclidean")
    expected[(codes[:, None] != codes) & (np.minimum.outer(codes, codes) >= 0)] = np.inf
    np.fill_diagonal(expected, np.inf)
    partners, squares = ranked_neighbours(points, codes, 9, (), angular=False)
    np.testing.assert_allclose(np.sort(squares), np.sort(expected)[:, :9], atol=1e-9)
    found = np.isfinite(squares)
    reached = np.take_along_axis(expected, partners, axis=1)
    np.testing.assert_allclose(reached[found], squares[found], atol=1e-9)


@pytest.mark.parametrize(("scale", "fill"), [(1, 0), (1, 1e6), (1, 1e36), (1e-30, 0), (1e30, 0)])
def test_no_scale_or_fill_value_spoils_the_inverted_file(scale, fill):
    points = scale * POINTS
    points[0, 3] = fill
    distances, exact = KDTree(points).query(points, 5)
    indices, squares = neighbours.by_inverted_file(points, points, 5)
    assert np.mean(indices[1:] == exact[1:]) > 0.99
    np.testing.assert_allclose(squares[0], distances[0] ** 2, 1e-5, 1e-4 * scale**2)


def test_duplicates_and_more_neighbours_than_the_lists_hold():
    points = np.r_[np.zeros((5000, 30)), POINTS[:1000]]
    indices, squares = neighbours.by_inverted_file(points[::30], points, 400)
    assert all(len(set(row)) == 400 for row in indices) and not squares[:150].any()
    np.testing.assert_allclose(
        squares, np.sum((points[::30, None] - points[indices]) ** 2, axis=2), 1e-4, 1e-3
    )


def test_shared_neighbours_are_counted():
    neighbourhoods = KDTree(POINTS[:200]).query(POINTS[:200], 6)[1].astype(np.int32)
    _kernels.count_shared(neighbourhoods, counts := np.empty((200, 5)), 2)
    assert counts.tolist() == [
        [len({*own} & {*neighbourhoods[j]}) for j in own[1:]] for own in neighbourhoods
    ]


def test_a_tree_holds_few_copies_of_a_point_and_finds_the_same_distances(rng, monkeypatch):
    X, sizes, tree = rng.normal(size=(3000, 3)), [], neighbours.KDTree
    X[::2], X[1:12:2] = X[0], X[1]
    monkeypatch.setattr(
        neighbours, "KDTree", lambda P, *a, **k: sizes.append(len(P)) or tree(P, *a, **k)
    )
    indices, squares = neighbours.nearest_others(X, 8)
    distances = cdist(X, X, "sqeuclidean") + np.diag(np.full(3000, np.inf))
    np.testing.assert_allclose(squares, np.sort(distances)[:, :8], atol=1e-12)
    np.testing.assert_allclose(squares, np.take_along_axis(distances, indices, 1), atol=1e-12)
    assert sizes == [1509]


@pytest.mark.parametrize("width", [3, 40])
def test_the_search_in_float32_gives_exact_distances(rng, width):
    points = rng.normal(size=(1500, width)) + 1e4
    queries = np.r_[points[:50], points[:50] + rng.normal(size=(50, width))]
    indices, squares = neighbours.nearest_in_float32(queries, points, 5)
    distances = cdist(queries, points, "sqeuclidean")
    np.testing.assert_array_equal(indices, np.argsort(distances)[:, :5])
    np.testing.assert_allclose(squares, np.sort(distances)[:, :5], rtol=1e-12)


def test_fingerprints_are_those_of_the_values_in_any_layout():
    X = np.random.default_rng(0).integers(-1, 2, (300, 4)) * 0.5
    prints = fingerprints(X)
    for same in (np.asfortranarray(X), sp.csr_matrix(X), np.where(X, X, -0.0), X.astype("f4")):
        np.testing.assert_array_equal(fingerprints(same), prints)
    np.testing.assert_array_equal(prints[:, None] == prints, (X[:, None] == X).all(axis=2))
