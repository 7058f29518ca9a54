"""Each row's image depends on that row alone, and new samples stay near the target."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from ot_son import SONClassTransport, SONTransport

from ..problems import clouds

close = np.testing.assert_allclose
both = pytest.mark.parametrize("cls", [SONTransport, SONClassTransport])
rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 30, spread=0.3), clouds(rng, 24, spread=0.3, shift=3)


@both
@pytest.mark.parametrize("kind", ["continuous", "ferradans"])
def test_a_row_has_the_same_image_in_any_company(cls, kind):
    source, labels = np.r_[Xs, Xs[:6], Xs[:1]], np.r_[ys, ys[:6], 1]
    model = cls(out_of_sample_map=kind).fit(source, labels, Xt)
    for rows in (source, np.r_[Xt, [[0, 0]]], Xt[:5], np.r_[Xt[:3], source[:3]]):
        alone = np.concatenate([model.transform(row[None]) for row in rows])
        close(model.transform(rows), alone, atol=1e-9)
    assert np.linalg.norm(model.transform(source[:1]) - Xt[yt == 0].mean(axis=0)) < 1


@both
@pytest.mark.parametrize("form", [np.copy, np.float32, np.ndarray.tolist, sp.csr_matrix])
def test_the_fitted_target_is_refused_unless_it_is_the_source(cls, form):
    with pytest.raises(ValueError, match=r"^Xs is the fitted target.*predict.*skada"):
        cls().fit(Xs, ys, Xt).transform(form(Xt))
    for target in (Xs, Xs[::-1]):
        assert cls().fit(Xs, ys, target).transform(form(target)).shape == Xs.shape


def test_the_fitted_target_is_refused_in_blocks():
    lazy = pytest.importorskip("dask.array").from_array(Xt, chunks=(10, 2))
    with pytest.raises(ValueError, match=r"^Xs is the fitted target"):
        SONClassTransport().fit(Xs, ys, Xt).transform(lazy).compute()


@pytest.mark.parametrize(
    "model",
    [SONTransport(), SONTransport(mapping="barycentric"), SONTransport(rank=30),
     SONClassTransport()],
    ids=repr,
)  # fmt: skip
@pytest.mark.parametrize("seed", range(3))
def test_a_step_in_a_nearly_constant_feature_does_not_fly_off(model, seed):
    rng = np.random.default_rng(seed)
    (source, y), (target, _) = clouds(rng, 90, radius=6), clouds(rng, 90, radius=6)
    source, target = np.c_[source, 1e-4 * rng.normal(size=90)], np.c_[target, rng.normal(size=90)]
    moved = model.fit(source, y, target).transform(source + np.array([0, 0, 0.5]))
    assert np.linalg.norm(moved - model.transform(source), axis=1).max() < 6


@pytest.mark.parametrize(
    "model",
    [SONTransport(rank=30), SONTransport(rank=30, mapping="barycentric"), SONClassTransport()],
    ids=repr,
)
@pytest.mark.parametrize("kind", ["continuous", "ferradans"])
@pytest.mark.parametrize("width", [2, 14])
def test_the_map_is_continuous_at_every_one_of_many_samples(model, kind, width, monkeypatch):
    monkeypatch.setattr("ot_son._mapping.continuous.EXACT_SEARCH", 2000)
    monkeypatch.setattr("ot_son._mapping.sample_map.EXACT_SEARCH", 2000)
    y = np.arange(4500) % 2
    source, target = np.random.default_rng(0).normal([5 * np.eye(2, width)[y]] * 2)
    model.set_params(out_of_sample_map=kind).fit(source, y, target[:600])
    close(model.transform(source + 1e-9), model.transform(source), atol=1e-5)


@pytest.mark.parametrize("name", ["dense", "relaxed", "rank", "classes"])
def test_a_fit_of_version_0_6_keeps_its_maps(name):
    stored = pickle.loads((Path(__file__).parents[1] / "stored/maps-0.6.0.pkl").read_bytes())
    model, new = pickle.loads(pickle.dumps(stored[name]["model"])), stored["new"]
    close(model.transform(stored["Xs"]), stored[name]["fitted"], atol=1e-9)
    close(model.transform(new), stored[name]["new"], atol=1e-7)
    close(model.inverse_transform(Xt=3 * new), stored[name]["back"], atol=1e-7)
    assert model.score(stored["Xt"], stored["ys"][:30]) > 0.8


def test_the_upgrade_step_gives_the_map_of_version_0_6():
    stored = pickle.loads((Path(__file__).parents[1] / "stored/maps-0.6.0.pkl").read_bytes())
    moved = SONTransport(mapping="barycentric").fit_transform(*map(stored.get, ("Xs", "ys", "Xt")))
    close(moved, stored["dense"]["fitted"], atol=0.05)
