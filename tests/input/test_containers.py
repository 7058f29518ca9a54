"""Every container, dtype and label type gives the result of plain arrays."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.preprocessing import StandardScaler

from ot_son import SONClassTransport, SONTransport

pd = pytest.importorskip("pandas")
estimators = pytest.mark.parametrize("cls", [SONTransport, SONClassTransport])
WINE, WINE_CLASSES = load_wine(return_X_y=True, as_frame=True)
WINE = (WINE - WINE.mean()) / WINE.std()
SOURCE, ys, TARGET = WINE[::4], WINE_CLASSES[::4], WINE[1::4]


def annotated(X, names=None):
    cells = pytest.importorskip("anndata").AnnData(X)
    if names is not None:
        cells.var_names = names
    return cells


def counts(rng, size):
    """Small whole numbers, which every dtype holds exactly."""
    codes = np.arange(size) % 3
    return rng.poisson(2 + 20 * np.eye(3, 5)[codes]).astype(float), codes


def array(X):
    return X.toarray() if sp.issparse(X) else np.asarray(X)


CONTAINERS = [
    np.asarray, np.asfortranarray, np.ndarray.tolist, sp.csr_matrix, sp.csc_array, sp.coo_array,
    pd.DataFrame, lambda X: pd.DataFrame(X).convert_dtypes(), annotated,
    lambda X: annotated(sp.csr_matrix(X)),
    lambda X: pytest.importorskip("dask.array").from_array(X, (7, 3)),
]  # fmt: skip
DTYPES = [np.float64, np.float32, np.int64, np.int16, np.uint8]
CLASSES = [
    np.array([0, 1, 2]), np.array([-7.0, 2.0, 5.0]), 2**60 + np.arange(3), np.array([*"abc"]),
    np.array([b"a", b"b", b"c"]), np.arange(3).astype("M8[D]").astype("M8[ns]"),
]  # fmt: skip
LABEL_CONTAINERS = [
    np.asarray, list, pd.Series, pd.DataFrame, pd.Index, pd.Categorical,
    lambda y: pd.Series(y).convert_dtypes(), lambda y: y[:, None],
]  # fmt: skip


@estimators
@pytest.mark.parametrize("seed", range(2 * len(CONTAINERS)))
def test_any_container_dtype_and_label_type_gives_the_plain_result(cls, seed):
    rng = np.random.default_rng(seed)
    (Xs, codes), (Xt, _) = counts(rng, 24), counts(rng, 21)
    contain, dtype = CONTAINERS[seed % len(CONTAINERS)], DTYPES[rng.integers(len(DTYPES))]
    classes = CLASSES[seed % len(CLASSES)]
    labels = LABEL_CONTAINERS[rng.integers(len(LABEL_CONTAINERS))](classes[codes])
    source, target = (contain(X.astype(dtype)) for X in (Xs, Xt))
    model, plain = cls().fit(source, labels, target), cls().fit(Xs, codes, Xt)
    np.testing.assert_array_equal(array(model.coupling_), array(plain.coupling_))
    np.testing.assert_array_equal(array(model.transform(source)), plain.transform(Xs))
    np.testing.assert_array_equal(model.transform_labels(labels), plain.transform_labels(codes))
    np.testing.assert_array_equal(model.classes_, classes)
    if cls is SONClassTransport:
        np.testing.assert_array_equal(model.predict(target), classes[plain.labels_])


@estimators
def test_shared_column_names_are_never_crossed(cls):
    target = TARGET.rename(columns={"ash": "cinder"}).iloc[:, ::-1]
    with pytest.raises(ValueError, match=r"^Xt .* has \['cinder'\] and lacks \['ash'\]"):
        cls().fit(SOURCE, ys, target)
    np.testing.assert_array_equal(cls().fit(SOURCE, ys, pd.DataFrame(TARGET.values)).xt_, TARGET)
    with pytest.raises(ValueError, match=r"Xt has 12: it lacks \['ash'\]"):
        cls().fit(SOURCE, ys, TARGET.drop(columns="ash"))


def test_repeated_column_names_need_the_same_order():
    source, target = (X.rename(columns={"ash": "alcohol"}) for X in (SOURCE, TARGET))
    with pytest.raises(ValueError, match="they repeat, in another order"):
        SONClassTransport().fit(source, ys, target.iloc[:, [12, *range(12)]])
    np.testing.assert_array_equal(SONClassTransport().fit(source, ys, target).xt_, TARGET)


@estimators
@pytest.mark.parametrize("backed", [False, True])
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_matrix])
def test_anndata_is_matched_by_its_var_names(cls, kind, backed, tmp_path):
    Xs, Xt = (np.pad(X, ((0, 0), (0, 6000))) for X in (SOURCE, TARGET))  # wide, to stay sparse
    names = [f"gene{k}" for k in range(Xs.shape[1])]
    source, target = annotated(kind(Xs), names), annotated(kind(Xt), names)[:, ::-1]
    if backed:
        target.copy().write_h5ad(tmp_path / "target.h5ad")
        target = pytest.importorskip("anndata").read_h5ad(tmp_path / "target.h5ad", backed="r")
    model = cls().fit(source, ys, target)
    assert model.feature_names_in_.tolist() == names
    np.testing.assert_array_equal(array(model.xt_), Xt)
    back = model.inverse_transform(Xt=target)
    np.testing.assert_array_equal(array(back), array(model.inverse_transform(Xt=kind(Xt))))
    assert sp.issparse(back) == (cls is SONClassTransport and kind is sp.csr_matrix)


def test_anndata_gives_a_frame_its_index_and_needs_a_matrix():
    cells = annotated(SOURCE.to_numpy())
    model = SONClassTransport().set_output(transform="pandas").fit(cells, ys, TARGET.to_numpy())
    assert model.transform(cells).index.equals(cells.obs_names)
    cells.X = None
    with pytest.raises(ValueError, match=r"^Xs has no matrix"):
        model.fit(cells, ys, TARGET)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
def test_sparse_samples_come_back_as_their_kind(kind):
    model = SONClassTransport().fit(kind(SOURCE), ys, kind(TARGET))
    assert type(model.transform(kind(SOURCE))) is kind
    assert type(model.inverse_transform(Xt=kind(TARGET))) is kind


def differently_prepared():
    for load in (load_wine, load_iris, load_digits):
        X, y = (part[:150] for part in load(return_X_y=True))
        yield StandardScaler().fit_transform(X[::2]), y[::2], X[1::2]
    rng = np.random.default_rng(0)
    for rate in (0.05, 1, 30):
        X = rng.poisson(rate * rng.gamma(1, 1, 200), (60, 200))
        yield sp.csr_matrix(np.log1p(X[:30])), np.arange(30) % 2, sp.csr_matrix(X[30:])
    yield X[:30] / 255, np.arange(30) % 2, X[30:]


@estimators
@pytest.mark.parametrize("case", list(differently_prepared()))
def test_differently_prepared_domains_get_a_warning(cls, case):
    Xs, labels, Xt = case
    for ends in ((Xs, Xt), (Xt, Xs)):
        with pytest.warns(UserWarning, match="differently prepared") as caught:
            cls(tol=0.1).fit(ends[0], labels, ends[1])
        assert caught[0].filename == __file__


@pytest.mark.parametrize("load", [load_wine, load_iris, load_digits])
@pytest.mark.parametrize("scaled", [False, True])
def test_a_changed_class_mix_gets_none(load, scaled):
    X, y = (part[:300] for part in load(return_X_y=True))
    X = StandardScaler().fit(X[::2]).transform(X) if scaled else X
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for kind in range(3):
            SONClassTransport().fit(X[::2], y[::2], X[1::2][y[1::2] == kind])
