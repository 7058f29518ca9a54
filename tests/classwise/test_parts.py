"""Fits that read their domains in parts, against fits in memory. Small inputs count as large."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import ot_son
from ot_son import SONClassTransport
from ot_son._classwise import blocks, parts, reading
from ot_son._classwise.assignment import Assignment
from ot_son._machine import memory

from .. import oracles

dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
CENTRES = 3.5 * np.eye(4, 5)


def draw(sizes, seed, shift=0.0):
    """Sorted by class, as files often are."""
    y = np.repeat(np.arange(len(sizes)), sizes)
    return np.random.default_rng(seed).normal(CENTRES[y]) + shift, y


(Xs, ys), (Xt, yt) = draw([60, 60, 60], 0), draw([1800, 300, 900], 1, 0.2)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(reading, "LARGE_ROWS", 1000)
    monkeypatch.setattr(reading, "_sample_size", lambda _: 400)
    monkeypatch.setattr(parts, "PART_ROWS", 700)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 20_000)


def lazy(X, chunks=(450, -1)):
    return da.from_array(X, chunks)


def fit(target, known=None, source=Xs, labels=ys, weight=None, **parameters):
    return SONClassTransport(**parameters).fit(source, labels, target, known, target_weight=weight)


@pytest.mark.parametrize("shuffled", [False, True])
def test_every_target_is_labelled_as_well_as_in_memory(shuffled):
    order = np.random.default_rng(0).permutation(len(yt)) if shuffled else slice(None)
    X, y = Xt[order], yt[order]
    model, whole = fit(lazy(X)), fit(X)
    assert len(model.xt_) < 500 and model.gap_ <= 1e-3 and not model.rejected_.any()
    assert np.mean(model.labels_ == y) > np.mean(whole.labels_ == y) - 0.005
    np.testing.assert_allclose(model.proportions_, np.bincount(model.labels_) / len(y), atol=2e-3)
    np.testing.assert_allclose(np.bincount(ys, model.mu_s), model.proportions_)
    assert np.corrcoef(model.novelty_, whole.novelty_)[0, 1] > 0.5
    np.testing.assert_array_equal(model.predict(X[::-1]), model.labels_[::-1])
    np.testing.assert_array_equal(model.predict(lazy(X)).compute(), model.labels_)
    np.testing.assert_array_equal(model.predict_proba(X).argmax(axis=1), model.labels_)
    moved = model.transform(Xs)
    assert np.abs(moved[ys == 0].mean(axis=0) - X[y == 0].mean(axis=0)).max() < 0.3


def unknown_sizes(X):
    return lazy(np.r_[X, np.full((500, 5), 99)])[lazy(np.arange(len(X) + 500) < len(X), 450)]


@pytest.mark.parametrize(
    "convert",
    [
        partial(lazy, chunks=(3000, 2)),
        partial(lazy, chunks=((1, 0, 2500, 499), 5)),
        unknown_sizes,
        lambda X: lazy(np.c_[X, X])[:, lazy(np.arange(10) < 5, 10)],
        lambda X: lazy(X).map_blocks(sp.csr_matrix),
        lambda X: unknown_sizes(X).map_blocks(sp.coo_array, meta=sp.coo_array((0, 5))),
    ],
)
def test_the_blocks_change_no_label(convert):
    np.testing.assert_array_equal(fit(convert(Xt)).labels_, fit(lazy(Xt)).labels_)


def test_a_small_lazy_input_is_fitted_in_memory():
    small = fit(lazy(Xt[::4]).map_blocks(sp.csr_matrix), source=unknown_sizes(Xs))
    assert (small.coupling_ != fit(Xt[::4]).coupling_).nnz == 0


@pytest.mark.parametrize("view", [False, True])
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_matrix])
def test_a_backed_anndata_is_read_in_blocks_by_its_names(kind, view, tmp_path):
    anndata = pytest.importorskip("anndata")
    source, cells = anndata.AnnData(Xs), anndata.AnnData(kind(Xt))[:, ::-1].copy()
    cells.write_h5ad(tmp_path / "cells.h5ad")
    cells, rows = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"), np.arange(2999, 0, -2)
    model = fit(cells[rows] if view else cells, source=source)
    assert len(model.xt_) < 500
    np.testing.assert_array_equal(model.labels_, fit(lazy(Xt[rows] if view else Xt)).labels_)


@pytest.mark.parametrize("library", ["h5py", "zarr"])
def test_arrays_in_files(library, tmp_path):
    if library == "zarr":
        X = pytest.importorskip("zarr").open(str(tmp_path), mode="w", shape=Xt.shape, dtype=float)
        X[:] = Xt
    else:
        with pytest.importorskip("h5py").File(tmp_path / "cells.h5", "w") as file:
            file["X"] = Xt
        X = pytest.importorskip("h5py").File(tmp_path / "cells.h5")["X"]
    np.testing.assert_array_equal(fit(X).labels_, fit(lazy(Xt)).labels_)


def test_a_large_source_keeps_its_rare_class_and_its_shares():
    source, labels = draw([3000, 3, 1000], 2)
    model = fit(Xt[::5], source=[lazy(source), Xs], labels=[labels, ys])
    np.testing.assert_allclose(model.prior_, np.bincount(np.r_[labels, ys]) / 4183)
    assert len(model.xs_) < 700 and len(model.mu_s) == 4183 and model.score(Xt, yt) > 0.95


def test_the_gap_is_true_for_the_problem_without_edges_between_parts(monkeypatch):
    solved, solve = [], Assignment.solve

    def spy(self, costs, unit, known, masses, graph):
        problem = {
            "a": self.shares,
            "b": masses,
            "M": costs,
            "reg": 1,
            "R": 0,
            "S": graph.toarray(),
        }
        found = solve(self, costs, unit, known, masses, graph)
        solved.append((problem | {"reg_m": self.reg_m}, found.plan))
        return found

    monkeypatch.setattr(Assignment, "solve", spy)
    monkeypatch.setattr(reading, "LARGE_ROWS", 100)
    monkeypatch.setattr(parts, "PART_ROWS", 50)
    X = np.random.default_rng(0).permutation(Xt)[:150]
    model = fit(lazy(X), source=Xs[::3], labels=ys[::3], log=True, tol=0.1)
    log, (_, *own) = model.log_, solved
    best = np.mean([oracles.optimum(**problem) for problem, _ in own])
    assert len(own) == 3 and log["lower_bound"] - 1e-7 <= best <= log["value"] + 1e-7
    assert log["value"] == pytest.approx(np.mean([oracles.objective(x, **p) for p, x in own]))
    assert model.gap_ == pytest.approx(
        (log["value"] - log["lower_bound"]) / (log["value"] - log["floor"])
    )


@pytest.mark.parametrize("shares", [[0.6, 0.1, 0.3], [0.3, 0.7, 0]])
def test_given_proportions_and_known_labels_hold_over_all_parts(shares):
    known = np.where(np.arange(len(yt)) % 100 == 0, np.minimum(yt, 1), -1)
    model = fit(lazy(Xt), known, proportions=shares)
    np.testing.assert_allclose(model.proportions_, shares, atol=1e-12)
    np.testing.assert_array_equal(model.labels_[known >= 0], known[known >= 0])
    whole = fit(Xt, known, proportions=shares)
    assert np.mean(model.labels_ == yt) > np.mean(whole.labels_ == yt) - 0.02


def test_whole_parts_can_be_rejected_or_without_mass():
    X = draw([1500, 700, 700, 0], 3)[0]
    X, weight = np.r_[X, X[:1400] + 40 * (np.arange(1400) < 750)[:, None]], np.ones(4300)
    weight[3650:], known = 0, np.r_[np.full(2900, -1), np.full(750, 9), np.full(650, -1)]
    model = fit(lazy(X), known, weight=weight, reject=True)
    assert model.rejected_[2900:3650].all() and model.rejected_[:2900].mean() < 0.1
    assert np.mean(model.labels_[3650:] == 0) > 0.9 and not model.mu_t[2900:].any()
    np.testing.assert_array_equal(model.rejected_[:2900], model.novelty_[:2900] > 2)


def test_what_needs_all_features_names_an_alternative():
    model = fit(lazy(Xt))
    for name in ("coupling_", "cost_", "S_"):
        with pytest.raises(AttributeError, match=f"^{name} .*fit on arrays in memory"):
            getattr(model, name)
    with pytest.raises(ValueError, match="labels_ and predict_proba"):
        model.transform_labels(ys)
    with pytest.raises(ValueError, match="inverse_transform maps"):
        model.inverse_transform_labels(yt)


@pytest.mark.parametrize("size", [900, 3000])
@pytest.mark.parametrize("spoil", [lambda X: X * np.nan, lambda X: X[:, 1:], lambda X: X[1:]])
def test_a_bad_block_is_named_by_its_rows(spoil, size):
    def spoilt(X, block_id=None):
        return spoil(X) if block_id[0] == 1 else X

    with pytest.raises(ValueError, match=r"^Xt, in rows 450 to 899,"):
        fit(lazy(Xt[:size]).map_blocks(spoilt, meta=Xt[:0]))


def test_the_bar_follows_the_parts_and_a_starved_fit_warns(capsys):
    with pytest.warns(UserWarning, match="did not converge"):
        model = fit(lazy(Xt), verbose=True, max_iter=1)
    shown = capsys.readouterr().err
    assert model.gap_ > 1e-3 and "labelling Xt: 100%" in shown and "5/5" in shown


def test_the_features_are_never_held_whole(monkeypatch):
    def block(_, block_id):
        return np.random.default_rng(block_id[0]).normal(centres[block_id[0] % 3], size=(500, 1500))

    centres = np.random.default_rng(1000).normal(size=(3, 1500))
    X = da.empty((20_000, 1500), chunks=(500, -1)).map_blocks(block, meta=centres[:0])
    source = np.concatenate([block(None, [k])[:30] for k in range(99, 102)])
    monkeypatch.setattr(memory, "available_memory", lambda: X.nbytes / 2)
    tracemalloc.start()
    model = fit(X, source=source, labels=np.repeat([0, 1, 2], 30), n_threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    np.testing.assert_array_equal(model.labels_, np.repeat(np.arange(40) % 3, 500))
    with pytest.raises(MemoryError, match="smaller chunks"):
        fit(X.rechunk((10_000, -1)), source=source, labels=np.repeat([0, 1, 2], 30))


def test_a_pickle_has_the_results_and_not_the_input():
    model = fit(lazy(Xt), labels=np.array(["a", "b", "c"])[ys])
    stored = pickle.dumps(model)
    again = pickle.loads(stored)
    assert b"dask" not in stored and b"FittedInParts" not in stored
    np.testing.assert_array_equal(again.novelty_, model.novelty_)
    np.testing.assert_array_equal(again.predict(Xt), model.labels_)
    assert "3000 target samples" in again.describe() and "into 5 parts" in again.describe()


def test_plots_take_such_a_fit():
    pytest.importorskip("matplotlib").use("agg")
    model = fit(lazy(Xt))
    assert ot_son.plot.labelled_target(model).collections
    heights = [bar.get_height() for bar in ot_son.plot.proportions(model, yt).patches]
    assert {*np.round(heights, 6)} >= {0.6, *np.round(model.proportions_, 6)}


def test_a_few_labels_are_suggested_and_overrule_the_source_in_every_part():
    truth, known = (yt + 1) % 3, np.full(len(yt), -1)
    asked = fit(lazy(Xt)).suggest_labels(3)
    assert sorted(yt[asked]) == [0, 1, 2]
    known[asked] = truth[asked]
    model = pickle.loads(pickle.dumps(fit(lazy(Xt), known)))
    more = model.suggest_labels(len(yt) - 3)
    assert sorted([*asked, *more]) == list(range(len(yt)))
    known[more[:17]] = truth[more[:17]]
    model = fit(lazy(Xt), known, labelling="fair")
    assert np.mean(model.labels_ == truth) > 0.95 and model.score(Xt + 0.01, truth) > 0.95
    assert np.mean(model.predict(model.transform(Xs)) == ys) > 0.95
