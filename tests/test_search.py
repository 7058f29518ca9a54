"""The neighbour searches' threads, fallback and scale."""

import sys

import numpy as np
import pytest
from scipy.spatial import KDTree

from ot_son import SONClassTransport, SONTransport
from ot_son._geometry import search
from ot_son._machine.threads import thread_limit

from .problems import clouds

rng = np.random.default_rng(0)
POINTS = rng.normal(size=(6000, 4)) @ rng.normal(size=(4, 30))


def test_n_threads_reaches_the_tree(monkeypatch):
    used = []

    class Spy(KDTree):
        def query(self, *arguments, workers):
            used.append(workers)
            return super().query(*arguments)

    monkeypatch.setattr(search, "KDTree", Spy)
    monkeypatch.setattr(search, "TREE_POINTS", 16)
    (Xs, ys), (Xt, _) = clouds(rng, 90), clouds(rng, 90)
    SONTransport(n_threads=1).fit(Xs, ys, Xt)
    model = SONClassTransport(n_threads=1).fit(Xs, ys, Xt)
    model.predict(Xt + 0.1), model.transform(Xs + 0.1), model.novelty_
    assert set(used) == {1}


def test_n_threads_reaches_faiss(monkeypatch):
    faiss, used = pytest.importorskip("faiss"), []
    monkeypatch.setattr(faiss, "omp_set_num_threads", used.append)
    with thread_limit(1):
        search.nearest_k(POINTS[:9], POINTS, 1, exact_pairs=0)
    assert set(used) == {1}


@pytest.mark.parametrize("error", ["ImportError", "OSError", "AttributeError"])
def test_a_broken_faiss_is_passed_over(monkeypatch, tmp_path, error):
    (tmp_path / "faiss.py").write_text(f"raise {error}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "faiss", raising=False)
    found = search.nearest_k(POINTS, POINTS, 3, exact_pairs=0)[0]
    np.testing.assert_array_equal(found, search.by_cells(POINTS, POINTS, 3)[0])


@pytest.mark.parametrize("method", ["by_faiss", "by_cells"])
def test_a_fill_value_leaves_the_other_points_their_neighbours(method):
    if method == "by_faiss":
        pytest.importorskip("faiss")
    points = POINTS.copy()
    points[0, 3] = 1e36
    distances, exact = KDTree(points).query(points, 5)
    indices, squares = getattr(search, method)(points, points, 5)
    assert np.mean(indices[1:] == exact[1:]) > 0.9
    np.testing.assert_allclose(squares[0], distances[0] ** 2)
