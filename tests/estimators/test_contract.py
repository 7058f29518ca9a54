"""One contract, met by POT's own classes and by SONTransport alike."""

import pickle
from functools import partial

import numpy as np
import ot
import pytest

from ot_son import SONTransport

from ..problems import clouds

pytestmark = pytest.mark.filterwarnings("ignore:Sinkhorn did not converge")
CLASSES = [
    SONTransport, ot.da.SinkhornL1l2Transport, ot.da.SinkhornLpl1Transport,
    ot.da.SinkhornTransport, ot.da.EMDTransport,
]  # fmt: skip
rng = np.random.default_rng(0)
(Xs, ys), (Xt, yt) = clouds(rng, 30, spread=0.3), clouds(rng, 24, spread=0.3, shift=0.4)


@pytest.fixture(params=CLASSES, ids=lambda cls: cls.__name__)
def cls(request):
    return request.param


def test_fit_sets_the_attributes(cls):
    model = cls()
    assert isinstance(model, ot.da.BaseTransport) and model.fit(Xs=Xs, ys=ys, Xt=Xt) is model
    np.testing.assert_allclose(model.cost_, ot.dist(Xs, Xt), atol=1e-12)
    np.testing.assert_allclose(model.coupling_.sum(axis=1), model.mu_s, atol=1e-3)
    np.testing.assert_allclose(model.coupling_.sum(axis=0), model.mu_t, atol=1e-3)
    assert np.array_equal(model.xs_, Xs) and np.array_equal(model.xt_, Xt)
    assert model.nx.__name__ == "numpy"


def test_mappings_are_barycentric(cls):
    if cls is SONTransport:
        cls = partial(cls, mapping="barycentric")
    model = cls(out_of_sample_map="ferradans").fit(Xs, ys, Xt)
    plan = model.coupling_
    forward, back = plan @ Xt / plan.sum(axis=1)[:, None], plan.T @ Xs / plan.sum(axis=0)[:, None]
    np.testing.assert_allclose(model.transform(Xs=Xs), forward)
    np.testing.assert_allclose(cls().fit_transform(Xs, ys, Xt), forward)
    np.testing.assert_allclose(model.inverse_transform(Xt=Xt), back)
    np.testing.assert_allclose(model.transform(Xs[:5] + 1e-4, batch_size=2), forward[:5] + 1e-4)
    np.testing.assert_allclose(model.inverse_transform(Xt=Xt[:5] + 1e-4), back[:5] + 1e-4)


def test_labels_come_in_sorted_order(cls):
    names = np.array([7, 3, 5])
    model = cls().fit(Xs, names[ys], Xt)
    forward, back = model.transform_labels(names[ys]), model.inverse_transform_labels(names[yt])
    assert forward.shape == (24, 3) and back.shape == (30, 3)
    np.testing.assert_allclose(forward.sum(axis=1), 1)
    np.testing.assert_array_equal(np.sort(names)[forward.argmax(axis=1)], names[yt])
    np.testing.assert_array_equal(np.sort(names)[back.argmax(axis=1)], names[ys])


@pytest.mark.parametrize("norm", ["median", "max", "log", "loglog"])
@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_metric_and_norm(cls, metric, norm):
    expected = ot.utils.cost_normalization(ot.dist(Xs, Xt, metric=metric), norm)
    np.testing.assert_allclose(cls(metric=metric, norm=norm).fit(Xs, ys, Xt).cost_, expected)


def test_distribution_estimation_gets_the_callers_arrays(cls):
    a, b = np.linspace(1, 2, 30) / 45, np.linspace(2, 1, 24) / 36
    model = cls(distribution_estimation=lambda X: {id(Xs): a, id(Xt): b}[id(X)]).fit(Xs, ys, Xt)
    np.testing.assert_allclose(model.coupling_.sum(axis=1), a, atol=1e-3)
    np.testing.assert_allclose(model.coupling_.sum(axis=0), b, atol=1e-3)


@pytest.mark.skipif(ot.__version__ < "0.9.7", reason="older POT ignores target labels")
def test_known_target_labels_raise_the_costs(cls):
    known = np.where(np.arange(24) < 6, yt, -1)
    costs = ot.dist(Xs, Xt)
    costs[(ys[:, None] != known) & (known >= 0)] = 5 * costs.max()
    np.testing.assert_allclose(cls(limit_max=5).fit(Xs, ys, Xt, known).cost_, costs, atol=1e-12)


def test_parameters_clone_and_pickle(cls):
    clone = pytest.importorskip("sklearn.base").clone
    model = clone(cls(metric="euclidean")).set_params(norm="max").fit(Xs, ys, Xt)
    assert model.get_params()["metric"] == "euclidean" and model.norm == "max"
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).transform(Xs), model.transform(Xs)
    )
