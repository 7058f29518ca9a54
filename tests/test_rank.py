"""Plans between cells, against the dense matrix that their factors stand for."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import ot
import pytest
import scipy.sparse as sp
from sklearn.neighbors import KNeighborsClassifier

from ot_son import LowRankPlan, SONTransport, solve_sample, son_regularized

from . import oracles
from .estimators.test_defaults import noisy, texts
from .problems import clouds

rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 301, spread=0.3), clouds(rng, 244, spread=0.3, shift=0.4)
close = np.testing.assert_allclose


@pytest.fixture(scope="module")
def model():
    return SONTransport(rank=30, log=True).fit(Xs, ys, Xt)


@pytest.mark.parametrize("rank", [3, 17, 100, 400])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_marginals_are_exact_and_a_classs_cells_equal(rank, weighted):
    a, b = (np.r_[0, rng.random(len(X) - 1)] if weighted else np.ones(len(X)) for X in (Xs, Xt))
    plan = SONTransport(rank=rank).fit(Xs, ys, Xt, source_weight=a, target_weight=b).coupling_
    oracles.assert_feasible(plan[:], a / a.sum(), b / b.sum())
    classes = plan.Q.T @ np.eye(3)[ys]
    assert max(plan.core.shape) <= rank and np.allclose(classes.max(axis=1), 1)
    if rank < 200:
        free = SONTransport(rank=rank).fit(Xs, None, Xt, target_weight=b).coupling_
        for masses in (free.core.sum(axis=0), plan.core.sum(axis=1)[classes[:, 0] > 0]):
            close(masses, masses.mean())


def test_the_gap_certifies_the_problem_between_the_cells(model):
    m, core = model, model.coupling_.core
    close(m.cost_, ot.dist(m.coupling_.Q.T @ Xs, m.coupling_.R.T @ Xt), atol=1e-12)
    problem = core.sum(axis=1), core.sum(axis=0), m.cost_, m.reg_, m.R_, m.S_
    best = son_regularized(*problem, stopThr=1e-8, log=True)[1]["value"]
    assert m.log_["lower_bound"] - 1e-7 <= best <= oracles.objective(core, *problem) + 1e-7
    assert "301 source samples" in m.describe() and "between the cells" in m.describe()


def test_slices_and_products_are_those_of_the_whole(model):
    plan = model.coupling_
    whole = plan.Q.toarray() @ plan.core @ plan.R.toarray().T
    assert isinstance(plan, ot.utils.LazyTensor) and plan.shape == whole.shape
    for key in (3, np.int64(-1), np.s_[:], np.s_[:, 5], np.s_[2:9, ::7], np.s_[4, 5], ys == 1):
        close(plan[key], whole[key])
    for found, expected in (
        (plan @ Xt, whole @ Xt), (Xs.T @ plan, Xs.T @ whole), (plan.T @ ys, whole.T @ ys),
        (plan @ sp.csr_matrix(Xt), whole @ Xt), (np.asarray(plan), whole), (plan.sum(), 1),
        (plan.sum(axis=0), whole.sum(axis=0)), (ot.utils.reduce_lazytensor(plan, np.sum), 1),
        (model.transform_values(Xs), 244 * whole.T @ Xs),
        (model.transform_labels(ys), 244 * whole.T @ np.eye(3)[ys]),
        (model.inverse_transform_labels(yt), 301 * whole @ np.eye(3)[yt]),
    ):  # fmt: skip
        close(found, expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["continuous", "ferradans"])
def test_fitted_and_new_samples_move_to_their_class(kind):
    model = SONTransport(rank=30, out_of_sample_map=kind).fit(Xs, ys, Xt)
    new, y = clouds(np.random.default_rng(1), 60, spread=0.3)
    assert KNeighborsClassifier().fit(Xt, yt).score(model.transform(new), y) == 1
    assert KNeighborsClassifier().fit(Xs, ys).score(model.inverse_transform(Xt), yt) > 0.98
    close(model.transform(np.r_[new, Xs[9::-1]])[60:], model.transform(Xs)[9::-1])


def test_detail_survives_where_nothing_is_fused():
    source, target = np.random.default_rng(0).beta(2, 3, size=(2, 5000, 3))
    model = SONTransport(rank=64).fit(source, None, 2 * target + 1)
    error = np.abs(model.transform(source) - (2 * source + 1)).mean()
    assert error < np.abs(5000 * (model.coupling_ @ model.xt_) - (2 * source + 1)).mean() * 0.6


def test_it_is_as_accurate_as_the_dense_plan_in_many_dimensions():
    (source, y), (target, z) = noisy(400, 0), noisy(400, 1, shift=1)
    dense, cut = (
        KNeighborsClassifier(1).fit(SONTransport(rank=rank).fit_transform(source, y, target), y)
        for rank in (None, 50)
    )
    assert cut.score(target, z) > dense.score(target, z) - 0.02


def test_copies_get_one_image_and_the_order_changes_nothing(model):
    source = np.r_[np.zeros((500, 2)), Xs]
    assert not np.ptp(SONTransport(rank=30).fit_transform(source, None, Xt)[:500], axis=0).any()
    again = SONTransport(rank=30).fit(Xs[::-1], ys[::-1], Xt[::-1])
    close(again.coupling_[::-1, ::-1], model.coupling_[:], atol=1e-9)


def test_partial_labels_relaxed_marginals_and_the_structure():
    known = np.where(np.arange(244) < 3, (yt + 1) % 3, -1)
    model = SONTransport(rank=30).fit(Xs, np.where(np.arange(301) % 10, ys, np.nan), Xt, known)
    mismatched = (np.arange(301)[:, None] % 10 > 0) & (ys[:, None] != known[:3])
    assert model.coupling_[:, :3][mismatched].sum() < 1e-6
    relaxed = SONTransport(rank=30, reg_m=0.3).fit(Xs, ys, Xt[yt < 2])
    assert relaxed.coupling_[ys == 2].sum() < 0.02
    assert KNeighborsClassifier(1).fit(relaxed.transform(Xs), ys).score(Xt[yt < 2], yt[yt < 2]) == 1
    for second in (False, True):
        fused = SONTransport(3, 0.3, kernel="uniform", rank=30, two_stage=second)
        found = fused.fit(Xs[:240], ys[:240], Xt[:240]).structure_
        assert len(set(zip(found.source_labels, ys, strict=False))) == len(found.mass) == 3


def test_memory_is_linear_and_sparse_features_stay_sparse():
    (source, y), (target, z) = texts(rng, 6000, 20_000), texts(rng, 6000, 20_000)
    tracemalloc.start()
    model = SONTransport(rank=60).fit(source, y, target)
    moved, guess = model.transform(source), model.transform_labels(y).argmax(axis=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sp.issparse(moved) and peak < 8 * 6000**2 and np.mean(guess == z) > 0.9


def test_solve_sample_gives_a_lazy_plan(model, capsys):
    found = solve_sample(Xs, Xt, labels_a=ys, rank=30, verbose=True)
    close(found.lazy_plan[:], model.coupling_[:])
    close(found.marginal_b, 1 / 244)
    assert isinstance(found.lazy_plan, LowRankPlan) and "4/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("parameters", "arguments", "named"),
    [({"metric": "precomputed"}, {"cost": ot.dist(Xs, Xt)}, "precomputed costs"),
     ({"two_stage": "classes"}, {}, "two_stage"),
     ({}, {"target_graph": np.eye(244)}, "target_graph"),
     ({"rank": 2}, {}, "each of its 3 classes"), ({"rank": 0}, {}, "positive")],
)  # fmt: skip
def test_what_cannot_be_done_is_refused_by_name(parameters, arguments, named):
    with pytest.raises(ValueError, match=f"^rank .*{named}"):
        SONTransport(**{"rank": 30} | parameters).fit(Xs, ys, Xt, **arguments)


def test_a_refusal_names_a_rank_that_fits(free_memory):
    free_memory(1e8)
    source, labels = clouds(rng, 31_000)
    with pytest.raises(MemoryError, match="With rank=500 it would fit"):
        SONTransport().fit(source, labels, source + 1)
    assert SONTransport(rank=500).fit(source, labels, source + 1).gap_ <= 1e-4


def test_format_1_opens_whole():
    stored = pickle.loads((Path(__file__).parent / "stored/low-rank-1.pkl").read_bytes())
    model = pickle.loads(pickle.dumps(stored["model"]))
    close(model.transform(stored["X"]), stored["moved"], atol=1e-7)
    close(model.coupling_[:3], stored["rows"])
    with pytest.raises(ValueError, match="upgrade"):
        model.coupling_.__setstate__({"format": 2})
