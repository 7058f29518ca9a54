"""Named rows are matched by name, and columns whatever their case."""

import pickle

import numpy as np
import ot
import pytest
import scipy.sparse as sp

import ot_son
from ot_son import SONClassTransport, SONTransport

from ..problems import clouds

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
estimators = pytest.mark.parametrize("cls", [SONTransport, SONClassTransport])
same = np.testing.assert_array_equal
rng = np.random.default_rng(0)


def named(prefix, size):
    (X, y), index = clouds(rng, size, spread=0.3), [f"{prefix}{k}" for k in rng.permutation(size)]
    masses = pd.Series(rng.dirichlet(np.full(size, 9)), index)
    return pd.DataFrame(X, index, ["Cd3e", "Cd4"]), pd.Series(y, index), masses


(Xs, ys, a), (Xt, yt, b) = named("s", 30), named("t", 24)
M = pd.DataFrame(ot.dist(Xs.to_numpy(), Xt.to_numpy()), Xs.index, Xt.index)
R, S = (pd.DataFrame(ot_son.gaussian_weights(X), X.index, X.index) for X in (Xs, Xt))
KNOWN = yt.where(np.arange(24) < 6)


def mixed(value):
    value = value.sort_index()
    return value.sort_index(axis=1, ascending=False) if value.ndim == 2 else value


@estimators
@pytest.mark.parametrize("annotated", [False, True])
def test_labels_and_weights_follow_their_samples(cls, annotated):
    source, target = (
        pytest.importorskip("anndata").AnnData(X) if annotated else X for X in (Xs, Xt)
    )
    plain = cls().fit(Xs, ys, Xt, KNOWN, source_weight=a, target_weight=b)
    model = cls().fit(
        source, mixed(ys).to_frame(), target, mixed(KNOWN), source_weight=mixed(a),
        target_weight=mixed(b),
    )  # fmt: skip
    model = pickle.loads(pickle.dumps(model))
    same(model.transform(Xs), plain.transform(Xs))
    same(model.transform_labels(mixed(ys)), plain.transform_labels(ys.to_numpy()))
    same(model.inverse_transform_labels(mixed(yt)), plain.inverse_transform_labels(yt.to_numpy()))


def test_scores_and_several_sources():
    model = SONClassTransport().fit([Xs[:15], Xs[15:]], [mixed(ys[:15]), mixed(ys[15:])], Xt)
    for labels in ([mixed(ys[:15]), mixed(ys[15:])], mixed(ys)):
        same(model.transform_labels(labels).argmax(axis=1), yt)
    wrong = yt.where(yt > 0, 1)
    assert model.score(Xt, mixed(wrong), mixed(b)) == pytest.approx(b[yt > 0].sum())
    table = ot_son.compare(Xs, mixed(ys), Xt, mixed(yt), n_draws=1, verbose=False)
    assert table[0]["accuracy"] == 1


def test_costs_and_graphs_follow_their_samples():
    def plan(*arguments, **options):
        return SONTransport(metric="precomputed").fit(*arguments, **options).coupling_

    expected = plan(Xs, ys, Xt, cost=M, source_graph=R, target_graph=S)
    same(plan(Xs, ys, Xt, cost=mixed(M), source_graph=mixed(R), target_graph=mixed(S)), expected)
    expected = plan(M, ys, None, KNOWN)
    same(plan(M, mixed(ys), None, mixed(KNOWN)), expected)
    same(plan(None, mixed(ys), None, mixed(KNOWN), cost=M), expected)


@pytest.mark.parametrize("function", [ot_son.son_regularized, ot_son.two_stage])
def test_the_functions_align_to_the_costs(function):
    expected = function(a, b, M, 0.1, R, S)
    same(function(mixed(a), mixed(b), M, 0.1, mixed(R), mixed(S)), expected)


def test_weights_and_bounds_align_their_labels():
    same(ot_son.uniform_weights(Xs, mixed(ys)), ot_son.uniform_weights(Xs, ys))
    assert ot_son.recovery_window(M, mixed(ys), mixed(yt)) == ot_son.recovery_window(M, ys, yt)


@pytest.mark.parametrize(
    "index", [pd.date_range("2020", periods=30), pd.MultiIndex.from_product([[*"abc"], range(10)])]
)
def test_other_kinds_of_names(index):
    model = SONClassTransport().fit(Xs.set_axis(index), ys.set_axis(index).sort_values(), Xt)
    same(model.labels_, yt)


