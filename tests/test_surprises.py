"""Input that once gave a wrong result in silence, a false refusal or a bare error."""

import io
import itertools
import textwrap

import numpy as np
import ot
import psutil
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import ot_son
from ot_son import SONClassTransport, SONCoclustering, SONTransport
from ot_son._geometry.distances import fingerprints

from .problems import clouds
from .processes import linux, output

close = np.testing.assert_allclose
both = pytest.mark.parametrize("cls", [SONTransport, SONClassTransport])
rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 30, spread=0.3), clouds(rng, 24, spread=0.3, shift=0.4)
M = ot.dist(Xs, Xt)


@pytest.mark.parametrize(
    ("values", "width"),
    [(range(-2, 3), 7), ((0, 1), 17), ((-1, 1), 17), (range(-40, 41), 3), ((0, 0.25, 0.5, 4), 8)],
)
def test_the_rows_of_a_grid_have_distinct_fingerprints(values, width):
    grid = np.array(list(itertools.product(values, repeat=width)), float)
    prints = fingerprints(grid)
    assert len(np.unique(prints)) == len(grid)
    np.testing.assert_array_equal(fingerprints(sp.csr_matrix(grid)), prints)
    np.testing.assert_array_equal(fingerprints(np.where(grid == 0, -0.0, grid)), prints)


