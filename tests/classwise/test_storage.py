"""A stored array is the one that the user opened, on threads and in other processes."""

import io
import os
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp

from ot_son import SONClassTransport, SONTransport
from ot_son._classwise import reading

from ..problems import clouds

h5py, anndata, distributed = map(pytest.importorskip, ("h5py", "anndata", "distributed"))
rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 60, spread=0.2), clouds(rng, 600, spread=0.2)
kinds = pytest.mark.parametrize("kind", [np.asarray, sp.csr_matrix])


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch, tmp_path):
    monkeypatch.setattr(reading, "LARGE_ROWS", 100)
    monkeypatch.setattr(reading, "_sample_size", lambda _: 100)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as workers:
        yield workers


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request, tmp_path_factory):
    os.chdir(tmp_path_factory.getbasetemp())  # the workers' folder is not the test's
    shared = request.param == "cluster" and request.getfixturevalue("cluster")
    os.chdir(request.getfixturevalue("tmp_path"))
    with distributed.Client(shared) if shared else nullcontext():
        yield request.param


def labels(X):
    model = SONClassTransport().fit(Xs, ys, X)
    assert len(model.xt_) < 150
    return model.labels_


def backed(X, mode="r"):
    anndata.AnnData(X).write_h5ad("cells.h5ad")
    return anndata.read_h5ad("cells.h5ad", backed=mode)


@kinds
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_another_file_of_the_same_name_is_not_read(scheduler, kind, mode):
    cells = backed(kind(Xt), mode)
    os.mkdir("other"), os.chdir("other")
    anndata.AnnData(kind(-Xt)).write_h5ad("cells.h5ad")
    if scheduler == "cluster" and not os.path.exists("/proc/self/fd"):
        pytest.skip("only Linux tells an open file's path")
    np.testing.assert_array_equal(labels(cells), yt)


@kinds
def test_a_view_keeps_its_rows_whatever_their_names(scheduler, kind):
    cells = backed(kind(Xt))
    cells.obs_names = cells.obs_names[::-1]
    for rows in (slice(200), yt > 0, np.arange(599, 0, -2)):
        np.testing.assert_array_equal(labels(cells[rows]), yt[rows])


@pytest.mark.parametrize("way", ["file object", "core", "unlocked", "replaced"])
def test_hdf5_is_read_however_it_was_opened(scheduler, way):
    options = {"core": {"driver": "core", "backing_store": False}, "unlocked": {"locking": False}}
    with h5py.File(
        io.BytesIO() if way == "file object" else "X.h5", "w", **options.get(way, {})
    ) as file:
        file["X"] = Xt
        if way == "replaced":
            if os.name == "nt":
                pytest.skip("Windows keeps an open file")
            with h5py.File("new.h5", "w") as new:
                new["X"] = -Xt
            os.replace("new.h5", "X.h5")
        if scheduler == "threads" or way == "unlocked":
            np.testing.assert_array_equal(labels(file["X"]), yt)
        else:
            with pytest.raises(ValueError, match=r"^Xt cannot be read by workers.*threads"):
                labels(file["X"])


def test_zarr_at_a_relative_path(scheduler):
    X = pytest.importorskip("zarr").open("cells.zarr", mode="w", shape=Xt.shape, dtype=float)
    X[:] = Xt
    np.testing.assert_array_equal(labels(X), yt)


@kinds
def test_a_matrix_on_disk_is_predicted_and_mapped(kind):
    X = backed(kind(Xt[:90])).X
    np.testing.assert_array_equal(SONClassTransport().fit(Xs, ys, X).predict(X), yt[:90])
    model = SONTransport().fit(Xs, ys, X)
    np.testing.assert_array_equal(model.inverse_transform(X), model.inverse_transform(Xt[:90]))