@estimators
@pytest.mark.parametrize(
    ("rows", "index"),
    [(np.arange(30),) * 2, ([*"abc"] * 10,) * 2, (Xs.index, [*Xs.index[:-1], "x"]),
     (np.arange(5, 35), [*range(5, 34), 99])],
)  # fmt: skip
def test_names_that_show_another_order_but_cannot_settle_it_are_refused(cls, rows, index):
    with pytest.raises(ValueError, match=r"^ys cannot be matched to its samples.*\.loc"):
        cls().fit(Xs.set_axis(rows), ys.set_axis(index)[::-1], Xt)
    for labels in (ys.set_axis(index), ys.reset_index(drop=True)):
        same(cls().fit(Xs.set_axis(rows), labels, Xt).transform_labels(labels).argmax(axis=1), yt)


@estimators
def test_columns_are_matched_whatever_their_case_and_outer_spaces(cls):
    target = Xt.set_axis(["CD3E", " cd4"], axis=1).iloc[:, ::-1]
    model = cls().fit(Xs, ys, target)
    same(model.xt_, Xt)
    same(model.inverse_transform(Xt=target), model.inverse_transform(Xt=Xt))
    with pytest.raises(ValueError, match="other column names"):
        cls().fit(Xs.set_axis(["ab", "AB"], axis=1), ys, Xt.set_axis(["Ab", "aB"], axis=1))


@estimators
def test_arrow_tables_and_labels(cls):
    arrow = pytest.importorskip("pyarrow")
    source, target = (
        arrow.Table.from_pandas(X, preserve_index=False) for X in (Xs, Xt.iloc[:, ::-1])
    )
    model = cls().fit(source, arrow.chunked_array([[None], list(2**60 + ys[1:])], "int64"), target)
    same(model.xt_, Xt)
    assert model.classes_.tolist() == [2**60, 2**60 + 1, 2**60 + 2]


def test_estimated_masses_follow_their_samples_even_beside_a_missing_name():
    index = pd.Index([pd.NA, *Xs.index[1:]], dtype="string")
    model = SONTransport(distribution_estimation=lambda X: a.set_axis(index)[::-1])
    same(model.fit(Xs.set_axis(index), None, Xs.set_axis(index)).mu_s, a)


@pytest.mark.parametrize("kind", ["frame", "annotated", "sparse"])
def test_a_nan_is_reported_with_its_row_and_column(kind, kept_sparse):
    target = Xt.reindex(columns=[*Xt, *range(9)], fill_value=0.0).rename(columns=str)
    source = Xs.reindex(columns=target.columns, fill_value=0.0)
    target.iloc[4, 1] = np.nan
    if kind != "frame":
        target = pytest.importorskip("anndata").AnnData(target)
        target.X = sp.csr_matrix(target.X) if kind == "sparse" else target.X
    with pytest.raises(ValueError, match=rf"^Xt .*NaN.*row 4 \('{Xt.index[4]}'\), column 'Cd4'"):
        SONTransport().fit(source, ys, target)


def test_a_text_cell_is_reported_with_its_row_and_column():
    source = Xs.reset_index(drop=True).astype(object)
    source.iloc[7, 0] = "n.d."
    with pytest.raises(TypeError, match=r"^Xs .* got 'n\.d\.', first in row 7, column 'Cd3e'"):
        SONTransport().fit(source, None, Xt)


@pytest.mark.parametrize("columns", [["Cd4", "Cd3e"], ["u", "v", "w"]])
def test_precomputed_costs_mean_two_spaces(columns):
    target = pd.DataFrame(50 + 1e-3 * np.resize(Xt, (24, len(columns))), Xt.index, columns)
    model = SONTransport(metric="precomputed").set_output(transform="pandas")
    moved = model.fit(Xs, ys, target, cost=M).transform(Xs + 0.3)
    assert moved.columns.tolist() == columns
    assert (moved >= target.min() - 1e-9).all(axis=None)
    assert (moved <= target.max() + 1e-9).all(axis=None)
    for given in (target, target.iloc[:, ::-1]):
        np.testing.assert_allclose(model.inverse_transform(given), 24 * model.coupling_.T @ Xs)
