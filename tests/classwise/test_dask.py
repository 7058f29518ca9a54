"""Lazy blocks and whole studies, on a local cluster of worker processes."""

import os
from functools import partial

import joblib
import numpy as np
import pytest
import scipy.sparse as sp

from ot_son import SONClassTransport, fit_targets
from ot_son._classwise import parts, reading

from ..problems import clouds

dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
rng = np.random.default_rng(0)
Xs, ys = clouds(rng, 90, spread=0.8)
TARGETS = [clouds(rng, size, spread=0.8, shift=0.3)[0] for size in (60, 75, 80)]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        # On a busy machine a killed worker can take over the default 15 s to come back.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}),
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def die_once(marker, value):
    distributed.get_worker()  # raises outside a worker
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return value
    os._exit(1)


def masses_after_a_death(marker, X):
    return die_once(marker, np.full(len(X), 1 / len(X)))


def test_blocks_are_lazy_and_survive_a_lost_worker(client, tmp_path):
    model, marker = (
        SONClassTransport().fit(Xs, np.array(["a", "b", "c"])[ys], TARGETS[0]),
        tmp_path / "died",
    )
    X = np.r_[Xs, TARGETS[0], TARGETS[1]]
    blocks = da.from_array(X, (40, 1)).map_blocks(partial(die_once, marker), meta=X[:0])
    methods = (model.predict, model.predict_proba, model.transform, model.inverse_transform)
    lazy = [method(blocks) for method in methods]
    assert all(isinstance(result, da.Array) for result in lazy) and not marker.exists()
    np.testing.assert_array_equal(lazy[0].compute(), model.predict(X))
    for result, method in zip(lazy[1:], methods[1:], strict=True):
        np.testing.assert_allclose(result.compute(), method(X), atol=1e-12)
    assert marker.exists()


def test_a_fit_in_parts_survives_a_lost_worker(client, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "LARGE_ROWS", 100)
    monkeypatch.setattr(parts, "PART_ROWS", 200)
    X, labelling = clouds(rng, 900, spread=0.8)[0], tmp_path / "labelling"

    def fragile(block):
        return die_once(tmp_path / "died", block) if labelling.exists() else block

    def label_in_parts(*arguments, original=parts.label_in_parts):
        labelling.touch()
        return original(*arguments)

    with dask.config.set(scheduler="sync"):
        expected = SONClassTransport().fit(Xs, ys, da.from_array(X, (70, 2)))
    monkeypatch.setattr(parts, "label_in_parts", label_in_parts)
    found = SONClassTransport().fit(
        Xs, ys, da.from_array(X, (70, 2)).map_blocks(fragile, meta=X[:0])
    )
    assert (tmp_path / "died").exists() and found.gap_ == expected.gap_
    np.testing.assert_array_equal(found.labels_, expected.labels_)
    np.testing.assert_array_equal(found.novelty_, expected.novelty_)


def test_a_study_survives_a_lost_worker(client, tmp_path):
    fragile = SONClassTransport(
        distribution_estimation=partial(masses_after_a_death, tmp_path / "died")
    )
    client.wait_for_workers(2, 300)  # with one core, joblib would run the fits here
    with joblib.parallel_config("dask"):
        fits = fit_targets(Xs, ys, TARGETS, estimator=fragile, n_jobs=2)
    assert (tmp_path / "died").exists()
    for found, expected in zip(fits, fit_targets(Xs, ys, TARGETS), strict=True):
        np.testing.assert_array_equal(found.labels_, expected.labels_)
        np.testing.assert_allclose(found.transform(Xs), expected.transform(Xs), atol=1e-9)


def test_a_task_can_fit_on_a_lazy_target(client):
    client.wait_for_workers(2, 300)
    with joblib.parallel_config("dask"):
        fits = fit_targets(Xs, ys, [da.from_array(X, (30, 2)) for X in TARGETS], n_jobs=2)
    np.testing.assert_array_equal(
        fits[2].labels_, SONClassTransport().fit(Xs, ys, TARGETS[2]).labels_
    )


def test_a_lone_array_is_no_study():
    with pytest.raises(TypeError, match=r"^targets"):
        fit_targets(Xs, ys, TARGETS[0])


def test_repeated_rows_keep_their_labels_in_chunks_of_unknown_size():
    Xt, known = np.repeat(TARGETS[0], 2, axis=0), np.tile([0, 1], 60)
    model = SONClassTransport().fit(Xs, ys, Xt, known)
    blocks = da.from_array(Xt, (25, 2))
    unknown = blocks[blocks[:, 0] < np.inf]
    assert np.isnan(unknown.shape[0])
    for lazy in (blocks, unknown):
        np.testing.assert_array_equal(model.predict(lazy).compute(scheduler="sync"), known)


@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csr_array])
def test_sparse_blocks_stay_sparse(kind):
    model = SONClassTransport().fit(Xs, ys, TARGETS[0])
    moved = model.transform(da.from_array(Xs, (40, 2)).map_blocks(kind, meta=kind((0, 2))))
    assert type(moved._meta) is type(moved.blocks[0].compute(scheduler="sync")) is kind
    np.testing.assert_allclose(moved.compute(scheduler="sync").toarray(), model.transform(Xs))


def test_a_data_frame_of_blocks_is_lazy():
    frames, calls = pytest.importorskip("dask.dataframe", exc_type=ImportError), []
    model = SONClassTransport().fit(Xs, ys, TARGETS[0]).set_output(transform="pandas")
    blocks = da.from_array(Xs, (40, 2)).map_blocks(lambda X: calls.append(1) or X, meta=Xs[:0])
    moved = model.transform(blocks)
    assert isinstance(moved, frames.DataFrame) and not calls
    assert moved.compute(scheduler="sync").equals(model.transform(Xs))
