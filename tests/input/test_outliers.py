"""Wild values are named and do not decide a fit, and samples without mass take no part in it."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

from ot_son import SONClassTransport, SONTransport, son_regularized
from ot_son._classwise import reading
from ot_son._input import arrays
from ot_son._input.backends import dense

estimators = pytest.mark.parametrize("cls", [SONTransport, SONClassTransport])
y = np.arange(120) % 3
Xs, Xt = np.random.default_rng(0).normal([8 * np.eye(3, 20)[y]] * 2)


def spoilt(X, value, rows=(7,), columns=2):
    X = X.copy()
    X[rows, columns] = value
    return X


def accuracy(model, rows=slice(None)):
    return np.mean((model.transform_labels(y).argmax(axis=1) == y)[rows])


@estimators
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_matrix])
def test_missing_value_codes_are_named(cls, kind, monkeypatch):
    (
        monkeypatch.setattr(arrays, "SMALL_CELLS", 0),
        monkeypatch.setattr(arrays, "FULL_SHARE", 2),
    )
    source = spoilt(Xs, -999, range(0, 120, 4), np.arange(30) % 20)
    message = r"^Xs has values far.*rows \[0, 4, 8, .*36\] and 20 more"
    if cls is SONTransport:
        with pytest.raises(ValueError, match=message):
            cls().fit(kind(source), y, kind(Xt))
    else:
        with pytest.warns(UserWarning, match=message):
            assert accuracy(cls().fit(kind(source), y, kind(Xt))) == 1


@pytest.mark.parametrize(
    ("count", "value"), [(1, -999), (1, np.float32(-999.9)), (3, -999), (12, -999), (55, 32767)]
)
@pytest.mark.parametrize("name", ["Xs", "Xt"])
@pytest.mark.parametrize("raw", [False, True])
def test_fill_values_are_refused_or_left_out_however_many(count, value, name, raw):
    X, classes = load_wine(return_X_y=True)
    X, rows = X if raw else scale(X), np.random.default_rng(0).permutation(89)[:count]
    arguments = {"Xs": X[::2], "ys": classes[::2], "Xt": X[1::2]}
    arguments[name] = spoilt(arguments[name], value, rows, 12)
    message = rf"^{name} has values far.*rows \[{rows.min()}"
    with pytest.raises(ValueError, match=message):
        SONTransport().fit(**arguments)
    with pytest.warns(UserWarning, match=message):
        right = SONClassTransport().fit(**arguments).labels_ == classes[1::2]
    assert np.delete(right, rows).mean() > 0.9


@pytest.mark.filterwarnings("ignore:X. has values far")
def test_heavy_tails_fit_even_with_repeated_rows():
    source, target = 100 * np.eye(3, 20)[y] + np.random.default_rng(0).standard_t(1.2, (2, 120, 20))
    model = SONTransport().fit(np.r_[source, source], np.r_[y, y], target)
    assert abs(source).max() > 200
    assert np.mean(model.transform_labels(np.r_[y, y]).argmax(axis=1) == y) > 0.9


@pytest.mark.parametrize("value", [-999, 1e6, 1e12, 9.97e36])
@pytest.mark.parametrize("options", [{}, {"proportions": [1 / 3] * 3}, {"reject": True}])
def test_the_class_model_holds(value, options):
    with pytest.warns(UserWarning, match=r"^Xs\[1\] has values far.*rows \[7\]\."):
        model = SONClassTransport(**options).fit([Xs, spoilt(Xs, value)], [y, y], Xt)
    assert model.score(Xt, y) > 0.95
    with pytest.warns(UserWarning, match=r"^Xt has values far.*rows \[7\]\."):
        model = SONClassTransport(**options).fit(Xs, y, spoilt(Xt, value))
    assert model.score(Xt, y) > 0.95 and np.isfinite(model.predict_proba(Xt + 0.1)).all()


@pytest.mark.filterwarnings("ignore:X. has values far")
@pytest.mark.parametrize("name", ["Xs", "Xt"])
@pytest.mark.parametrize("value", [1e4, 1e7, 1e8, 1e12, 9.97e36])
def test_the_sample_model_holds_or_refuses(name, value):
    arguments = {"Xs": Xs, "ys": y, "Xt": Xt}
    arguments[name] = spoilt(arguments[name], value)
    if value < 1e8:
        assert accuracy(SONTransport().fit(**arguments)) > 0.97
    else:
        with pytest.raises(ValueError, match=rf"^{name} has values far.*rows \[7\]"):
            SONTransport().fit(**arguments)


def test_a_sample_of_a_lazy_target_names_rows_of_the_whole(monkeypatch):
    monkeypatch.setattr(reading, "LARGE_ROWS", 200)
    monkeypatch.setattr(reading, "_sample_size", lambda _: 300)
    target = spoilt(np.tile(Xt, (5, 1)), 1e20, range(590, 600))
    with pytest.warns(UserWarning, match=r"^Xt has values far.*rows \[59"):
        model = SONClassTransport().fit(Xs, y, pytest.importorskip("dask.array").from_array(target))
    np.testing.assert_array_equal(model.labels_[:590], np.tile(y, 5)[:590])


@pytest.mark.filterwarnings("error::UserWarning")
@estimators
def test_a_rare_class_and_rare_features_are_not_wild(cls):
    rare = np.c_[np.eye(120, 30), 1e4 * Xs[:, :1]]
    rows = np.r_[1, 0:120:3]
    cls(tol=0.1).fit(np.c_[Xs, rare], y, np.c_[Xt, rare][rows])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "model",
    [SONTransport(), SONTransport(0.4, 0.1, kernel="gaussian", norm="max"), SONTransport(reg_m=1),
     SONTransport(reg_m=(2, 2)), SONTransport(two_stage=True), SONTransport(two_stage="classes"),
     SONClassTransport(), SONClassTransport(proportions="source")],
    ids=str,
)  # fmt: skip
def test_samples_without_mass_change_nothing(model):
    rng, known = np.random.default_rng(1), np.where(np.arange(60) < 6, y[:60], -1)
    source, target = rng.normal([2 * np.eye(3, 4)[y[:60]]] * 2)
    plan = dense(model.fit(source, y[:60], target, known).coupling_)
    moved, extra = model.transform(source), np.r_[rng.normal(size=(99, 4)), np.full((1, 4), 1e4)]
    weight = np.r_[np.zeros(100), np.ones(60)]
    model.fit(
        np.r_[extra, source], np.r_[y[:100], y[:60]], np.r_[-extra, target], np.r_[y[:100], known],
        source_weight=weight, target_weight=weight,
    )  # fmt: skip
    np.testing.assert_allclose(dense(model.coupling_), np.pad(plan, (100, 0)), atol=1e-9)
    np.testing.assert_allclose(model.transform(source), moved, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"reg_m": 1}, {"kernel": "uniform"}])
def test_the_attributes_reproduce_a_fit_with_a_class_without_mass(options):
    weights = {"source_weight": y[:30] > 0, "target_weight": np.arange(30) > 3}
    m = SONTransport(log=True, **options)
    m.fit(Xs[:30], y[:30], Xt[:30], source_graph=np.ones((30, 30)), **weights)
    log = son_regularized(m.mu_s, m.mu_t, m.cost_, m.reg_, m.R_, m.S_, reg_m=m.reg_m_, log=True)[1]
    assert log["value"] == pytest.approx(m.log_["value"], rel=1e-4)
    assert m.log_["u"].shape == m.log_["v"].shape == (30,) and not m.coupling_[::3].any()
    m = SONTransport(two_stage="classes").fit(Xs[:30], y[:30], Xt[:30], **weights)
    assert m.coupling_[1::3, 1::3].sum() == pytest.approx(m.mu_t[1::3].sum())


def test_precomputed_costs_of_1e15_are_forbidden_and_set_no_scale():
    M, closed = -Xs @ Xt.T, np.random.default_rng(0).random((120, 120)) < 0.3
    first, second = (
        SONTransport(metric="precomputed").fit(np.where(closed, level, M), y)
        for level in (1e15, np.inf)
    )
    np.testing.assert_array_equal(first.coupling_, second.coupling_)
    assert accuracy(first) > 0.95