def test_each_row_of_survey_answers_keeps_its_own_image():
    grid = np.array(list(itertools.product(range(-2, 3), repeat=2)), float)
    model = SONTransport().fit(grid, None, grid + 0.5)
    close(model.transform(grid[::-1]), grid[::-1] + 0.5, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_labels_that_nearly_all_contradict_the_fit_need_the_users_word(seed):
    rng = np.random.default_rng(seed)
    (source, y), (target, z) = clouds(rng, 200, 2, 0.3), clouds(rng, 300, 2, 0.3)
    known = np.where(np.arange(300) < 6, 1 - z, -1)
    with pytest.raises(
        ValueError, match=r'^yt contradicts the fit in 6 of its 6.*labelling="fair"'
    ):
        SONClassTransport().fit(source, y, target, known)
    listed = SONClassTransport(labelling="corrections").fit(source, y, target, known)
    assert listed.score(target, np.where(known < 0, z, known)) > 0.95
    assert (
        SONClassTransport(labelling="fair").fit(source, y, target, known).score(target, 1 - z)
        > 0.95
    )


@pytest.mark.parametrize("repeats", [2, np.arange(90) % 4 + 1])
def test_repeated_sources_count_as_weight(repeats):
    y, weights = np.arange(90) % 3, np.broadcast_to(repeats, 90)
    source, target = np.random.default_rng(0).normal([2 * np.eye(3, 20)[y]] * 2)
    weighted = SONClassTransport().fit(source, y, target + 0.5, source_weight=weights)
    copied = SONClassTransport().fit(source.repeat(repeats, 0), y.repeat(repeats), target + 0.5)
    close(copied.predict_proba(target + 0.5), weighted.predict_proba(target + 0.5), atol=1e-3)


@pytest.mark.filterwarnings("ignore:X. has values far beyond")
@pytest.mark.parametrize("values", [[2500, 5000, 2500, 5000, 2500, 2500], [120, 120]])
def test_a_large_value_that_recurs_is_true_data(values):
    (source, y), extra = clouds(np.random.default_rng(1), 100, spread=0.3), np.zeros(100)
    extra[: len(values)] = values
    source = np.c_[source, extra]
    assert SONTransport().fit(source, y, source + 0.1).score(source + 0.1, y) == 1


@pytest.mark.parametrize("saved", ["file", "twice", "polars", "reset"])
def test_a_column_of_row_numbers_is_refused_by_name(saved):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(Xs, columns=["p", "q"])
    for _ in range({"file": 1, "twice": 2}.get(saved, 0)):
        frame = pd.read_csv(io.StringIO(frame.to_csv()))
    if saved in ("polars", "reset"):
        frame = frame.reset_index(names="" if saved == "polars" else None)
    for call in (
        lambda: SONTransport().fit(frame, ys, frame),
        lambda: SONClassTransport().fit([frame, frame], [ys, ys], frame),
        lambda: SONCoclustering().fit(frame, frame),
        lambda: ot_son.knn_weights(frame),
        lambda: ot_son.solve(frame),
    ):
        with pytest.raises(ValueError, match=f"has the column {frame.columns[0]!r}.*index_col=0"):
            call()
    true = pd.DataFrame(Xs, columns=["index", "q"])
    assert SONTransport().fit(true, ys, true + 0.1).score(true + 0.1, ys) == 1


@both
def test_a_word_for_unknown_in_yt_is_refused(cls):
    names = np.array(["a", "b", "c"], object)
    with pytest.raises(ValueError, match=r"^yt has a class that ys lacks: 'Unknown'\. Mark"):
        cls().fit(Xs, names[ys], Xt, np.where(np.arange(24) < 3, names[yt], "Unknown"))


@linux
def test_a_clustering_in_a_forked_child_and_a_fit_that_outlives_the_main_thread_end():
    code = """
        import multiprocessing, threading, numpy as np, ot_son, scipy.sparse as sp
        from sklearn.cluster import KMeans
        y = np.arange(600) % 2
        X = np.random.default_rng(0).normal(9 * y[:, None], size=(600, 2))
        KMeans(2).fit(X)  # which starts OpenMP's threads
        def child():
            wide = sp.random(600, 600, 0.02, "csr", random_state=0)
            ot_son.SONTransport(metric="cityblock", tol=0.1).fit(wide, None, wide)
            print(ot_son.SONCoclustering().fit(X, X + 1).n_clusters_, flush=True)
        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start(), process.join(60)
        def late():
            threading.main_thread().join()
            print(ot_son.SONClassTransport().fit(X, y, X + 1).score(X + 1, y))
        threading.Thread(target=late).start()
    """
    assert output(textwrap.dedent(code)).split() == ["2", "1.0"]


@linux
def test_a_machine_without_proc_has_no_known_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(psutil, "PROCFS_PATH", str(tmp_path))
    monkeypatch.setattr("ot_son._machine.memory.PROC", tmp_path)
    monkeypatch.setattr("ot_son._machine.memory.UNCHECKED_BYTES", 0)
    assert SONTransport().fit(Xs, ys, Xt).score(Xt, yt) == 1


def test_weights_without_reg_are_refused():
    R, S = ot_son.auto_weights(M, ys)
    for call in (lambda: ot_son.solve(M, R=R, S=S), lambda: ot_son.solve_batch([M], R=0.5)):
        with pytest.raises(ValueError, match=r"^reg is required.*reg=1"):
            call()
    assert ot_son.solve(M, reg=0, R=R, S=S).value == pytest.approx(ot.emd2([], [], M))


def test_a_plan_of_low_rank_is_indexed_and_summed_as_an_array():
    plan = SONTransport(rank=9).fit(Xs, ys, Xt).coupling_
    whole = plan.Q.toarray() @ plan.core @ plan.R.toarray().T
    for key in (
        np.nonzero(whole), whole > 1e-3, np.ix_([1, 5], [0, 2, 3]), ([0, -1], [3, 4]), (..., 2),
        (None, 1), (ys == 0, 4), (np.array([[1], [2]]), slice(3)), ([], []), (3, [1, 2]),
    ):  # fmt: skip
        assert np.shape(plan[key]) == whole[key].shape
        close(plan[key], whole[key], atol=1e-15)
    with pytest.raises(IndexError):
        plan[[0, 1], [0, 1, 2]]
    for options in ({}, {"axis": 0}, {"axis": -1, "keepdims": True}, {"axis": (0, 1)}):
        close(np.sum(plan, **options), whole.sum(**options))
    operator = aslinearoperator(plan)
    close(operator @ Xt, whole @ Xt, atol=1e-15)
    close(operator.T @ ys, whole.T @ ys, atol=1e-15)


def test_a_logs_numbers_have_their_gradients_or_refuse():
    torch = pytest.importorskip("torch")
    costs = torch.tensor(M, requires_grad=True)
    if not ot.backend.torch:
        pytest.skip("POT has no PyTorch backend here")
    plan, log = ot_son.son_regularized([], [], costs, 0.01, log=True)
    for own in (log, ot_son.solve(costs, reg=0.01).log):
        close(torch.autograd.grad(own["value"] + 0 * costs.sum(), costs)[0], plan)
        with pytest.raises(ValueError, match="lower bound has no gradient"):
            (own["lower_bound"] + costs.sum()).backward()
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(costs.detach(), torch.ones_like(costs))
        with pytest.raises(ValueError, match=r"^M has a forward-mode tangent"):
            ot_son.solve(dual, reg=0.01)


def test_the_features_make_auto_weights_the_estimators():
    R, S = ot_son.auto_weights(M, ys, X_a=Xs, X_b=Xt)
    expected = SONTransport(tol=1e-7).fit(Xs, ys, Xt).coupling_
    close(ot_son.solve(M, reg=1, R=R, S=S, tol=1e-7).plan, expected, atol=1e-5)


def test_every_result_cites_the_paper_and_pot():
    results = ot_son.solve(M), ot_son.solve_batch([M]), ot_son.solve_sample(Xs, Xt, rank=4)
    assert all("Rahbar" in own.citation and "POT" in own.citation for own in results)


def test_advice_names_only_what_can_be_done(free_memory):
    with pytest.raises(ValueError, match=r"^M is empty"):
        ot_son.auto_weights(np.zeros((0, 5)))
    free_memory(6e7)
    for model in (SONTransport(metric="precomputed"), SONCoclustering(metric="precomputed")):
        with pytest.raises(MemoryError) as refusal:
            model.fit(np.random.default_rng(0).random((1500, 1500)))
        assert "rank" not in str(refusal.value)


def test_too_large_an_input_is_refused_by_name(free_memory):
    free_memory(2e9)
    with pytest.raises(MemoryError, match="weights for M"):
        ot_son.auto_weights(np.broadcast_to(1.0, (60_000, 60_000)))
    X, names = np.random.default_rng(0).random((60_000, 2)), np.arange(60_000).astype(str)
    with pytest.raises(MemoryError, match="60000 classes of ys"):
        SONClassTransport().fit(X, names, X[:50])
    with pytest.raises(MemoryError, match="60000 classes of ys"):
        SONTransport(rank=10).fit(X, None, X[:50]).transform_labels(names)
